"""Rows of totals or means, which a spreadsheet adds and which would pass for decisions.

They are known by their numbers, whatever the language of their label, or by a known label where no id could be one.
"""

from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
import pyarrow.compute as pc

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import MAX_MAGNITUDE
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_text, matches, parse_numbers, text
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.table import Batch, Table, listing, show

_WORDS = (
    "(sub|grand ?)?total[esi]?|totaal|totalt|totaux|sum|summe|summa|suma|somm[ae]|soma|gesamt(summe|ergebnis)?|"
    "ergebnis|razem|celkem|összesen|yhteensä|toplam|jumlah|итого?|всего|σύνολο|合计|合計|总计|總計|総計|小计|小計|합계|총계|"
    "المجموع|mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde?|среднее|平均值?|평균"
)
_LABEL = rf"^(.+ )?({_WORDS})( général| general| generale| geral)?:?$"
_EDGE = 6  # Rows at each end of the table that may be such rows.
_NEAR = 2048  # Rows beside them that show what a decision looks like.


def without_totals(batches: Iterable[Batch], roles: Roles, options: LogOptions) -> Iterator[Batch]:
    """Pass batches on, one behind, so that a last row of totals is refused as such before any other check sees it."""
    columns = list(dict.fromkeys([*roles.rewards[:2], *roles.state[:4], *roles.action[:2]]))
    keys = [roles.single[role] for role in ("episode", "cluster", "step") if role in roles.single]
    held, sums = None, np.zeros((3, len(columns)))
    # Each holds the numbers of some rows in ``columns``, and then their places in the table.
    head = tail = peak = np.zeros((0, len(columns) + 1))
    for batch in batches:
        if held is None:
            numbers = Numbers(batch.head(_NEAR), columns, options)
        rows = np.stack([*(parse_numbers(batch.cells[name], numbers.mark(name))[0] for name in columns), batch.rows]).T
        rows[np.abs(rows) > MAX_MAGNITUDE] = np.nan
        for key in keys:
            _check_ids(batch, key, np.nan_to_num(rows[:, 0]))
        sums += _sum_up(rows)
        head, tail = np.r_[head, rows[:_NEAR]][:_NEAR], np.r_[tail, rows[-_NEAR:]][-_NEAR:]
        peak = _largest(np.r_[peak, _largest(rows)])
        yield from [] if held is None else [held]
        held = batch
    if held is not None:
        # Sorting may have moved a total anywhere, but its reward is then the largest.
        for rows, most in ((tail[::-1], _EDGE), (head, _EDGE), (np.r_[peak, head[head[:, -1] != peak[0, -1]]], 1)):
            _check_edge(held.table, columns, sums, rows, min(most, len(rows) // 3))
        yield held


def _largest(rows: np.ndarray) -> np.ndarray:
    return rows[np.fmax(np.abs(rows[:, 0]), 0).argmax(keepdims=True)]


def _sum_up(rows: np.ndarray) -> np.ndarray:
    """For each column: the sum, how many values there are, and how many of them are not 0."""
    return np.stack([np.nansum(rows, 0), (~np.isnan(rows)).sum(0), (np.abs(rows) > 0).sum(0)])[:, :-1]


def _check_edge(table: Table, columns: list[str], sums: np.ndarray, rows: np.ndarray, most: int) -> None:
    """Try the first one, two and up to ``most`` of ``rows`` as a block that describes the rest of the table."""
    usual = rows[most:, :-1]
    low, high = np.fmin.reduce(usual[:, 0], initial=np.inf), np.fmax.reduce(usual[:, 0], initial=-np.inf)
    for size in range(1, most + 1):
        total, count, nonzero = sums - _sum_up(rows[:size])
        for row, value in zip(rows[:size, -1], rows[:size, :-1], strict=True):
            digits = np.array([next((n for n in range(12) if round(one, n) == one), 12) for one in value.tolist()])
            half, known = 0.5 * 10.0**-digits, ~np.isnan(value)
            # The cells that a spreadsheet added up may have had more digits than it saved.
            is_total = np.abs(value - total) <= half * (1 + (digits > 0) * count**0.5) + 1e-6 * np.abs(total)
            is_summary = is_total | np.isclose(value, total / np.maximum(count, 1), 1e-6, half)
            # Zeros, whole or imputed means and the second of two rare events all match, and are no evidence.
            telling = is_summary & (is_total | (digits > 0)) & (value != 0) & (nonzero >= 3) & ~(usual == value).any(0)
            stands_out = not 2 * low - high <= value[0] <= 2 * high - low or (known.sum() == 1 and count[1:].any())
            if (telling[0] and is_total[0] and stands_out) or (telling.sum() > 1 and is_summary[known].all()):
                kind = "total" if is_total[telling.argmax()] else "mean"
                names = listing(np.array(columns)[telling].tolist())
                _refuse(table, int(row), f"this row holds the {kind} of the other rows in {names}")


def _check_ids(batch: Batch, column: str, reward: np.ndarray) -> None:
    """Refuse lone rows, under ids of their own, that sum up the rows before them or are labelled as doing so."""
    if not is_text(batch.cells[column]):
        return
    ids = text(batch.cells[column])
    begin = np.flatnonzero(np.diff(ids.dictionary_encode().indices.to_numpy(), prepend=-1))
    length = np.diff(begin, append=len(ids))
    lone = np.flatnonzero((length[1:] == 1) & (length[:-1] > 1))
    value = reward[begin[lone + 1]]
    before, least, most = (one.reduceat(reward, begin)[lone] for one in (np.add, np.minimum, np.maximum))
    is_total, is_mean = (np.isclose(value, other, 1e-3, 0) for other in (before, before / length[lone]))
    # Where rewards are all alike, every row is the mean of those before it.
    telling = (value != 0) & ((is_total & (value != most)) | (is_mean & (most > least)))
    regular = telling.sum() >= 4 and (is_total | is_mean).mean() > 0.9 and 2 * len(lone) > (length > 1).sum()

    alone, size = begin[length == 1], np.abs(reward)
    named = alone[(size[alone] > 3 * size.mean()) | (alone < _EDGE) | (alone >= len(ids) - _EDGE)]
    named = named[matches(pc.utf8_lower(ids.take(named)), _LABEL)]
    # Among names, such a word may be one. The row must then tower over the others, as where files were joined.
    if len(named) and parse_numbers(ids[:_NEAR])[1].mean() > 0.5:
        named = named[size[named] > 2 * np.delete(size, named).max(initial=0)]
    for at in np.r_[begin[lone + 1][telling & regular], named]:
        _refuse(batch.table, batch.rows[at], f"{column} is {show(ids[at].as_py())}, and this row sums up other rows")


def _refuse(table: Table, row: int, problem: str) -> NoReturn:
    remedy = "Totals and means are no decisions: remove such rows. If this one is a decision, set --literal."
    raise InputError(f"{table.where(row)}: {problem}. {remedy}")
