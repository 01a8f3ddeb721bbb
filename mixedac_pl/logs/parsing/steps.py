"""The step column: counts, or times in the usual spellings."""

import warnings
from contextlib import suppress

import numpy as np
import pyarrow as pa

from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_missing, is_text, matches, text
from mixedac_pl.logs.table import Batch

LAST = np.iinfo(np.int64).max
"""The step of a row that has none, which sorts it to its episode's end."""

_NUMERIC_DATE, _MONTH = r"^\d{1,2}[/.-] ?\d{1,2}[/.-] ?\d\d", r"(0?[1-9]|1[0-2])\W"
_DATE_LIKE = r"(?i)\d{4}|\d:\d\d|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_EAST_ASIAN = str.maketrans("年月日", "-- ")
_CLOCK_SINCE_1970 = 1e8
_REMEDY = "Write a whole number, or a time such as 2024-03-31 14:05."


class StepColumn:
    """Turns a step column into int64 keys that sort like it.

    Attributes:
        counts: Whether the keys are the steps themselves, so that a skipped number is a gap.
    """

    def __init__(self, sample: Batch, column: str, numbers: Numbers, options: LogOptions, *, whole: bool) -> None:
        self.column, self._numbers = column, numbers
        cells = sample.cells[column]
        self._numeric = not pa.types.is_temporal(cells.type) and numbers.holds_numbers(sample, column)
        self._order: str | None = options.date_order
        self._integer = self.counts = False
        if self._numeric:
            values = numbers.finite(sample, column, _REMEDY)
            values = np.unique(values[~np.isnan(values)])
            self._integer = options.step_type == "count" or bool((values % 1 == 0).all())
            likely = "count" if self._integer and not _are_times(values) else "time"
            self.counts = (options.step_type or likely) == "count"
        elif self._order is None and not pa.types.is_temporal(cells.type):
            self._order = self._find_order(sample, whole)

    def read(self, batch: Batch) -> np.ndarray:
        """The key of each row, ``LAST`` where it has no step."""
        cells = batch.cells[self.column]
        if pa.types.is_temporal(cells.type) and not (pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type)):
            ticks = cells.view(pa.int32() if cells.type.bit_width == 32 else pa.int64())
            return ticks.cast(pa.int64()).fill_null(LAST).to_numpy()
        if not self._numeric:
            keys = _times(cells, self._order)
            batch.refuse((keys == LAST) & ~is_missing(cells), self.column, _REMEDY)
            return keys
        if self._integer and (pa.types.is_integer(cells.type) or is_text(cells)):
            with suppress(pa.ArrowException):  # Nanoseconds since 1970 have more digits than a float keeps.
                return cells.cast(pa.int64()).fill_null(LAST).to_numpy()
        values = self._numbers.finite(batch, self.column, _REMEDY)
        empty, values = np.isnan(values), np.nan_to_num(values) + 0.0
        if not self._integer:
            return np.where(empty, LAST, np.abs(values).view(np.int64) * np.sign(values).astype(np.int64))
        remedy = "Other steps are whole numbers. If they are times, set --step-type time."
        batch.refuse((values % 1 != 0) | (np.abs(values) >= 2.0**63), self.column, remedy)
        return np.where(empty, LAST, values.astype(np.int64))

    def _find_order(self, sample: Batch, whole: bool) -> str | None:
        spelled = text(sample.cells[self.column])
        numeric = matches(spelled, _NUMERIC_DATE)
        # Dots mean that the day comes first in every country that writes them.
        if matches(spelled.filter(numeric), r"^\d+\.").all():
            return "dmy" if numeric.any() else None
        dmy, mdy = _times(spelled, "dmy"), _times(spelled, "mdy")
        if (dmy == LAST).sum() != (mdy == LAST).sum() or (dmy[numeric] == LAST).any():
            return "dmy" if (dmy == LAST).sum() <= (mdy == LAST).sum() else "mdy"
        # Only the order of the rows matters, so two readings that agree on it leave nothing to ask.
        differs = np.unique(dmy, return_inverse=True)[1] != np.unique(mdy, return_inverse=True)[1]
        remedy = "The day or the month may come first. Say which with --date-order dmy or --date-order mdy."
        sample.refuse(differs if whole else numeric, self.column, remedy)
        return "dmy"


def are_dates(cells: pa.Array) -> np.ndarray:
    """Which cells begin with a date in digits."""
    return matches(text(cells), r"^\d{4}-\d\d-\d\d|^\d{1,2}[/.-]\d{1,2}[/.-]\d{4}")


def _are_times(values: np.ndarray) -> bool:
    """Whether sorted whole numbers are a clock's readings, or dates such as 20240331."""
    if len(values) < 2:
        return False
    if values[0] >= _CLOCK_SINCE_1970:
        return True
    month, day = values // 100 % 100, values % 100
    return bool(((values // 10**4 >= 1900) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def _times(cells: pa.Array, order: str | None) -> np.ndarray:
    """Nanoseconds since 1970, ``LAST`` where a cell is no time."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowException):
            return cells.cast(pa.timestamp("ns", zone)).cast(pa.int64()).fill_null(LAST).to_numpy()
    import pandas as pd

    coded = text(cells).dictionary_encode()
    spelled, keys = coded.dictionary, np.full(len(coded.dictionary), LAST)
    numeric = matches(spelled, _NUMERIC_DATE)
    # pandas would swap the day and the month of any one date that does not fit the order.
    fits = numeric & (order is not None) & matches(spelled, f"^{_MONTH}" if order == "mdy" else rf"^\d+\W+{_MONTH}")
    for rows, own in ((fits, order), (~numeric & matches(spelled, _DATE_LIKE), None)):
        dates = pd.Series([" ".join(cell.translate(_EAST_ASIAN).split()) for cell in spelled.filter(rows).to_pylist()])
        fields = {"dayfirst": own == "dmy", "yearfirst": own == "ymd"}
        with warnings.catch_warnings(action="ignore"):
            times = pd.to_datetime(dates, errors="coerce", utc=True, format="mixed", **fields)
        valid = times.where(times.dt.year.between(1678, 2261))
        keys[rows] = pa.array(valid).cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).fill_null(LAST)
    return keys[coded.indices.to_numpy()]
