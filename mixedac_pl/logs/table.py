"""What every format is turned into: named columns, read a batch of rows at a time."""

import difflib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import check_width

BATCH_CELLS = 2**21


class Table(ABC):
    """A source of rows, which are counted from 0.

    Attributes:
        name: What messages call it.
        columns: The names of its columns, after vectors are spread over several.
        size: About how many bytes it takes in memory.
        notes: What was assumed in order to read it.
        categorical: The columns whose numbers the source itself declares to be labels.
        decimal_comma_likely: Whether it looks saved in a country where 1.234 is above a thousand.
        has_blank_rows: Whether a row with nothing in it is only layout.
        breaks: The rows at which one environment's record ends, and another's follows.
        is_ordered: Whether its rows come in the order in which they were written.
    """

    name: str
    columns: list[str]
    size: int = 0
    notes: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    decimal_comma_likely = False
    has_blank_rows = False
    breaks: Sequence[int] = ()
    is_ordered = True

    @abstractmethod
    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        """Yield these columns of all rows, some rows at a time, in the source's order."""

    @abstractmethod
    def where(self, row: int) -> str:
        """Name a row as its owner would look it up."""

    def batches(self, columns: Collection[str]) -> Iterator["Batch"]:
        """``parts``, with the numbers of their rows."""
        start = 0
        for cells in self.parts(columns):
            rows = np.arange(start, start + len(next(iter(cells.values()))))
            yield Batch(self, cells, rows)
            start += len(rows)

    def noting(self, *notes: str) -> Self:
        """Add to ``notes``."""
        self.notes += notes
        return self

    def refuse(self, rows: np.ndarray, bad: np.ndarray, problem: str | Callable[[int], str]) -> None:
        """Raise for the earliest of ``rows`` that is ``bad``. A function gets its index in ``rows``."""
        if bad.any():
            at = np.flatnonzero(bad)
            first = int(at[rows[at].argmin()])
            found = problem if isinstance(problem, str) else problem(first)
            raise InputError(f"{self.where(int(rows[first]))}: {found}")


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of a table, with the number of each."""

    table: Table
    cells: dict[str, pa.Array]
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, index: np.ndarray) -> "Batch":
        return Batch(self.table, {name: cells.take(index) for name, cells in self.cells.items()}, self.rows[index])

    def head(self, count: int) -> "Batch":
        return self.take(np.arange(min(len(self), count)))

    def refuse(self, bad: np.ndarray, column: str, remedy: str) -> None:
        """Raise for the first bad row, quoting its cell in ``column``."""
        self.table.refuse(self.rows, bad, lambda at: f"{column} is {show(self.cells[column][at].as_py())}. {remedy}")

    def require_flat(self, columns: Iterable[str]) -> None:
        """Refuse lists that could not be spread over columns."""
        for column in columns:
            if is_list(self.cells[column]):
                length = list_lengths(self.cells[column])
                usual = np.bincount(length[length > 0], minlength=1).argmax()
                remedy = f"Most of its lists have {usual} values. Give them all the same length."
                self.refuse((length != usual) & (length > 0), column, remedy)

    @staticmethod
    def join(parts: Sequence["Batch"]) -> "Batch":
        """Lay batches end to end."""
        if len(parts) == 1:
            return parts[0]
        cells = {name: _concatenate([part.cells[name] for part in parts]) for name in parts[0].cells}
        return Batch(parts[0].table, cells, np.concatenate([part.rows for part in parts]))


class MemoryTable(Table):
    """Columns that are already in memory.

    Attributes:
        cells: The columns by name.
        unreadable: The refusal for each column that must not be used.
    """

    def __init__(
        self, name: str, columns: Iterable[tuple[str, pa.Array]], place: Callable[[int], str] | None = None
    ) -> None:
        self.name = name
        # Python counts rows from 0, so "position" is the word for what iloc takes.
        self._place = place or "position {}".format
        flat = flatten(columns, self)
        self.columns = [column for column, _ in flat]
        self.cells = dict(flat)
        self.unreadable: dict[str, str] = {}
        self._count = len(flat[0][1]) if flat else 0
        self.size = 8 * self._count * len(flat)

    def where(self, row: int) -> str:
        return f"{self.name}, {self._place(row)}"

    def add(self, name: str, cells: pa.Array) -> None:
        """Append a column."""
        self.columns.append(name)
        self.cells[name] = cells

    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        for column in filter(self.unreadable.__contains__, columns):
            raise InputError(self.unreadable[column])
        size = batch_rows(len(columns))
        for start in range(0, self._count, size):
            yield {column: self.cells[column].slice(start, size) for column in columns}


def clean_name(name: str) -> str:
    """A header cell without what surrounds the name."""
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split()).strip("\"'")


def batch_rows(width: int) -> int:
    """How many rows of this many columns make a batch."""
    return max(1, BATCH_CELLS // max(width, 16))


def flatten(columns: Iterable[tuple[str, Any]], table: Table) -> list[tuple[str, pa.Array]]:
    """Spread lists and structs over plain columns, ``state`` becoming ``state_0``, ``state_1`` and so on.

    Lists of uneven length stay as they are, to be refused only if they are used.
    """
    flat: list[tuple[str, pa.Array]] = []
    for name, cells in columns:
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        cells = cells.storage if isinstance(cells, pa.ExtensionArray) else cells
        cells = cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
        cells = _from_decimal(cells) if pa.types.is_decimal(cells.type) else cells
        if pa.types.is_struct(cells.type):
            fields = [f"{name}_{field.name}" for field in cells.type]
            flat += flatten(zip(fields, cells.flatten(), strict=True), table)
        elif is_list(cells) and (parts := _spread(name, cells, table)) is not None:
            flat += flatten(parts, table)
        else:
            flat.append((name, cells))
        check_width(table.name, len(flat))
    return flat


def _from_decimal(cells: pa.Array) -> pa.Array:
    """Plain numbers, since decimals are spelled in ways such as 0E-18. Long whole ones are ids, and stay exact."""
    for kind in (pa.int64(), pa.decimal128(38, 0)):
        with suppress(pa.ArrowException):
            whole = cells.cast(kind)
            return whole if kind == pa.int64() else whole.cast(pa.string())
    # By way of text, which gives the nearest float. Arrow's own cast may be off in the last digit.
    return cells.cast(pa.string()).cast(pa.float64())


def is_list(cells: pa.Array) -> bool:
    """Whether a column holds any of Arrow's kinds of list."""
    return hasattr(cells.type, "value_field")


