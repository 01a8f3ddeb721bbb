"""Resets that no flag marks: jumps of the state that neither the state nor the action explains."""

import numpy as np

from mixedac_pl.logs.checks.evidence import ROWS, SURPRISE, distances, refuse, standardized
from mixedac_pl.logs.parsing.records import Parser


def check_resets(records: np.ndarray, parser: Parser, joined: np.ndarray) -> None:
    """Refuse sorted records in which the state is reset. ``joined`` marks the steps to a next row."""
    records, joined = records[:ROWS], joined[:ROWS].copy()
    joined[-1] = False
    at = np.flatnonzero(joined)
    if len(at) < 20:
        return
    begin = np.flatnonzero(~np.r_[False, joined[:-1]])
    piece = np.searchsorted(begin, at, side="right") - 1
    position = at + 1 - begin[piece]
    state, labelled = standardized(records, parser)
    moves = distances(state[1:], state[:-1], labelled)[at]
    # A counter only ever goes up, and a calendar stands still but on every so many steps. Neither shows a reset.
    is_calendar = np.gcd.reduce((moves > 0) * position[:, None]) > 1
    moves[:, is_calendar | (state[at + 1] >= state[at]).all(0)] = 0
    has_ids, size = "episode" in parser.roles.single, np.linalg.norm(moves, axis=1)
    period, jumps = _periodic(size, position, piece, repeated=has_ids)
    if not period and len(begin) == 1:
        period, jumps = _returns(state[: len(at) + 1])
    if not period and not has_ids:
        # With no time limit, only a smooth process shows its resets: several columns leap at once, back to the starts.
        large = np.flatnonzero(size > 6 * np.quantile(size, 0.9))
        leaps = (moves[large] > 5 * np.quantile(moves, 0.9, axis=0)).sum(1) if len(large) else large
        jumps = large[(leaps >= max(2, moves.shape[1] / 3)) & ~np.isin(large + 1, large) & ~np.isin(large - 1, large)]
        if len(jumps) < 3 or not _return_to(state[begin], state[at[jumps]], state[at[jumps] + 1]):
            return
    if not len(jumps) or _foretold(np.c_[state[at], records["action"][at]], jumps):
        return
    when, flag = (f"every {period:,} steps", f", or set --episode-length {period}") if period else ("in later rows", "")
    problem = (
        f"the state jumps as at a reset, here and {when}, but no episode ends before it. If these are resets, mark the "
        f"row before each as a timeout{'' if has_ids else flag}. If they are part of the process, set --literal."
    )
    refuse(parser, records["row"][at[jumps] + 1].min(), problem)


def _periodic(size: np.ndarray, position: np.ndarray, piece: np.ndarray, *, repeated: bool) -> tuple[int, np.ndarray]:
    """The time limit at whose multiples the large moves come, or 0, and those moves."""
    large = size > 2 * np.quantile(size, 0.8)
    at = np.flatnonzero(large)
    spans = position[at] - np.where(np.diff(piece[at], prepend=-1) == 0, np.roll(position[at], 1), 0)
    counts = np.bincount(spans, minlength=5)
    counts[:4] = 0
    # Other large moves may split the spans, so the positions that recur, and round limits, are tried too.
    early = np.argsort(-np.bincount(position[at], minlength=1), kind="stable")[:3]
    common = np.argsort(-counts, kind="stable")[:3]
    for period in sorted({*common.tolist(), *early.tolist(), 50, 100, 200, 250, 300, 400, 500, 1000} - {0, 1, 2, 3}):
        due = position % period == 0
        hits, otherwise = np.flatnonzero(due & large), large[~due].mean()
        if len(hits) < max(3, 0.5 * due.sum(), 5 * otherwise * due.sum()):
            continue
        # Where ids mark episodes, one change at a fixed time may be a phase of the protocol.
        if repeated and len(np.unique(piece[hits])) == len(hits):
            continue
        if (np.e * otherwise * due.sum() / len(hits)) ** len(hits) < 1e-8:
            return period, hits
    return 0, at[:0]


def _returns(state: np.ndarray) -> tuple[int, np.ndarray]:
    """The time limit at whose multiples one run is always back in its first state, or 0, and the moves there."""
    is_start = (state == state[0]).all(1)
    longest = int(len(state) * -np.log(is_start.mean()) / (2 * SURPRISE))
    period = next((period for period in range(4, min(longest, len(state) // 4)) if is_start[::period].all()), 0)
    return period, np.arange(period, len(state), period or 1) - 1


def _return_to(starts: np.ndarray, leaving: np.ndarray, landing: np.ndarray) -> bool:
    """Whether jumps land among the starts, and come from elsewhere, unlike those between two regimes of a process."""
    center, spread = landing.mean(0), landing.std(0)
    among_starts = (np.abs(center - starts.mean(0)) <= 4 * spread + 1e-6).all()
    return bool(among_starts and ((leaving - center) ** 2).mean(0).sum() > 9 * (spread**2).sum())


def _foretold(before: np.ndarray, jumps: np.ndarray) -> bool:
    """Whether the state and action say when a jump comes, as a clock at midnight or an order to replace a part does."""
    low, high = before[jumps].min(0), before[jumps].max(0)
    inside = (before >= low - 1e-6) & (before <= high + 1e-6)
    alike = min(inside.sum(0).min(), inside[:, high - low <= 1e-6].all(1).sum())
    return bool(alike <= 2 * len(jumps))
