"""The files of Stata and SAS, through pandas, and pandas' own tables."""

import math
from pathlib import Path
from typing import Any

import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import check_loaded
from mixedac_pl.logs.table import MemoryTable, Table, clean_name, to_array

_SAS_ZERO = 1e-78  # pandas reads the 0 of a transport file as 5.4e-79.


def read_statistical(path: Path, kind: str, encoding: str | None) -> Table:
    """A file of the ``kind`` ``stata``, ``sas7bdat`` or ``xport``. Stata's value labels stand for their codes."""
    import pandas as pd

    check_loaded(str(path), path.stat().st_size)
    if kind == "stata":
        frame = pd.read_stata(path)
    else:
        encoding = encoding or ("cp1252" if kind == "xport" else "infer")
        with pd.read_sas(path, format=kind, encoding=encoding, iterator=True) as reader:
            if kind == "xport":
                rows = path.read_bytes()[reader.record_start :].rstrip(b" ")
                if b"HEADER RECORD*******MEMB" in rows:
                    raise InputError(f"{path} holds several data sets. Save the log in a file of its own.")
                # pandas takes blanks at the end of a short last row for padding, and drops that row.
                reader.nobs = math.ceil(len(rows) / reader.record_length)
            frame = reader.read()
        numbers = frame.select_dtypes("float")
        frame[numbers.columns] = numbers.mask(numbers.abs() < _SAS_ZERO, 0.0)
    return from_pandas(frame, str(path), lambda row: f"observation {row + 1}")


def from_pandas(frame: Any, name: str, place: Any = None) -> Table:
    """A DataFrame, with the named levels of its index. A column of mixed types becomes text."""
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    columns = []
    for column, series in frame.items():
        label = "_".join(str(part) for part in column if part != "") if isinstance(column, tuple) else str(column)
        try:
            cells = None if series.dtype == object else pa.array(series)
        except (pa.ArrowException, TypeError):
            cells = None
        cells = to_array(series.astype(object).where(series.notna(), None).tolist()) if cells is None else cells
        columns.append((clean_name(label), cells))
    return MemoryTable(name, columns, place)
