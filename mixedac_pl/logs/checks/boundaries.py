"""Signs that episodes do not end where the log says: resets with no flag, a flag that stays on, rows of padding.

None can be proved from a log, so each is a warning, and asks for a pattern that a process would hardly make itself.
"""

from typing import NamedTuple

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.parsing.records import Parser

ROWS = 50_000  # Enough to show a habit of the whole log.
_FILLERS = (0, -1, -9, -99, -999, -9999)


class Finding(NamedTuple):
    """A warning, with the first row that shows its cause."""

    row: int
    code: str
    message: str
    remedy: str


def _scaled(records: np.ndarray, parser: Parser) -> tuple[np.ndarray, np.ndarray]:
    """The state columns that vary, in standard deviations, and which of them hold the codes of labels."""
    state = np.where(np.isnan(records["state"]), 0, records["state"])
    labelled, spread = np.isin(np.arange(state.shape[1]), list(parser.categories)), state.std(0)
    varies = state.max(0) > state.min(0)
    return state[:, varies] / np.where(labelled, 1, np.maximum(spread, 1e-300))[varies], labelled[varies]


def _apart(one: np.ndarray, other: np.ndarray, labelled: np.ndarray) -> np.ndarray:
    """How far states lie apart, column by column."""
    gaps = np.abs(one - other)
    gaps[..., labelled] = gaps[..., labelled] > 0
    return gaps


def _is_filler(records: np.ndarray) -> np.ndarray:
    state, reward = records["state"], records["reward"][:, 0]
    even = (state == state[:, :1]).all(1) & np.isin(state[:, 0], _FILLERS)
    return even & ((reward == 0) | (reward == state[:, 0]))


def stuck_terminal(records: np.ndarray, parser: Parser) -> Finding | None:
    """In rows without ids, in the table's order: terminal rows that only go on from the one before them.

    A true episode of one step looks the same, but has nothing to do with the episode that came before it.
    """
    records = records[~records["closing"]][:ROWS]
    terminal, timeout, step = records["terminal"], records["timeout"], records["step"]
    follows = np.r_[False, terminal[1:] & terminal[:-1] & ~timeout[:-1]]
    ends = np.flatnonzero(terminal & np.r_[False, ~(terminal | timeout)[:-1]])
    after = np.flatnonzero(follows)
    first = np.intersect1d(after, ends + 1)
    if not len(first):
        return None
    starts = np.flatnonzero(~terminal & np.r_[True, (terminal | timeout)[:-1]])
    last = after[~np.r_[follows[1:], False][after]]
    counts = parser.steps is not None and parser.steps.counts and (np.diff(step) < 0).any()
    stuck = (len(last) > 1 and timeout[last].mean() > 0.5) or (counts and (step[first] == step[first - 1] + 1).all())
    if not stuck and len(first) >= 5:
        state, labelled = _scaled(records, parser)
        some = first[:200]

        def distance(others: np.ndarray) -> np.ndarray:
            return _apart(state[some], state[others], labelled).sum(1)

        to_start = np.min([distance(np.array([start])) for start in starts[:50]], 0)
        to_end = distance(some - 1)
        lingers = len(some) >= 10 and to_end.mean() < 0.2 * distance(np.roll(some, 1) - 1).mean()
        filler = _is_filler(records[some]) & (records["action"][some] == records["action"][some[0]]).all(1)
        unlike_starts = ((to_end < to_start) | (filler & (to_start > 0))).mean() > 0.8
        # Episodes of one step come by chance: not after every episode, nor to fill each up to the same length.
        sizes = np.diff(starts)
        planned = len(first) > 0.9 * len(ends) or (len(sizes) > 3 and (sizes == np.median(sizes)).mean() > 0.9)
        stuck = lingers or (unlike_starts and (planned or (len(some) >= 10 and filler.all())))
    if not stuck:
        return None
    column = parser.roles.single["terminal"]
    return Finding(
        int(records["row"][first[0]]),
        "terminal_stays_on",
        f"{column} stays on after an episode's end, here and in later rows. Each such row is read as an episode of one "
        "step, and its state as a start.",
        "Keep each episode only up to its first terminal row. If the process does go on after it, leave out "
        f"{column} with --ignore and mark the ends with --timeout.",
    )


