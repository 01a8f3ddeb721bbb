"""Datasets that store each episode apart, read from their files. Minari's loader may build a named environment."""

import json
import re
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.archives import damage_reported, member, open_hdf5, read_group
from mixedac_pl.logs.formats.arrays import episode_columns, stack
from mixedac_pl.logs.parsing.vocabulary import natural
from mixedac_pl.logs.table import Table, batch_rows, flatten

_HDF5 = "main_data.hdf5"
_EPISODE = re.compile(r"[a-z]+_\d+")
_UNLIKE = "this episode's observations or actions have other parts than the first episode's. Make them alike."


def find_minari(folder: Path) -> Path | None:
    """The HDF5 file or the folder of episodes, if this is a dataset's folder or the ``data`` in it."""
    for data in (folder, folder / "data"):
        if (data / _HDF5).is_file():
            return data / _HDF5
        if (data / "metadata.json").is_file() and (data / "0").is_dir():
            return data
    return None


def episode_groups(file: Any, path: Path) -> list[str]:
    """The groups of an HDF5 file that each hold an episode: Minari's ``episode_7``, robomimic's ``data/demo_7``."""
    prefix, parent = ("data/", member(file, "data", path)) if "data" in file else ("", file)
    keys = [key for key in getattr(parent, "keys", tuple)() if _EPISODE.fullmatch(key)]
    return [prefix + key for key in sorted(keys, key=natural) if hasattr(member(parent, key, path), "keys")]


class EpisodeTable(Table):
    """A dataset in any of Minari's three storages, or in robomimic's. Its metadata is not trusted for lengths."""

    def __init__(self, data: Path, name: str) -> None:
        self.name, self._data = name, data
        space = stored_space(data if data.is_dir() else data.parent)
        if _has_images(space):
            raise InputError(f"{name} has images as observations. Reduce them to features, and pass arrays.")
        if data.is_dir():
            self._keys = sorted((entry.name for entry in data.iterdir() if entry.name.isdigit()), key=natural)
        else:
            with open_hdf5(data) as file:
                self._keys = episode_groups(file, data)
        if not self._keys:
            raise InputError(f"{name} holds no episodes. Check that it was saved in full.")
        if self._keys[0].startswith("data/"):
            self.notes = ("The layout is robomimic's: dones is terminal, and any images are left out.",)
        self._ids = [key.rpartition("/")[2].removeprefix("episode_") for key in self._keys]
        first = stack([next(self._episodes())], self._ids[:1])
        self.columns, self._starts = list(first), [0]
        apply_space(self, space)
        files = data.rglob("*") if data.is_dir() else [data]
        self.size = max(
            8 * len(first["episode"]) * len(first) * len(self._ids), sum(one.stat().st_size for one in files)
        )

    def where(self, row: int) -> str:
        at = bisect_right(self._starts, row) - 1
        return f"{self.name}, episode {self._ids[at]}, step {row - self._starts[at]}"

    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        episodes, starts, known = [], [0], set(self.columns)
        for number, episode in enumerate(self._episodes(), 1):
            if any(name not in known for name in episode if not name.startswith("infos")):
                raise InputError(f"{self.name}, episode {self._ids[number - 1]}: {_UNLIKE}")
            episodes.append(episode)
            starts.append(starts[-1] + max(map(len, episode.values())))
            self._starts = max(self._starts, starts, key=len)
            count = starts[-1] - starts[-1 - len(episodes)]
            if count >= batch_rows(len(self.columns)) or number == len(self._ids):
                cells = stack(episodes, self._ids[number - len(episodes) : number])
                yield {name: cells[name] if name in cells else pa.nulls(count) for name in columns}
                episodes = []

    def _episodes(self) -> Iterator[dict[str, np.ndarray]]:
        path = self._data
        with damage_reported(path) if path.is_dir() else open_hdf5(path) as file:
            for key, episode in zip(self._keys, self._ids, strict=True):
                if file is None:
                    arrays = self._from_arrow(path / key)
                elif key.startswith("data/"):
                    arrays = _from_robomimic(read_group(file[key], path, range(1, 4)))
                else:
                    arrays = read_group(file[key], path)
                yield episode_columns(arrays, f"{self.name}, episode {episode}", one_episode=True)

    def _from_arrow(self, folder: Path) -> dict[str, np.ndarray]:
        from pyarrow import feather, parquet

        files = sorted(folder.glob("part-*"), key=lambda file: natural(file.name))
        table = pa.concat_tables((parquet if file.suffix == ".parquet" else feather).read_table(file) for file in files)
        flat = flatten(zip(table.column_names, table.columns, strict=True), self)
        arrays = {name: cells.to_numpy(zero_copy_only=False) for name, cells in flat}
        stated = json.loads((folder / "metadata.json").read_bytes()).get("total_steps")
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


def _from_robomimic(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without other spellings of the action, and without the simulator's own state where there are observations."""
    spare = ("actions_", "action_", *["states"] * any(name.startswith("obs") for name in arrays))
    return {"terminals" if name == "dones" else name: one for name, one in arrays.items() if not name.startswith(spare)}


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
    with damage_reported(metadata):
        described = json.loads(metadata.read_bytes()) if metadata.is_file() else {}
        return json.loads(described.get("observation_space") or "null")


def _parts(space: Any, name: str) -> Iterator[tuple[str, Any]]:
    described = isinstance(space, dict)
    inner = (space.get("subspaces") if described else getattr(space, "spaces", None)) or ()
    if not inner:
        yield name, space.get("type") if described else type(space).__name__
    for key, part in inner.items() if isinstance(inner, Mapping) else enumerate(inner):
        yield from _parts(part, f"{name}_{key}")
