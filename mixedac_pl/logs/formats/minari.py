"""Minari datasets, read from their files. Minari's own loader may build the environment that a dataset names."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.archives import damage_reported, member, open_hdf5, read_group
from mixedac_pl.logs.formats.arrays import episode_columns, stack
from mixedac_pl.logs.parsing.vocabulary import natural
from mixedac_pl.logs.table import Batch, Table, Wanted, batch_rows, flatten

_HDF5 = "main_data.hdf5"
_EPISODE = re.compile(r"episode_\d+")
_UNLIKE = "this episode's observations or actions have other parts than the first episode's. Make them alike."


def find_minari(folder: Path) -> Path | None:
    """The HDF5 file or the folder of episodes, if this is a dataset's folder or the ``data`` in it."""
    for data in (folder, folder / "data"):
        if (data / _HDF5).is_file():
            return data / _HDF5
        if (data / "metadata.json").is_file() and (data / "0").is_dir():
            return data
    return None


def holds_episodes(file: Any) -> bool:
    """Whether an open HDF5 file has a group for each episode."""
    return any(map(_EPISODE.fullmatch, file))


class MinariTable(Table):
    """A dataset in any of Minari's three storages. Its metadata is not trusted for lengths."""

    seekable = True

    def __init__(self, data: Path, name: str) -> None:
        self.name, self._data = name, data
        space = stored_space(data if data.is_dir() else data.parent)
        with damage_reported(data, KeyError, TypeError):
            if _has_images(space):
                raise InputError(f"{name} has images as observations. Reduce them to features, and pass arrays.")
        if data.is_dir():
            self._ids = sorted((entry.name for entry in data.iterdir() if entry.name.isdigit()), key=natural)
            rows = [len(self._read(key, ["rewards"])) for key in self._ids]
        else:
            with open_hdf5(data) as file:
                self._ids = sorted(filter(_EPISODE.fullmatch, file), key=natural)
                rows = [_count_rows(member(file, key, data), data) for key in self._ids]
        if not sum(rows):
            raise InputError(f"{name} holds no episodes. Check that it was saved in full.")
        self._starts = np.cumsum([0, *rows])
        self.columns = list(stack(list(self._episodes([0])), self._ids[:1]))
        apply_space(self, space)
        self.size = 8 * sum(rows) * len(self.columns)

    def where(self, row: int) -> str:
        at = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self.name}, episode {self._ids[at].removeprefix('episode_')}, step {row - self._starts[at]}"

    def batches(self, columns: Collection[str], wanted: Wanted | None = None) -> Iterator[Batch]:
        starts, ids = self._starts, [key.removeprefix("episode_") for key in self._ids]
        edges = np.flatnonzero(np.diff(starts[:-1] // batch_rows(len(self.columns)), prepend=-1))
        for first, stop in zip(edges, [*edges[1:], len(ids)], strict=True):
            rows = np.arange(starts[first], starts[stop])
            if wanted is not None and not wanted(starts[first], starts[stop]):
                continue
            if set(columns) == {"episode"}:
                cells = {"episode": pa.array(ids[first:stop]).take(np.searchsorted(starts[first + 1 :], rows, "right"))}
            else:
                cells = stack(list(self._episodes(range(first, stop))), ids[first:stop])
                if wider := [name for name in cells if name not in self.columns and not name.startswith("infos")]:
                    self.refuse(rows, cells[wider[0]].is_valid().to_numpy(False), _UNLIKE)
            yield Batch(self, {name: cells.get(name, pa.nulls(len(rows))) for name in columns}, rows)

    def _episodes(self, places: Iterable[int]) -> Iterator[dict[str, np.ndarray]]:
        path = self._data
        with nullcontext() if path.is_dir() else open_hdf5(path) as file:
            for key in (self._ids[place] for place in places):
                arrays = self._from_arrow(key) if file is None else read_group(member(file, key, path), path)
                yield episode_columns(arrays, f"{self.name}, episode {key.removeprefix('episode_')}", one_episode=True)

    def _read(self, key: str, columns: list[str] | None = None) -> pa.Table:
        from pyarrow import feather, parquet

        files = sorted((self._data / key).glob("part-*"), key=lambda file: natural(file.name))
        with damage_reported(self._data / key, pa.ArrowException):
            readers = {file: parquet if file.suffix == ".parquet" else feather for file in files}
            return pa.concat_tables(reader.read_table(file, columns=columns) for file, reader in readers.items())

    def _from_arrow(self, key: str) -> dict[str, np.ndarray]:
        with damage_reported(self._data / key, pa.ArrowException, KeyError):
            table = self._read(key)
            flat = dict(flatten(zip(table.column_names, table.columns, strict=True), self))
            arrays = {name: cells.to_numpy(zero_copy_only=False) for name, cells in flat.items()}
            stated = json.loads((self._data / key / "metadata.json").read_bytes()).get("total_steps")
            ended = arrays["terminations"] | arrays["truncations"]
            # Beside the last observation, all else is padded with zeros. Some datasets have no such row.
            padded = not (ended[-1] or arrays["rewards"][-1]) and (stated != len(table) or ended[:-1].any())
        columns = {}
        for name, cells in arrays.items():
            # Every info is stored as a list, even where it is one number.
            single = name.startswith("infos") and name.endswith("_0") and f"{name[:-1]}1" not in arrays
            whole = name.startswith(("observations", "infos")) or not padded
            columns[name[:-2] if single else name] = cells if whole else cells[:-1]
        return columns


def _count_rows(group: Any, path: Path) -> int:
    observations = member(group, "observations", path)
    for _ in range(32):
        if hasattr(observations, "shape"):
            break
        observations = member(observations, next(iter(observations), ""), path)
    return len(observations)


def _has_images(space: Any) -> bool:
    """Images are stored as JPEG bytes, which would pass for numbers."""
    if isinstance(space, dict) and space.get("type") == "Box":
        return space.get("dtype") == "uint8" and len(space["shape"]) in (2, 3) and min(space["shape"][:2]) >= 32
    inner = space.values() if isinstance(space, dict) else space if isinstance(space, list) else ()
    return any(map(_has_images, inner))


def apply_space(table: Table, space: Any) -> Table:
    """Put the observations' columns in their space's order, and mark the Discrete ones.

    The space is Gymnasium's own, or Minari's description of one.
    """
    kinds = dict(_parts(space, "observations"))
    part: dict[str, str] = {}
    for name in sorted(kinds, key=len):  # The longest name wins, so that goal_2 is not taken for a number of goal.
        part |= {column: name for column in table.columns if re.fullmatch(rf"{re.escape(name)}(_\d+)*", column)}
    table.categorical = tuple(column for column, name in part.items() if kinds[name] in ("Discrete", "MultiDiscrete"))
    ordered = iter(column for name in kinds for column in table.columns if part.get(column) == name)
    table.columns = [next(ordered) if column in part else column for column in table.columns]
    return table


def stored_space(folder: Path) -> Any:
    """The description of the observation space in a dataset's ``data`` folder, or None."""
    metadata = folder / "metadata.json"
    with damage_reported(metadata, AttributeError, TypeError):
        described = json.loads(metadata.read_bytes()) if metadata.is_file() else {}
        return json.loads(described.get("observation_space") or "null")


def _parts(space: Any, name: str) -> Iterator[tuple[str, Any]]:
    described = isinstance(space, dict)
    inner = (space.get("subspaces") if described else getattr(space, "spaces", None)) or ()
    if not inner:
        yield name, space.get("type") if described else type(space).__name__
    for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
        yield from _parts(part, f"{name}_{key}")
