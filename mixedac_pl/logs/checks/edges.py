"""Whether the sorted rows of an episode are its decisions, in their order.

Each step follows from the one before, the logger chooses at every one, and the process pays for every one. A recorder
that pads, closes, shifts or reverses its rows breaks one of these at the edges of all episodes.
"""

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.assembly.mending import FILLERS, at_edges, count_around, is_filler, links, padding_marks
from mixedac_pl.logs.checks.evidence import (
    REGRESSED_COLUMNS,
    REGRESSED_ROWS,
    ROWS,
    SURPRISE,
    Reread,
    adds_to,
    interactions,
    refuse,
    standardized,
)
from mixedac_pl.logs.limits import MIN_GROUPS
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.steps import LAST

_MANY_GAPS = 0.2


def check_edges(records: np.ndarray, parser: Parser, *, immediate: bool) -> None:
    """Test the sorted records of whole episodes for each layout that the options leave open."""
    options, linked = parser.options, links(records)
    if not linked.any():
        return
    if parser.steps and parser.steps.counts and not (options.step_type or options.stride):
        _check_stride(records, linked, parser, immediate)
    if options.padding is None:
        _check_padding(records, linked, parser)
    if options.final_reward is None and not immediate:
        _check_outcome(records, linked, parser)
    if options.lagged or options.final_reward or parser.roles.next_state:
        return
    if not options.literal:
        _check_first_rows(records, linked, parser)
    if options.closing_rows is None:
        _check_last_rows(records, linked, parser)


def check_direction(records: np.ndarray, parser: Parser) -> None:
    """Test whether the newest row comes first, by the next states or else by the flags."""
    if parser.options.reverse or parser.single_decisions:
        return
    linked = links(records)
    if parser.roles.next_state:
        state, following = hash_rows(records["state"]), hash_rows(records["next_state"])
        forward, backward = following[:-1] == state[1:], following[1:] == state[:-1]
        if (backward & ~forward).sum() > 3 * (forward & ~backward).sum() + 4 * MIN_GROUPS:
            raise Reread("The next states show that the newest row comes first.", {"reverse": True})
    flagged, first = records["terminal"] | records["timeout"], linked & ~np.roll(linked, 1)
    inner = flagged & np.roll(linked, 1) & ~np.roll(records["closing"], 1)
    is_reversed = (flagged & first).sum() >= max(MIN_GROUPS, 0.2 * first.sum()) and not inner.any()
    if "episode" not in parser.roles.single:
        # The flags then cut one row late, and only the table's first row is left alone.
        alone, is_open = ~linked & ~np.roll(linked, 1), not flagged[-1] or len(records) > ROWS / 2
        is_reversed = flagged[0] and alone.sum() == 1 and first.sum() >= 4 * MIN_GROUPS and is_open
    if is_reversed and not parser.options.literal:
        problem = (
            "this flag is on an episode's first row, as the others seem to be. If the newest row comes first, set "
            "--reverse. If the flag marks starts, leave it out with --ignore. If it marks ends, set --literal."
        )
        refuse(parser, records["row"][flagged].min(), problem)


def _check_stride(records: np.ndarray, linked: np.ndarray, parser: Parser, immediate: bool) -> None:
    at = np.flatnonzero(linked & (np.roll(records["step"], -1) != LAST))
    strides, column = records["step"][at + 1] - records["step"][at], parser.roles.single["step"]
    if (strides > 1).sum() <= _MANY_GAPS * len(strides):
        return
    if (stride := int(np.gcd.reduce(strides))) > 1 and (strides > stride).mean() <= _MANY_GAPS:
        raise Reread(f"{column} counts in strides of {stride:,}.", {"stride": stride})
    remedy = "If these are times, set --step-type time. If steps were lost, and cut the episode, set --step-type count."
    if not immediate:
        refuse(parser, records["row"][at[strides > 1]].min(), f"{column} skips numbers here, and often. {remedy}")


