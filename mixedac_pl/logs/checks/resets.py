"""What happens at a flag: whether the process starts anew there, a row later, or not at all.

The first rows of a table show its recorder's habit. What they prove is corrected in all rows. The rest is warned of.
"""

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.checks.boundaries import ROWS, Finding
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_missing, is_text, parse_numbers, read_ends, text
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.table import Batch

_COLUMNS, _FLAGS = 50, 200  # How many of each are looked at.
_CLEAR = 4.0  # In standard errors.
_RESET_ROW = (
    "a row with no reward follows each flag, and the episode seems to start only after it. A vector environment spends "
    "such a row on its reset. Here it is read as a start."
)
_GOES_ON = (
    "the state goes on across this timeout and others, yet the rows after them are read as starts. The timeouts lie in "
    "the middle of runs, or are out of step with the real resets."
)


class Resets:
    """Finds a recorder's habit in the ``first`` batch.

    Attributes:
        findings: What is only suspected.
        notes: What is corrected, for the summary.
    """

    def __init__(self, first: Batch, roles: Roles, options: LogOptions) -> None:
        self._roles, self._drops, self._joins, self._forgets = roles, bool(options.autoreset), False, False
        self.findings: list[Finding] = []
        if {"terminal", "timeout"} & roles.single.keys():
            self._examine(first.head(ROWS), options)
        corrections = {
            "The row after each flag is a reset, and is left out (see --no-autoreset).": self._drops,
            "Timeouts after which the next state goes on do not end an episode.": self._joins,
            "The next state at a timeout is the following start, and is not used.": self._forgets,
        }
        self.notes = [note for note, applies in corrections.items() if applies]

    def corrected(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """The batches with the corrections made. Each last row waits for the row after it."""
        if not self.notes:
            yield from batches
            return
        waiting: list[Batch] = []
        for batch in batches:
            batch = Batch.join([*waiting, batch])
            terminal, timeout, followed = self._ends(batch)
            kept = np.flatnonzero(~(np.roll((terminal | timeout) & followed, 1) & self._drops))
            waiting = [batch.take(kept[-1:])] if kept[-1] == len(batch) - 1 else []
            cells, linked = dict(batch.cells), timeout & ~terminal & followed & self._is_linked(batch)
            if self._joins:
                flags = {"terminal": terminal, "timeout": timeout & ~linked}
                cells |= {name: pa.array(flags[role]) for role, name in self._roles.single.items() if role in flags}
            for name in self._roles.next_state if self._forgets else ():
                cells[name] = pc.if_else(linked, pa.scalar(None, cells[name].type), cells[name])
            if len(kept) > len(waiting):
                yield Batch(batch.table, cells, batch.rows).take(kept[: len(kept) - len(waiting)])
        yield from waiting

    def _ends(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two flags, and whether the next row is a decision that was recorded right after each row."""
        followed = np.r_[~is_missing(batch.cells[self._roles.action[0]])[1:], False]
        return *read_ends(batch, self._roles.single), followed & ~np.isin(batch.rows, batch.table.breaks)

    def _is_linked(self, batch: Batch) -> np.ndarray:
        """Whether each row's next state is the state of the row after it."""
        linked = np.full(len(batch), bool(self._roles.next_state))
        for state, following in zip(self._roles.state, self._roles.next_state, strict=False):
            now, then = batch.cells[state], batch.cells[following]
            now, then = (now, then) if now.type == then.type and not is_text(now) else (text(now), text(then))
            linked[:-1] &= np.array(pc.equal(now[1:], then[:-1]).fill_null(False))
        return linked

    def _examine(self, batch: Batch, options: LogOptions) -> None:
        roles, (terminal, timeout, followed) = self._roles, self._ends(batch)
        flagged, has_ids = terminal | timeout, "episode" in roles.single
        ends, cuts = np.flatnonzero(flagged & followed), np.flatnonzero(timeout & ~terminal & followed)
        # Rows that may be resets themselves must not show what a usual move is.
        usual = followed & ~flagged & ~np.roll(flagged, 1)
        numbers = Numbers(batch.head(_FLAGS), [*roles.state[:_COLUMNS], roles.rewards[0]], options)
        reward = parse_numbers(batch.cells[roles.rewards[0]], numbers.mark(roles.rewards[0]))[0]
        inner = ends[followed[ends + 1]]
        idle = not (reward[ends + 1].any() or flagged[ends + 1].any())
        may_reset = options.autoreset is None and len(inner) >= 3 and idle
        if usual.sum() < 10 or not (may_reset or len(cuts)):
            return
        moves, linked = _Moves(batch, roles.state[:_COLUMNS], numbers, usual), self._is_linked(batch)
        if may_reset:
            # Where all ends are alike, only the log's first row tells the real start: it is like the second rows.
            late = moves.key[0] in moves.key[inner + 2] and moves.key[0] not in moves.key[ends + 1]
            if moves.judge(inner + 1) == "reset":
                self._drops = moves.judge(ends) == "usual" or (late and bool(linked[ends].all()))
                if late and not self._drops:
                    remedy = "Set --autoreset to leave these rows out, or --no-autoreset if they are real starts."
                    self.findings.append(Finding(int(batch.rows[ends[0] + 1]), "reset_rows", _RESET_ROW, remedy))
        if has_ids:
            ids = np.array(text(batch.cells[roles.single["episode"]]))
            cuts = cuts[ids[cuts] != ids[cuts + 1]]
        if self._drops or self.findings or not len(cuts):
            return
        # Among few states, a next state may be the following start by chance.
        joined, chance = cuts[linked[cuts]], moves.chance_of_equal
        if chance ** len(joined) < 1e-3 and (chance < 1e-3 or len(joined) > 0.9 * len(cuts)):
            self._forgets = moves.judge(joined) == "reset"
            self._joins, doubtful = not (self._forgets or has_ids), has_ids and not self._forgets
        else:
            doubtful = not (has_ids or roles.next_state) and moves.judge(cuts) == "usual"
        if doubtful:
            remedy = "Mark a timeout, or begin a new id, only where the process is really reset."
            self.findings.append(Finding(int(batch.rows[cuts[0]]), "timeouts_go_on", _GOES_ON, remedy))


class _Moves:
    """Compares moves with the ``usual`` ones, in the state columns that change within episodes."""

    def __init__(self, batch: Batch, columns: list[str], numbers: Numbers, usual: np.ndarray) -> None:
        parts, labelled = [], np.array([not numbers.holds_numbers(batch, column) for column in columns])
        for column, is_labelled in zip(columns, labelled, strict=True):
            cells, mark = batch.cells[column], numbers.mark(column)
            values = text(cells).dictionary_encode().indices if is_labelled else parse_numbers(cells, mark)[0]
            parts.append(np.nan_to_num(np.array(values, float)).clip(-1e30, 1e30))
        state, at = np.stack(parts, 1), np.flatnonzero(usual)
        self.chance_of_equal = np.square(np.unique(hash_rows(state), return_counts=True)[1] / len(state)).sum()
        self.chance_of_equal = max(self.chance_of_equal - 1 / len(state), 0)
        changes = (state[at] != state[at + 1]).any(0)
        self._state, self._labelled = state[:, changes] / state[:, changes].std(0), labelled[changes]
        self.key, self._usual = hash_rows(self._state), np.sort(self._apart(at, at + 1))
        some = at[:: len(at) // _FLAGS + 1] + 1
        self._spread = self._apart(some[:, None], some).mean()

    def _apart(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        gaps = np.abs(self._state[one] - self._state[other])
        return np.where(self._labelled, gaps > 0, gaps).sum(-1)

    def judge(self, rows: np.ndarray) -> Literal["usual", "reset"] | None:
        """What the moves from these rows are clearly like.

        A reset leads to a state that has nothing to do with the one before: far from it, or among few starts.
        """
        rows = rows[:_FLAGS]
        apart = self._apart(rows[:, None], rows + 1)
        # What is left of a distance once that of each end to all others is taken off: 0 but for noise, at resets.
        excess = apart - apart.mean(0) - apart.mean(1)[:, None] + apart.mean()
        depends = -excess.trace() > _CLEAR * (len(rows) ** 0.5 * excess.std() + 1e-9)
        size, large = np.median(apart.diagonal()), self._usual[int(0.95 * len(self._usual))]
        gathers = len(rows) >= 3 and self._apart(rows[:, None] + 1, rows + 1).mean() < 0.3 * self._spread
        if depends:
            return "usual" if size <= 2 * large else None
        return "reset" if size > large or gathers else None