def list_lengths(cells: pa.Array) -> np.ndarray:
    """The length of each list, 0 where there is none."""
    return pc.list_value_length(cells).fill_null(0).to_numpy().astype(np.int64)


def _spread(name: str, cells: pa.Array, table: Table) -> list[tuple[str, pa.Array]] | None:
    length = list_lengths(cells)
    width = int(length.max(initial=0))
    if ((length != width) & (length > 0)).any():
        return None
    check_width(table.name, width)
    values, first = cells.flatten(), length.cumsum() - length
    empty = length == 0 if (length == 0).any() else None
    return [(f"{name}_{part}", values.take(pa.array(first + part, mask=empty))) for part in range(width)]


def _concatenate(parts: list[pa.Array]) -> pa.Array:
    kinds = {part.type for part in parts} - {pa.null()}
    # Shards may disagree on a column's type. Text holds any of them exactly.
    kind = pa.large_string() if len(kinds) > 1 else next(iter(kinds), pa.null())
    return pa.concat_arrays([part.cast(kind) for part in parts])


def to_array(values: Sequence[Any]) -> pa.Array:
    """Make a column of Python values, as text if their types are mixed."""
    values = [value.tolist() if hasattr(value, "tolist") else value for value in values]
    kinds = set(map(type, values)) - {type(None)}
    if kinds & {list, tuple}:
        lists = list(map(_as_list, values))
        offsets = np.cumsum([0, *map(len, lists)])
        return pa.LargeListArray.from_arrays(offsets, to_array([item for items in lists for item in items]))
    if dict in kinds:
        keys = list(dict.fromkeys(key for value in values if isinstance(value, dict) for key in value))
        parts = [to_array([value.get(key) if isinstance(value, dict) else None for value in values]) for key in keys]
        return pa.StructArray.from_arrays(parts, list(map(str, keys))) if keys else pa.nulls(len(values))
    # Arrow would turn the 1 of [date, 1] into a date, and drop the time of [date, datetime].
    if len(kinds) <= 1 or kinds <= {int, float}:
        with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
            return pa.array(values, from_pandas=True)
    # JSON can hold half an emoji, which is no UTF-8.
    spelled = [None if value is None else str(value).encode(errors="backslashreplace") for value in values]
    return pa.array(spelled, pa.string())


def _as_list(value: Any) -> Sequence[Any]:
    if isinstance(value, list | tuple):
        return value
    # pandas leaves NaN where a list is missing.
    return [] if value in (None, "") or value != value else [value]


def show(value: Any) -> str:
    """Quote a cell in a message."""
    text = "" if value is None else str(value).strip()
    if not text:
        return "empty"
    try:
        float(text)
    except ValueError:
        return repr(text if len(text) <= 60 else text[:57] + "...")
    return text[:60]


def listing(names: Iterable[str], most: int = 8) -> str:
    """Join names for a message, leaving out the middle of a long list."""
    shown = [name if name.isprintable() and 0 < len(name) <= 60 else show(name) for name in names]
    if len(shown) > most:
        return f"{', '.join(shown[: most - 2])}, ..., {shown[-1]} ({len(shown):,} in all)"
    return ", ".join(shown)


def nearest(name: str, names: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The one of ``names`` that ``name`` is most likely a slip for."""
    folded = {other.casefold(): other for other in names}
    return next((folded[hit] for hit in difflib.get_close_matches(name.casefold(), folded, 1, cutoff)), None)


def suggestion(name: str, names: Iterable[str]) -> str:
    """A sentence that offers the nearest name, or nothing."""
    return f" Did you mean {near}?" if (near := nearest(name, names)) else ""
