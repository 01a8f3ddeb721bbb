"""Tells what a source is, and opens it as a table. A file is known by its content, not by its name."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.formats.archives import open_hdf5, read_group, read_numpy, zip_members
from mixedac_pl.logs.formats.arrays import bare_states, from_arrays
from mixedac_pl.logs.formats.delimited import DelimitedTable, clean_name
from mixedac_pl.logs.formats.documents import from_records, read_batches, read_json
from mixedac_pl.logs.formats.libraries import d3rlpy_episodes, from_sb3_buffer
from mixedac_pl.logs.formats.minari import MinariTable, apply_space, find_minari, holds_episodes, stored_space
from mixedac_pl.logs.formats.parquet import ParquetTable, find_shards, read_delta
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.formats.workbook import read_workbook
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.roles import header_score
from mixedac_pl.logs.table import MemoryTable, Table, listing, suggestion, to_array
from mixedac_pl.logs.writer import to_columns

_FORMATS = "CSV, TSV, Parquet, JSON Lines, xlsx, NPZ or HDF5"
_D3RLPY = "The layout is d3rlpy's."
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): "a pickle, which can run code and is never loaded",
    (b"\xd0\xcf\x11\xe0",): "an old or password-protected Excel file",
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "packed with something other than gzip",
    (b"ARROW1",): "an Arrow file",
    (b"SQLite format",): "a database",
    (b"%PDF-",): "a PDF",
}


def open_table(source: Any, options: LogOptions, name: str, states: Sequence[str] = ()) -> Table:
    """Open a path, or wrap data in memory under ``name``. For a query, ``states`` are the columns to expect."""
    if isinstance(source, str | os.PathLike):
        try:
            return _open_path(Path(source).expanduser(), options, states)
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror or error}. Check the path.") from error
    source = bare_states(source, states, name) if states else source
    if isinstance(source, Table):
        return source
    if isinstance(source, Episodes):
        return MemoryTable(name, to_columns(source).items())
    if isinstance(source, Mapping):
        return from_arrays(source, name, options.time_axis)
    if hasattr(source, "handle_timeout_termination"):
        arrays, notes = from_sb3_buffer(source)
        table: Table = from_arrays(arrays, name, 0)
        table.notes = notes
        return apply_space(table, source.observation_space)
    if hasattr(source, "transition_picker"):
        return from_records([_named(episode) for episode in source.episodes], name).noting(_D3RLPY)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_arrays({column: source[column] for column in source.dtype.names}, name)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source, name)
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # A lazy Polars frame.
        source = source.collect()
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        arrow = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
        return MemoryTable(name, zip(map(clean_name, arrow.column_names), arrow.columns, strict=True))
    if isinstance(source, Iterable) and not hasattr(source, "shape") and not hasattr(source, "read"):
        table = from_records([_named(item) for item in source], name)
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

    if is_dataclass(item):
        return {"episode" if f.name == "id" else f.name: parts(getattr(item, f.name)) for f in fields(item)}
    if hasattr(item, "columns"):
        return {column: item[column].to_numpy() for column in getattr(item, "column_names", item.columns)}
    return item._asdict() if hasattr(item, "_asdict") else item


def _from_pandas(frame: Any, name: str) -> Table:
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = []
    for place, column in enumerate(frame.columns):
        series = frame.iloc[:, place]
        label = "_".join(str(part) for part in column if part != "") if isinstance(column, tuple) else str(column)
        cells = to_array(series.where(series.notna(), None).tolist()) if series.dtype == object else None
        try:
            columns.append((clean_name(label), pa.array(series, from_pandas=True) if cells is None else cells))
        except (pa.ArrowException, TypeError):
            columns.append((clean_name(label), to_array(series.tolist())))
    return MemoryTable(name, columns)


def _open_path(path: Path, options: LogOptions, states: Sequence[str]) -> Table:
    if path.is_dir():
        return _open_folder(path)
    if not path.exists():
        near = suggestion(path.name, (entry.name for entry in path.parent.iterdir())) if path.parent.is_dir() else ""
        raise InputError(f"There is no file {path}.{near} Check the path.")
    start = b""
    if path.is_file():
        with path.open("rb") as file:
            start = file.read(16)
    score = partial(header_score, options=options, expected=states)
    if start.startswith(b"PAR1"):
        return ParquetTable(path, [path])
    if start.startswith(b"\x89HDF"):
        with open_hdf5(path) as file:
            if "num_episodes" in file:
                return from_records(d3rlpy_episodes(read_group(file, path, scalars=True)), str(path)).noting(_D3RLPY)
            arrays = None if holds_episodes(file) else read_group(file, path)
        return MinariTable(path, str(path)) if arrays is None else open_table(arrays, options, str(path))
    if start.startswith(b"\x93NUMPY"):
        return open_table(read_numpy(path), options, str(path), states)
    if start.startswith(b"PK\x03\x04"):
        members = zip_members(path)
        if "xl/workbook.xml" in members:
            return read_workbook(path, sum(members.values()), options.sheet, score, is_query=bool(states))
        if all(member.endswith(".npy") for member in members):
            return from_arrays(read_numpy(path), str(path), options.time_axis)
        raise InputError(f"{path} is an archive, but neither xlsx nor NPZ. Save the log as {_FORMATS}.")
    for marks, kind in _REFUSED.items():
        if start.startswith(marks):
            raise InputError(f"{path} is {kind}. Save the log as {_FORMATS}.")
    text = TextFile(path, options.encoding)
    is_json = path.name.lower().removesuffix(".gz").endswith((".json", ".jsonl")) or text.is_json()
    return read_json(text, options.time_axis) if is_json else DelimitedTable(text, options, score)


def _open_folder(folder: Path) -> Table:
    if data := find_minari(folder):
        return MinariTable(data, str(folder))
    if (folder / "_delta_log").is_dir():
        return read_delta(folder)
    for near in (*(parent / "_delta_log" for parent in folder.resolve().parents), *folder.rglob("_delta_log")):
        if near.is_dir():
            raise InputError(f"{folder} has files of the Delta Lake table {near.parent}. Name that folder itself.")
    if batches := sorted(folder.glob("output-*.json")):
        return read_batches([TextFile(file, None) for file in batches], str(folder))
    shards, others = find_shards(folder)
    if not shards:
        raise InputError(f"{folder} holds neither Parquet shards nor a Minari dataset. Name the log's file.")
    table, left_out = ParquetTable(folder, shards), listing([file.name for file in others], 4)
    return table.noting(f"Files that are no Parquet shards are left out: {left_out}.") if others else table