def _check_padding(records: np.ndarray, linked: np.ndarray, parser: Parser) -> None:
    copies, filler, late = padding_marks(records, linked)
    opens = late & ~np.roll(late, 1)
    idle = copies | is_filler(records) | (opens & (records["reward"][:, 0] == 0))
    if opens.sum() >= MIN_GROUPS and idle[late].all():
        raise Reread("The rows after an episode's flag are padding, and are left out.", {"padding": True})
    padding = at_edges(records, copies, filler, linked)
    if not (repeats := padding & copies).any() or padding.all():
        return
    state, action = hash_rows(records["state"]), hash_rows(records["action"])
    # Each episode may end on a run by luck, but only where the action changes in a state that stays, and rows repeat
    # in the middle of episodes too.
    stays = np.roll(linked, 1) & (state == np.roll(state, 1)) & ~records["closing"]
    again = stays & (action == np.roll(action, 1))
    is_usual = (stays & ~again).any() and ((again & ~padding).sum() < 10 or (copies & ~padding).any())
    lucky = (~linked).sum() * is_usual
    # An absorbing state is one of a few, where a last row that was copied forward differs from episode to episode.
    runs = repeats & ~np.roll(repeats, 1)
    kinds = len(np.unique(state[runs] + hash_rows(records["reward"][runs])))
    copied = kinds > max(0.8 * runs.sum(), 10) and not is_usual
    chance = np.where(filler | copied, _share(action, action[~padding]), 1)
    if len(set(action[arrivals := np.isin(state, state[filler]) & ~stays])) > 1:
        chance[filler] = _share(action[filler], action[arrivals])
    if (stated := _stated(records, parser)) is not None:
        chance = np.where(filler & (stated % 1 == 0), chance, stated)  # A filler's own chance may be one too.
    if -np.log(chance[repeats].clip(0.01)).sum() > SURPRISE + lucky + 6 * lucky**0.5:
        problem = (
            f"one state, action and reward repeat up to the edge of the episode, here and in {repeats.sum():,} more "
            "rows. If they are padding, set --padding, and mark the episodes that end in a terminal column. If they "
            "are decisions, set --no-padding."
        )
        refuse(parser, records["row"][padding].min(), problem)


def _check_outcome(records: np.ndarray, linked: np.ndarray, parser: Parser) -> None:
    kept = np.flatnonzero(~records["closing"])
    records, reward = records[kept], records["reward"][kept, 0]
    at = np.flatnonzero(links(records)[: len(kept)])
    rest = np.delete(reward, at)
    if len(at) < MIN_GROUPS or np.isnan(rest).all():
        return
    remedy = "If it is one outcome of the episode, set --final-reward. If each step has one, set --no-final-reward."
    name, row = parser.roles.rewards[0], records["row"][at].min()
    if np.isnan(reward[at]).all():
        refuse(parser, row, f"{name} is empty before the last row of every episode. {remedy}")
    key = hash_rows(reward[:, None])
    if (key[at] != key[at + 1]).any() or -np.log(_share(key[at], key)).sum() < SURPRISE:
        return
    # A reward may well stay the same where a lasting trait or one action decides it.
    causes = np.c_[records["state"], records["action"]]
    for cause in (hash_rows(causes), *(hash_rows(column[:, None]) for column in causes.T[:50])):
        levels = len(np.unique(cause))
        if levels <= len(rest) / 2 and len(np.unique(cause + 3 * key)) == levels:
            return
    refuse(parser, row, f"{name} is the same on every row of an episode, and would count once for each. {remedy}")


def _check_first_rows(records: np.ndarray, linked: np.ndarray, parser: Parser) -> None:
    first = np.flatnonzero(~np.roll(linked, 1))
    second = first[linked[first]] + 1
    action, reward = (_surprise(records, first, second, field, parser) > SURPRISE for field in ("action", "reward"))
    # A fixed plan has one action at the second step too.
    action &= bool(np.ptp(hash_rows(records["action"][second])) or records["closing"][first].all())
    # Without ids, an empty first row passes for the closing row of the episode before it.
    empty = records["closing"][0] and not linked[0] and "episode" not in parser.roles.single
    if action and np.isnan(records["action"][first]).all() and not np.isnan(records["reward"][first]).any():
        lagged = "action"
    elif (action and _is_fixed(records, first, "reward", parser)) or empty:
        lagged = "both"
    elif (action or reward) and _fits_neighbor(records, linked, parser, 1 if action else -1):
        lagged = "action" if action else "reward"
    else:
        return
    names = "action and reward" if lagged == "both" else lagged
    problem = (
        f"every episode's first row has a filler for its {names}, which may be stored one row late, with the state "
        f"that it led to. If so, set --lagged {lagged}. If these rows are decisions, set --literal."
    )
    refuse(parser, records["row"][0 if empty else first].min(), problem)


