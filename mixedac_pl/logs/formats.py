"""Tells what a source is, and opens it as a table."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.arrays import from_arrays
from mixedac_pl.logs.delimited import DelimitedTable, Score, TextFile
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parquet import ParquetTable
from mixedac_pl.logs.roles import header_score
from mixedac_pl.logs.table import MemoryTable, Table, to_array
from mixedac_pl.logs.writer import to_columns

__all__: list[str] = []


def open_table(source: Any, options: LogOptions, name: str, expected: Sequence[str] = ()) -> Table:
    """Open a path or wrap data in memory. ``name`` is for the latter, and ``expected`` columns help find a header."""
    if isinstance(source, Table):
        return source
    if isinstance(source, str | os.PathLike):
        try:
            return _open_path(
                Path(source).expanduser(), options, partial(header_score, options=options, expected=expected)
            )
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror or error}. Check the path.") from error
    if isinstance(source, Episodes):
        return MemoryTable(name, to_columns(source).items())
    if isinstance(source, Mapping):
        return from_arrays(source, name)
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source, name)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        table = source.to_arrow() if hasattr(source, "to_arrow") else pa.table(source)
        return MemoryTable(name, zip(table.column_names, table.columns, strict=True))
    raise InputError(f"{name} is a {type(source).__name__}.")


def _from_pandas(frame: Any, name: str) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index([level for level in frame.index.names if level not in (None, *frame.columns)])
    columns = []
    for place, column in enumerate(frame.columns):
        series = frame.iloc[:, place]
        label = "_".join(str(part) for part in column if part != "") if isinstance(column, tuple) else str(column)
        try:
            columns.append((label.strip(), pa.array(series, from_pandas=True)))
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            columns.append((label.strip(), to_array(series.tolist())))
    return MemoryTable(name, columns)


def _open_path(path: Path, options: LogOptions, score: Score) -> Table:
    if path.suffix == ".parquet":
        return ParquetTable(path, [path])
    return DelimitedTable(TextFile(path, options.encoding), options, score)