def padding(
    records: np.ndarray, parser: Parser, linked: np.ndarray, behavior: np.ndarray | None, target: np.ndarray | None
) -> Finding | None:
    """Copies of one row at the end or the beginning of episodes. ``linked`` says that a row's episode goes on.

    A true absorbing state differs in that the logger goes on choosing in it, or says that it has no choice.
    """
    action, reward = records["action"], records["reward"][:, 0]
    at = np.flatnonzero(linked[:-1] & (reward[1:] == reward[:-1]) & (action[1:] == action[:-1]).all(1))
    at = at[records["state"][at, 0] == records["state"][at + 1, 0]]
    at = at[(records["state"][at] == records["state"][at + 1]).all(1)]
    begin, end = at[np.diff(at, prepend=-2) > 1], at[np.diff(at, append=len(records) + 1) > 1] + 1
    at_end = ~linked[end] | records["closing"][np.minimum(end + 1, len(records) - 1)]
    edge = at_end | (~linked[begin - 1] & _is_filler(records[begin]))
    begin, end, at_end = begin[edge], end[edge], at_end[edge]
    if not len(begin):
        return None
    repeats, filler = end - begin, _is_filler(records[begin])
    states, actions = hash_rows(records["state"]), hash_rows(action)
    acting = ~records["closing"]
    # Whether each run's state is ever met with another action.
    kinds, kind = np.unique(states[begin], return_inverse=True)
    place = np.searchsorted(kinds, states).clip(max=len(kinds) - 1)
    usual = np.zeros(len(kinds), actions.dtype)
    usual[kind] = actions[begin]
    frozen = ~np.isin(kind, place[acting & (kinds[place] == states) & (actions != usual[place])])

    chance = np.zeros(len(begin)) if behavior is None or not parser.discrete else behavior[end]
    unlikely = -chance * repeats > 18 + np.log(len(records))
    # A last row that was copied forward differs from episode to episode, where an absorbing state is one of a few.
    copied = (reward[begin] != 0) & (len(kinds) > 0.8 * len(begin)) & (behavior is None or not parser.discrete)
    harmless = np.zeros(len(begin), bool) if target is None or behavior is None else target[end] == behavior[end]
    suspect = frozen & (filler | copied) & ~(harmless & (chance == 0) & (reward[begin] == 0) & at_end)
    elsewhere = actions[acting & (kinds[place] != states)]
    if suspect.sum() >= 3 and len(elsewhere):
        share = np.isin(elsewhere, actions[begin[suspect][:1]]).mean()
        unlikely |= suspect & (repeats[suspect].sum() * -np.log(max(share, 0.01)) > 18)
    if not unlikely.any():
        return None
    return Finding(
        int(records["row"][begin[unlikely]].min()),
        "padding_rows",
        f"the same state, action and reward repeat to the edge of the episode, here and in "
        f"{int(repeats[unlikely].sum()):,} more rows. That looks like padding, which is read as real decisions.",
        "Remove the rows that only fill episodes to one length, and mark each last real step as terminal or timeout.",
    )


def unflagged_resets(records: np.ndarray, parser: Parser, joined: np.ndarray) -> Finding | None:
    """Jumps of the state that neither the state nor the action explains. ``joined`` marks the steps to a next row."""
    records, joined = records[:ROWS], joined[:ROWS].copy()
    joined[-1] = False
    at = np.flatnonzero(joined)
    if len(at) < 20:
        return None
    begin = np.flatnonzero(~np.r_[False, joined[:-1]])
    piece = np.searchsorted(begin, at, side="right") - 1
    position = at + 1 - begin[piece]
    state, labelled = _scaled(records, parser)
    moves = _apart(state[1:], state[:-1], labelled)[at]
    # A counter only ever goes up, and a calendar stands still but on every so many steps. Neither shows a reset.
    is_calendar = np.gcd.reduce((moves > 0) * position[:, None]) > 1
    moves[:, is_calendar | (state[at + 1] >= state[at]).all(0)] = 0
    has_ids, size = "episode" in parser.roles.single, np.linalg.norm(moves, axis=1)
    period, jumps = _periodic(size, position, piece, repeated=has_ids)
    if not period and not has_ids:
        # With no time limit, only a smooth process shows its resets: several columns leap at once, back to the starts.
        large = np.flatnonzero(size > 6 * np.quantile(size, 0.9))
        leaps = (moves[large] > 5 * np.quantile(moves, 0.9, axis=0)).sum(1) if len(large) else large
        jumps = large[(leaps >= max(2, moves.shape[1] / 3)) & ~np.isin(large + 1, large) & ~np.isin(large - 1, large)]
        if len(jumps) < 3 or not _return_to(state[begin], state[at[jumps]], state[at[jumps] + 1]):
            return None
    if not len(jumps) or _foretold(np.c_[state[at], records["action"][at]], jumps):
        return None
    return Finding(
        int(records["row"][at[jumps] + 1].min()),
        "unflagged_resets",
        f"the state jumps as at a reset, here and {f'every {period:,} steps' if period else 'in later rows'}, but no "
        "episode ends before it. The jumps are read as part of the process.",
        "If these are resets, mark the row before each as terminal or timeout, or give each episode its own id.",
    )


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
