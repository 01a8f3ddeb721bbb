"""Tells what a source is, and opens it as a table. A file is known by its content, not by its name."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import fields, is_dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.formats import rllib, vowpal
from mixedac_pl.logs.formats.archives import damage_reported, open_hdf5, read_group, read_numpy, zip_members
from mixedac_pl.logs.formats.arrays import bare_states, from_arrays, refuse_scaled_actions
from mixedac_pl.logs.formats.delimited import DelimitedTable
from mixedac_pl.logs.formats.documents import from_records, json_values, read_json
from mixedac_pl.logs.formats.libraries import d3rlpy_episodes, from_sb3_buffer
from mixedac_pl.logs.formats.minari import EpisodeTable, apply_space, episode_groups, find_minari, stored_space
from mixedac_pl.logs.formats.parquet import ParquetTable, read_delta, read_shards
from mixedac_pl.logs.formats.statistical import from_pandas, read_statistical
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.formats.workbook import read_workbook
from mixedac_pl.logs.limits import MAX_DOCUMENT_BYTES, check_loaded
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.roles import header_score
from mixedac_pl.logs.table import MemoryTable, Table, clean_name, suggestion
from mixedac_pl.logs.writer import to_columns

_FORMATS = "CSV, TSV, Parquet, JSON Lines, xlsx, Stata, SAS, NPZ or HDF5"
_D3RLPY = "The layout is d3rlpy's."
_STATISTICAL = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": "stata",
    rb"\0{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*": "xport",
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which can run code and is never loaded",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    rb"BZh91AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "packed with something other than gzip",
    rb"PK\x03\x04": "an archive, but neither xlsx nor NPZ",
    rb"ARROW1": "an Arrow file",
    rb"SQLite format": "a database",
    rb"%PDF-": "a PDF",
}


def open_table(source: Any, options: LogOptions, name: str, states: Sequence[str] = ()) -> Table:
    """Open a path, or wrap data in memory under ``name``. For a query, ``states`` are the columns to expect."""
    source = bare_states(source, states, name) if states else source
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        with damage_reported(path):
            table = _open_folder(path) if path.is_dir() else _open_file(path, options, states)
    else:
        table = _wrap(source, options, name)
    if states:
        return table
    if {"dones", "timeouts"} <= set(table.columns) and not hasattr(source, "action_space"):
        refuse_scaled_actions(table, options, "Stable-Baselines3")
    return rllib.as_meant(table, options)


def _wrap(source: Any, options: LogOptions, name: str) -> Table:
    if isinstance(source, Episodes):
        return MemoryTable(name, to_columns(source).items())
    if isinstance(source, Mapping):
        return from_arrays(source, name, options.time_axis)
    if hasattr(source, "handle_timeout_termination"):
        arrays, notes = from_sb3_buffer(source)
        return apply_space(from_arrays(arrays, name, 0).noting(*notes), source.observation_space)
    if hasattr(source, "transition_picker"):
        return from_records([_named(episode) for episode in source.episodes], name).noting(_D3RLPY)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_arrays({column: source[column] for column in source.dtype.names}, name)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return from_pandas(source, name)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # A lazy Polars frame.
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        arrow = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
        return MemoryTable(name, zip(map(clean_name, arrow.column_names), arrow.columns, strict=True))
    if isinstance(source, Iterable) and not hasattr(source, "shape") and not hasattr(source, "read"):
        items = list(islice(source, len(source) + 1 if isinstance(source, Sized) else None))
        # A replay buffer, as TorchRL has it, iterates over random draws, and may do so for ever.
        if isinstance(source, Sized) and (len(items) > len(source) or hasattr(source, "set_sampler")):
            return _wrap(source[:], options, name)  # type: ignore[index]
        table = from_records([_named(item) for item in items], name)
        # Minari's loader sorts a Dict's keys, which its files keep in their order.
        folder = getattr(getattr(source, "storage", None), "data_path", None)
        return apply_space(table, (folder and stored_space(Path(folder))) or getattr(source, "observation_space", None))
    raise InputError(
        f"{name} is of the type {type(source).__name__}, which has no named columns. Give a path, a table, "
        "or a dictionary such as {'state': ..., 'action': ..., 'reward': ..., 'terminal': ...}."
    )


def _named(item: Any) -> Any:
    """A row or an episode as a mapping, whether it is a named tuple, a table or one of Minari's episodes."""

    def parts(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: parts(value[key]) for key in sorted(value)}
        is_parts = isinstance(value, list) and hasattr(item, "serialize")  # As d3rlpy keeps a tuple.
        return dict(enumerate(map(parts, value))) if isinstance(value, tuple) or is_parts else value

    if hasattr(item, "serialize"):
        return {key: parts(value) for key, value in item.serialize().items()}
    if is_dataclass(item):
        return {"episode" if f.name == "id" else f.name: parts(getattr(item, f.name)) for f in fields(item)}
    if hasattr(item, "columns"):
        return {column: item[column].to_numpy() for column in getattr(item, "column_names", item.columns)}
    return item._asdict() if hasattr(item, "_asdict") else item