def _check_last_rows(records: np.ndarray, linked: np.ndarray, parser: Parser) -> None:
    is_last = ~linked & np.roll(linked, 1) & ~records["closing"]
    last, cut = np.flatnonzero(is_last), np.flatnonzero(is_last & ~records["terminal"])
    if _is_fixed(records, last, "reward", parser) and _surprise(records, last, last - 1, "action", parser) > SURPRISE:
        state, action = hash_rows(records["state"]), hash_rows(records["action"])
        met = np.isin(state[last], state[linked])
        # An action may be what ends an episode: in some states, or as the only alternative to going on.
        is_own = not np.isin((state + action)[last], (state + action)[linked]).any()
        if not len(cut) and ((met.any() and is_own) or len(set(action[linked])) == 1 or _is_due(records, last, parser)):
            return
        is_goal = not met.any() and len(np.unique(state[last])) <= len(last) / 5
        # A state that is a filler too is no last state.
        is_proved = is_goal or len(cut) >= MIN_GROUPS or parser.roles.layout == "RLDS"
        if is_proved and not (len(cut) and is_filler(records[cut]).all()):
            reason = "Each episode's last row holds only a state: its action and reward are fillers."
            raise Reread(reason, {"closing_rows": True})
    elif _surprise(records, cut, cut - 1, "reward", parser) < max(SURPRISE, len(cut)):
        return
    problem = (
        f"{parser.roles.rewards[0]} has the same filler on this last row of an episode and on the others. If they hold "
        "only the final state, set --closing-rows. If they are padding, remove them. If they are decisions, set "
        "--no-closing-rows."
    )
    refuse(parser, records["row"][last].min(), problem)


def _is_due(records: np.ndarray, rows: np.ndarray, parser: Parser) -> bool:
    """Whether the stated chances of these rows' action fit better with the rows than without them."""
    if (stated := _stated(records, parser)) is None or not (stated[rows] % 1).all():
        return False
    surplus = (records["action"][:, 0] == records["action"][rows[0], 0]) / stated.clip(0.01) - 1
    return abs(surplus.sum()) < abs(np.delete(surplus, rows).sum())


def _share(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """How often each of the values occurs among others, from 0.01 up."""
    among = np.sort(among)
    counts = among.searchsorted(values, "right") - among.searchsorted(values)
    return np.maximum(counts / max(len(among), 1), 0.01)


def _is_fixed(records: np.ndarray, rows: np.ndarray, field: str, parser: Parser) -> bool:
    """Whether the action or the reward of all these rows is one and the same filler."""
    values = records[field][rows]
    if not len(rows) or np.ptp(hash_rows(values)):
        return False
    if field == "action" and parser.discrete and not np.isnan(values[0, 0]):
        place = int(parser.actions.places(values[0])[0])
        is_usual = place == 0 and (records["action"] == values[0]).sum() > len(rows)
        return is_usual or parser.actions.labels[place] in map(str, FILLERS)
    return bool(np.isin(np.nan_to_num(values[0]), FILLERS if field == "action" else 0).all())


def _surprise(records: np.ndarray, rows: np.ndarray, beside: np.ndarray, field: str, parser: Parser) -> float:
    """How unlikely one filler in all these rows is: by the other rows in their states, or else by those ``beside``."""
    if not _is_fixed(records, rows, field, parser):
        return 0.0
    state, values = hash_rows(records["state"]), hash_rows(records[field])
    peers = np.setdiff1d(np.flatnonzero(np.isin(state, state[rows])), rows)
    chance = _share(values[rows], values[peers if len(peers) >= 10 else beside])
    if field == "action" and len(np.unique(state + values)) == len(np.unique(state)) <= len(state) / 2:
        return 0.0  # The state decides every action.
    if field == "action" and (stated := _stated(records[rows], parser)) is not None and (stated < 1).all():
        chance = np.maximum(chance, stated)
    return float(-np.log(chance).sum())


def _stated(records: np.ndarray, parser: Parser) -> np.ndarray | None:
    """The chance of each row's action, where one column holds it."""
    if parser.discrete and parser.behavior.columns.prob:
        return np.nan_to_num(records["behavior_prob"])
    return (
        np.nan_to_num(np.exp(records["behavior_logprob"]))
        if parser.discrete and parser.behavior.columns.logprob
        else None
    )


def _fits_neighbor(records: np.ndarray, linked: np.ndarray, parser: Parser, shift: int) -> bool:
    """Whether the decision before (-1), or the next row's action (1), explains the reward better than its own does."""
    inner = linked & np.roll(linked, 1) & (count_around(~records["closing"], linked)[1] > 0)
    at = np.flatnonzero(inner & ~np.isnan(records["reward"][:, 0]))[:REGRESSED_ROWS]
    state = np.c_[np.ones(len(records)), standardized(records, parser)[0][:, :REGRESSED_COLUMNS]]
    action = np.nan_to_num(records["action"])
    action = action == np.arange(1, REGRESSED_COLUMNS) if parser.discrete else action[:, :REGRESSED_COLUMNS]
    reward, known = records["reward"][at, 0], np.c_[state[at], state[at + min(shift, 0)]]
    own, other = interactions(state[at], action[at]), interactions(state[at + min(shift, 0)], action[at + shift])
    return adds_to(reward, np.c_[known, own], other) and not adds_to(reward, np.c_[known, other], own)
