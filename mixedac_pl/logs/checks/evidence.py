"""What the checks of a reading share.

A check tests something that holds in every log that was read as it was meant. Where that fails and the log proves
another reading, it raises ``Reread``. Where the log allows two readings, it refuses, with the flag for each.
"""

from typing import Any, NoReturn

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs.parsing.records import Parser

ROWS = 50_000  # Enough to show a habit of the whole log.
REGRESSED_ROWS, REGRESSED_COLUMNS = 10_000, 8
SURPRISE = 18.0  # Minus the logarithm of a probability that rules out chance.


class Reread(Exception):
    """The log proves that it needs other options.

    Args:
        reason: A sentence for the summary.
        changes: The fields of ``LogOptions`` to set.
    """

    def __init__(self, reason: str, changes: dict[str, Any]) -> None:
        super().__init__(reason)
        self.reason, self.changes = reason, changes


def refuse(parser: Parser, row: int, problem: str) -> NoReturn:
    """Refuse the log, with the first row that shows why."""
    raise InputError(f"{parser.table.where(int(row))}: {problem}")


def first_episodes(records: np.ndarray) -> np.ndarray:
    """About ``ROWS`` sorted records, of whole episodes unless the first is longer."""
    ends = np.flatnonzero(np.diff(records["episode"][: ROWS + 1], append=-1)[:ROWS])
    return records[: ends[-1] + 1 if len(ends) else ROWS]


def standardized(records: np.ndarray, parser: Parser) -> tuple[np.ndarray, np.ndarray]:
    """The state columns that vary, in standard deviations, and which of them hold the codes of labels."""
    state = np.nan_to_num(records["state"])
    labelled, varies = np.isin(np.arange(state.shape[1]), list(parser.categories)), np.ptp(state, axis=0) > 0
    return (state / np.where(labelled, 1, np.maximum(state.std(0), 1e-300)))[:, varies], labelled[varies]


def distances(one: np.ndarray, other: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """How far standardized states lie apart, column by column."""
    gaps = np.abs(one - other)
    return np.where(labelled, gaps > 0, gaps)


def interactions(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The product of each column of one matrix with each of another."""
    return (one[:, :, None] * other[:, None]).reshape(-1, one.shape[1] * other.shape[1])


def adds_to(values: np.ndarray, known: np.ndarray, more: np.ndarray) -> bool:
    """Whether ``more`` columns clearly improve a linear fit of some values on the ``known`` ones, by an F-test."""
    fits = []
    for columns in (known, np.c_[known, more]):
        weights, _, rank, _ = np.linalg.lstsq(columns, values, rcond=None)
        fits.append((np.square(values - columns @ weights).sum() + 1e-12 * len(values), rank))
    (error, rank), (least, full) = fits
    return (len(values) - full) * (error / least - 1) > SURPRISE + (full - rank) + 6 * (2 * (full - rank)) ** 0.5