def _open_file(path: Path, options: LogOptions, states: Sequence[str]) -> Table:
    name, start = str(path), b""
    if not path.exists():
        near = suggestion(path.name, (entry.name for entry in path.parent.iterdir())) if path.parent.is_dir() else ""
        raise InputError(f"There is no file {path}.{near} Check the path.")
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(16)
    score = partial(header_score, options=options, expected=states)
    if start.startswith(b"PAR1"):
        return ParquetTable(path, [path])
    if start.startswith(b"\x89HDF"):
        with open_hdf5(path) as file:
            if "num_episodes" in file:
                return from_records(d3rlpy_episodes(read_group(file, path, range(33))), name).noting(_D3RLPY)
            if episode_groups(file, path):
                return EpisodeTable(path, name)
            return from_arrays(read_group(file, path), name, options.time_axis)
    members = zip_members(path) if start.startswith(b"PK\x03\x04") else {}
    if "xl/workbook.xml" in members:
        check_loaded(name, sum(members.values()), MAX_DOCUMENT_BYTES)
        return read_workbook(path, options.sheet, score, is_query=bool(states))
    if start.startswith(b"\x93NUMPY") or {Path(member).suffix for member in members} == {".npy"}:
        arrays = bare_states(read_numpy(path), states, name) if states else read_numpy(path)
        return arrays if isinstance(arrays, Table) else _wrap(arrays, options, name)
    for kind in (kind for mark, kind in _STATISTICAL.items() if re.match(mark, start)):
        return read_statistical(path, kind, options.encoding)
    for kind in (kind for mark, kind in _REFUSED.items() if re.match(mark, start)):
        raise InputError(f"{path} is {kind}. Save the log as {_FORMATS}.")
    text = TextFile(path, options.encoding)
    if re.search(r"\.jsonl?(\.gz)?$", name.lower()) or re.match(r'\{\s*["}]|\[\s*[{\[\]]', text.start):
        return read_json(text, options.time_axis)
    if vowpal.BEGINNING.match(text.start):
        return vowpal.read_bandit_lines(text, states)
    return DelimitedTable(text, options.delimiter, score)


def _open_folder(folder: Path) -> Table:
    if data := find_minari(folder):
        return EpisodeTable(data, str(folder))
    if (folder / "_delta_log").is_dir():
        return read_delta(folder)
    for near in (*(parent / "_delta_log" for parent in folder.resolve().parents), *folder.rglob("_delta_log")):
        if near.is_dir():
            raise InputError(f"{folder} has files of the Delta Lake table {near.parent}. Name that folder itself.")
    if files := sorted(folder.glob("output-*.json")):
        found = ((file.name, json_values(TextFile(file, None))) for file in files)
        batches = {f"{name}, {place}": batch for name, values in found for place, batch in values.items()}
        return rllib.from_batches(batches, str(folder))
    # Beside its steps, LeRobot keeps tables of episodes and tasks.
    return read_shards(folder / "data" if (folder / "meta/info.json").is_file() else folder)
