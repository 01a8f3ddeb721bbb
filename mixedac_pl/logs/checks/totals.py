"""Rows of totals or means, which a spreadsheet adds and which would pass for decisions.

They are known by their numbers, so the language of their label does not matter. A known label only adds weight.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import MAX_MAGNITUDE
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_missing, is_text, matches, parse_numbers, text
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.table import Batch, is_list, listing, show

__all__: list[str] = []

_WORDS = (
    "(sub|grand ?)?total[esi]?|totaal|totalt|totaux|sum|summe|summa|suma|somm[ae]|soma|gesamt(summe|ergebnis)?|"
    "ergebnis|razem|celkem|összesen|yhteensä|toplam|jumlah|итого?|всего|σύνολο|合计|合計|总计|總計|総計|小计|小計|합계|총계|"
    "المجموع|mean|average|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde?|среднее|平均值?|평균"
)
_LABEL = rf"^(.+ )?({_WORDS})( général| general| generale| geral)?:?$"
_EDGE = 6  # Rows at each end of the table that may be such rows.
_NEAR = 2048  # Rows beside them that show what a decision looks like.
_DOUBT = 1e-5  # A row is refused if a decision would look so much like a total less often than this.
_REMEDY = "Totals and means are no decisions: remove such rows."


def without_totals(batches: Iterable[Batch], roles: Roles, options: LogOptions) -> Iterator[Batch]:
    """Pass batches on, one behind, so that a last row of totals is refused as such before any other check sees it."""
    held, sums = None, None
    for batch in batches:
        sums = sums or _Sums(batch, roles, options)
        sums.add(batch)
        if held is not None:
            yield held
        held = batch
    if held is not None and sums is not None:
        sums.check()
        yield held


class _Sums:
    """Running sums of a few columns, with the rows at the table's ends and the one with the largest reward."""

    def __init__(self, first: Batch, roles: Roles, options: LogOptions) -> None:
        self._reward = roles.rewards[0]
        self._ids = [roles.single[role] for role in ("episode", "cluster") if role in roles.single]
        self._keys = [*self._ids, *filter(None, [roles.single.get("step")])]
        columns = dict.fromkeys([*self._keys, *roles.state[:4], *roles.action[:2], *roles.rewards[:2]])
        self._columns = [column for column in columns if not is_list(first.cells[column])]
        self._head = self._part(first, np.arange(min(len(first), _NEAR)))
        self._numbers = Numbers(self._head, self._columns, options)
        numeric = [column for column in self._columns if self._parse(self._head, column)[1].mean() < 0.5]
        self._sums = {column: np.zeros(3) for column in numeric}
        self._tail = self._peak = self._head.take(np.arange(0))
        self._largest = 0.0

    def _part(self, batch: Batch, index: np.ndarray) -> Batch:
        return Batch(batch.table, {column: batch.cells[column] for column in self._columns}, batch.rows).take(index)

    def _parse(self, batch: Batch, column: str) -> tuple[np.ndarray, np.ndarray]:
        values, unreadable = parse_numbers(batch.cells[column], self._numbers.mark(column))
        if not -MAX_MAGNITUDE <= values.min(initial=0) <= values.max(initial=0) <= MAX_MAGNITUDE:
            values = np.where(np.abs(values) <= MAX_MAGNITUDE, values, np.nan)
        return values, unreadable

    def add(self, batch: Batch) -> None:
        for column, sums in self._sums.items():
            values = self._parse(batch, column)[0]
            sums += _sum_up(values)
            if column == self._reward:
                size = np.fmax(np.abs(values), 0)
                if size.max() > self._largest:
                    self._largest, self._peak = size.max(), self._part(batch, size.argmax(keepdims=True))
                for name in self._ids:
                    _check_subtotals(batch, name, values)
        tail = Batch.join([self._tail, self._part(batch, np.arange(max(len(batch) - _NEAR, 0), len(batch)))])
        self._tail = tail.take(np.arange(max(len(tail) - _NEAR, 0), len(tail)))

    def check(self) -> None:
        """Refuse a row that sums up the others."""
        self._check_edge(self._tail.take(np.arange(len(self._tail))[::-1]), _EDGE)
        self._check_edge(self._head, _EDGE)
        if len(self._peak):  # Sorting may have moved the total anywhere.
            others = self._head.take(np.flatnonzero(self._head.rows != self._peak.rows[0]))
            self._check_edge(Batch.join([self._peak, others]), 1)

    def _check_edge(self, rows: Batch, most: int) -> None:
        """Try the first one, two and more of ``rows`` as a block that describes the rest of the table."""
        most = min(most, len(rows) // 3)
        parsed = {column: self._parse(rows, column) for column in self._sums}
        oddness = self._oddness(rows, most, {column: unreadable for column, (_, unreadable) in parsed.items()})
        for size in range(1, most + 1):
            rest = {column: self._sums[column] - _sum_up(values[:size]) for column, (values, _) in parsed.items()}
            for at, (chance, label) in enumerate(oddness[:size]):
                odd, found = chance < 0.1, []
                for column, (values, _) in parsed.items():
                    kind, alike = _likeness(float(values[at]), rest[column], values[most:], odd=odd)
                    if column == self._reward and kind is None and not odd:
                        break
                    if kind is not None:
                        chance *= alike
                        found += [(kind, column)] if alike < 1 else []
                    elif column not in self._keys and not math.isnan(values[at]):
                        chance *= 30
                else:
                    if found and chance < _DOUBT:
                        kinds = " or ".join(dict.fromkeys(kind for kind, _ in found))
                        where = listing(column for _, column in found)
                        _refuse(rows, at, f"{label}this row holds the {kinds} of the other rows in {where}")
        for column in self._keys:
            if not is_text(rows.cells[column]):
                continue
            spelled = pc.utf8_lower(text(rows.cells[column]))
            for at in np.flatnonzero(matches(spelled[:most], _LABEL)).tolist():
                # Among names, a word that stands alone counts. "Weekly total" may well be one of them.
                if (column in self._sums or " " not in spelled[at].as_py()) and _count(spelled, at) == 1:
                    _refuse(rows, at, f"{column} is {show(rows.cells[column][at].as_py())}, which sums up other rows")

    def _oddness(self, rows: Batch, most: int, unreadable: dict[str, np.ndarray]) -> list[tuple[float, str]]:
        """For each row, about how seldom a decision has such labels, and the words that quote the strangest."""
        found = [(1.0, "")] * most
        acting = ~is_missing(rows.cells[self._reward][:most]) if self._reward in rows.cells else np.zeros(most, bool)
        for column, cells in rows.cells.items():
            empty = is_missing(cells[:most]) & acting
            recurring = (is_text(cells) or column in self._ids) and 2 * len(cells.unique()) <= len(cells)
            lone = np.zeros(most, bool)
            if recurring and (column in self._ids or column not in unreadable):
                index = text(cells).dictionary_encode().indices.to_numpy()
                lone = np.bincount(index)[index[:most]] == 1
            for at in range(most):
                if column in unreadable and unreadable[column][at]:
                    chance = 1e-3
                elif empty[at]:
                    chance = 1e-2 if is_missing(cells[most:]).mean() < 0.01 else 1.0
                elif lone[at]:
                    chance = 1e-3 if matches(pc.utf8_lower(text(cells[at : at + 1])), _LABEL)[0] else 0.1
                else:
                    continue
                if chance < found[at][0]:
                    found[at] = chance, f"{column} is {show(cells[at].as_py())}, and "
        return found


def _sum_up(values: np.ndarray) -> np.ndarray:
    """The sum, how many values there are, and how many of them are not 0."""
    known = values[~np.isnan(values)] if np.isnan(values.sum()) else values
    return np.array([known.sum(), len(known), np.count_nonzero(known != 0)])


def _count(cells: pa.Array, at: int) -> int:
    return pc.sum(pc.equal(cells, cells[at])).as_py() or 0


def _likeness(value: float, rest: np.ndarray, usual: np.ndarray, *, odd: bool) -> tuple[str | None, float]:
    """Whether a value is the total or the mean of the rest, to its own digits, and how often a usual one is too."""
    total, count, nonzero = rest.tolist()
    if math.isnan(value) or count < 1:
        return None, 1.0
    digits = next((digits for digits in range(12) if round(value, digits) == value), 12)
    half = 0.5 * 10.0**-digits
    # The cells that a spreadsheet added up may have had more digits than it saved.
    for kind, exact, slack in (("total", total, half * (1 + bool(digits) * count**0.5)), ("mean", total / count, half)):
        slack += 1e-6 * abs(exact)
        if abs(value - exact) > slack:
            continue
        usual = usual[~np.isnan(usual)]
        # Zeros, imputed means and the second of two rare events all match, and are no evidence.
        if value == 0 or nonzero < 3 or not len(usual) or (value in usual and not odd):
            return kind, 1.0
        if share := float((np.abs(usual - exact) <= slack).mean()):
            return kind, share
        low, high = usual.min(), usual.max()
        if not 2 * low - high <= value <= 2 * high - low:
            return kind, 1e-6 if kind == "total" else 1e-2
        off_grid = 4 * len(np.unique(usual)) < len(usual)
        return kind, 1e-4 if off_grid else min(max(slack / usual.std(), 1e-4), 1 / len(usual))
    return None, 1.0


def _check_subtotals(batch: Batch, column: str, reward: np.ndarray) -> None:
    """Refuse lone rows, under ids of their own, that sum up the rows before them."""
    if not is_text(batch.cells[column]):
        return
    coded = text(batch.cells[column]).dictionary_encode()
    index, reward = coded.indices.to_numpy(), np.nan_to_num(reward)
    begin = np.flatnonzero(np.diff(index, prepend=-1))
    length, sums = np.diff(begin, append=len(index)), np.add.reduceat(reward, begin)
    lone = np.flatnonzero((length[1:] == 1) & (length[:-1] > 1)) + 1
    value, before = sums[lone], sums[lone - 1]
    is_total, is_mean = (np.isclose(value, other, 1e-3, 0) for other in (before, before / length[lone - 1]))
    # Where rewards are all alike, every row is the mean of those before it.
    varied = np.maximum.reduceat(reward, begin)[lone - 1] > np.minimum.reduceat(reward, begin)[lone - 1]
    telling = (value != 0) & ((is_total & (value != np.maximum.reduceat(reward, begin)[lone - 1])) | (is_mean & varied))
    regular = telling.sum() >= 4 and (is_total | is_mean).mean() > 0.9 and 2 * len(lone) > (length > 1).sum()
    suspects = begin[lone[telling]] if regular else begin[:0]
    # Under a known label it is enough that the row stands alone and towers over the others, as where files were joined.
    alone = begin[length == 1]
    high = alone[np.abs(reward[alone]) > 3 * np.abs(reward).mean()]
    named = high[matches(pc.utf8_lower(coded.dictionary.take(index[high])), _LABEL)]
    if len(named) and np.abs(reward[named]).min() > np.abs(np.delete(reward, named)).max(initial=0):
        suspects = np.r_[suspects, named]
    if len(suspects):
        at = int(suspects.min())
        _refuse(batch, at, f"{column} is {show(batch.cells[column][at].as_py())}, and this row sums up other rows")


def _refuse(rows: Batch, at: int, problem: str) -> NoReturn:
    raise InputError(f"{rows.table.where(int(rows.rows[at]))}: {problem}. {_REMEDY}")
