"""Whether the process starts anew after each flag: a start has nothing to do with the row above it."""

from typing import Literal

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.assembly.mending import is_filler, links
from mixedac_pl.logs.checks.evidence import SURPRISE, Reread, distances, refuse, standardized
from mixedac_pl.logs.limits import MIN_GROUPS
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.table import listing

_COLUMNS, _FLAGS = 50, 200  # How many of each are looked at.
_CLEAR = 4.0  # In standard errors.


def check_flags(records: np.ndarray, parser: Parser) -> None:
    """Test the rows after flags, in sorted records."""
    options, row, episode, terminal = parser.options, records["row"], records["episode"], records["terminal"]
    if options.reverse or options.reshapes or not (flagged := terminal | records["timeout"]).any():
        return
    followed = np.r_[~records["closing"][1:] & (np.diff(row) > 0), False] & ~np.isin(row, parser.table.breaks)
    # Rows that may be resets themselves must not show what a usual move is.
    moving = followed & (links(records) | parser.single_decisions)
    usual = np.flatnonzero(moving & ~flagged & ~np.roll(flagged, 1))
    if len(usual) < 10:
        return
    moves, ends = _Moves(records, parser, usual), np.flatnonzero(flagged & followed)
    has_ids = "episode" in parser.roles.single or options.episode_length
    if not has_ids and options.padding is None:
        _check_stuck(records, parser, moves)
    if options.autoreset is None:
        _check_reset_rows(records, parser, moves, ends, ends[moving[ends + 1]])
    cuts = ends[~terminal[ends] & (episode[ends] != episode[ends + 1])]
    if len(cuts) and not (options.literal or parser.single_decisions):
        _check_timeouts(records, parser, moves, cuts, usual)


def _check_reset_rows(
    records: np.ndarray, parser: Parser, moves: "_Moves", ends: np.ndarray, inner: np.ndarray
) -> None:
    """``inner`` are the ``ends`` after which two more rows follow."""
    unpaid, key = records["reward"][:, 0] == 0, moves.key
    is_idle = unpaid[ends + 1].all() and not (records["terminal"] | records["timeout"])[ends + 1].any()
    if not is_idle or len(inner) < 3 or (key[inner + 1] == key[inner + 2]).mean() > 0.5:
        return
    first, second = moves.judge(ends), moves.judge(inner + 1)
    if second == "reset" and unpaid.sum() == len(ends):
        reason = "The row after each flag is a reset, and is left out: no other row is without a reward."
        raise Reread(reason, {"autoreset": True})
    # Where all ends are alike, only the log's first row tells the real start: it is like the second rows.
    starts_late = second == "reset" and key[0] in key[inner + 2] and key[0] not in key[ends + 1]
    if starts_late or (first == "usual" and second != "usual"):
        problem = (
            "a row with no reward follows each flag, and the episode seems to start only after it. If a vector "
            "environment spent these rows on resets, set --autoreset. If they are starts, set --no-autoreset."
        )
        refuse(parser, records["row"][ends[0] + 1], problem)


def _check_stuck(records: np.ndarray, parser: Parser, moves: "_Moves") -> None:
    """Without ids, a terminal row after a terminal row may be an episode of one step, or a flag that stays on."""
    terminal, position = records["terminal"], np.arange(len(records))
    flagged = terminal | records["timeout"]
    idle = flagged | records["closing"] | is_filler(records)
    last_flag = np.maximum.accumulate(np.where(flagged, position, -1))
    after_end = last_flag >= np.maximum.accumulate(np.where(~idle, position, 0))
    starts = np.flatnonzero(after_end[:-1] & ~idle[1:]) + 1
    ends = np.flatnonzero(flagged[1:-1] & ~after_end[:-2]) + 1
    # A start that looks like a filler is seen late, but a multiple of the length still lies between it and the flag.
    length = max(int(np.bincount(np.diff(starts), minlength=1).argmax()), 1)
    is_regular = (starts - starts % length > last_flag[starts]).all()
    is_padded = ((ends + 1) % length > 0) & (~records["closing"] | np.isnan(records["state"][:, 0]))[ends + 1]
    evidence = np.bincount(starts % length, minlength=1).max() * np.log(length)
    if is_regular and evidence > SURPRISE and is_padded.sum() >= 3 and not parser.single_decisions:
        reason = f"Every {length:,} rows make an episode, and those after its flag are padding, which is left out."
        raise Reread(reason, {"episode_length": length, "padding": True})
    stuck = ends[terminal[ends] & terminal[ends + 1]]
    is_copied = len(stuck) > max(10, 0.9 * terminal[ends].sum()) and (moves.key[stuck] == moves.key[stuck + 1]).all()
    is_filled = (
        len(stuck) > 10 and is_filler(records[stuck + 1]).all() and moves.key[stuck[0] + 1] not in moves.key[~terminal]
    )
    if len(stuck) >= 5 and (is_copied or is_filled or moves.judge(stuck) == "usual"):
        problem = (
            f"{parser.roles.single['terminal']} stays on after an episode's end, here and in later rows. Keep each "
            "episode only up to its first terminal row. If these are episodes of one step, set --no-padding."
        )
        refuse(parser, records["row"][stuck[0] + 1], problem)


def _check_timeouts(records: np.ndarray, parser: Parser, moves: "_Moves", cuts: np.ndarray, usual: np.ndarray) -> None:
    goes_on = moves.judge(cuts) == "usual"
    if columns := parser.roles.next_state:
        state = hash_rows(records["state"])
        is_next, move = hash_rows(records["next_state"]) == np.roll(state, -1), state + 3 * np.roll(state, -1)
        # Among few states, a next state may be the following start by chance, and then by a move that is often made.
        joined = cuts[is_next[cuts] & ~np.isin(move[cuts], move[usual])]
        is_rare = len(np.unique(state)) > len(state) / 2
        is_joined = len(joined) >= (1 if is_rare else max(MIN_GROUPS, len(cuts) / 4))
        if is_joined and moves.judge(joined) == "reset":
            if is_next[usual].all():
                reason = "The next states only repeat the following row, even at a reset, and are not used."
                raise Reread(reason, {"next_state": (), "ignore": (*parser.options.ignore, *columns)})
            remedy = f"Leave out {listing(columns)} with --ignore. To use it all the same, set --literal."
            refuse(parser, records["row"][joined[0]], f"the next state at this timeout is the start after it. {remedy}")
        goes_on = (is_joined and is_rare) or (goes_on and is_next[cuts].mean() > 0.9)
    if goes_on and "episode" not in parser.roles.single:
        remedy = "Mark a timeout only where the process is reset. To take the rows after them as starts, set --literal."
        refuse(parser, records["row"][cuts[0]], f"the state goes on across timeouts, such as this one. {remedy}")


class _Moves:
    """Compares moves with the ``usual`` ones, in the state columns that change within episodes."""

    def __init__(self, records: np.ndarray, parser: Parser, usual: np.ndarray) -> None:
        state, labelled = standardized(records, parser)
        changes = np.flatnonzero((state[usual] != state[usual + 1]).any(0))[:_COLUMNS]
        self._state, self._labelled = state[:, changes], labelled[changes]
        self.key, self._large = hash_rows(state), np.quantile(self._apart(usual, usual + 1), 0.95)
        self._some = usual[:: len(usual) // _FLAGS + 1] + 1

    def _apart(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return distances(self._state[one], self._state[other], self._labelled).sum(-1)

    def judge(self, rows: np.ndarray) -> Literal["usual", "reset"] | None:
        """What the moves from these rows are clearly like.

        A reset leads to a state that has nothing to do with the one before: far from it, or among few starts.
        """
        rows = rows[:_FLAGS]
        apart = self._apart(rows[:, None], rows + 1)
        # What is left of a distance once that of each end to all others is taken off: 0 but for noise, at resets.
        excess = apart - apart.mean(0) - apart.mean(1)[:, None] + apart.mean()
        size = np.median(apart.diagonal())
        if -excess.trace() > _CLEAR * (len(rows) ** 0.5 * excess.std() + 1e-9):
            return "usual" if size <= 2 * self._large else None
        spread, usual_spread = (self._apart(some[:, None], some).mean() for some in (rows + 1, self._some))
        return "reset" if size > self._large or (len(rows) >= 3 and spread < 0.3 * usual_spread) else None
