"""Turns the layouts that ``LogOptions`` can name into one row for each decision."""

from collections.abc import Iterable, Iterator

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import hash_rows
from mixedac_pl.logs.checks.evidence import Reread
from mixedac_pl.logs.parsing.cells import is_missing, read_ends
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.table import Batch, listing

FILLERS = (0, -1, -9, -99, -100, -999, -9999)


def without_reset_rows(batches: Iterable[Batch], roles: Roles) -> Iterator[Batch]:
    """Drop the row that a vector environment spends on the reset after each flag."""
    carried = False
    for batch in batches:
        batch.require_flat(roles.used)
        ends = np.any(read_ends(batch, roles.single), 0) & ~np.isin(batch.rows, batch.table.breaks)
        is_reset = np.r_[carried, ends[:-1]] & ~is_missing(batch.cells[roles.action[0]])
        carried = ends[-1]
        if not is_reset.all():
            yield batch.take(np.flatnonzero(~is_reset))


def links(records: np.ndarray) -> np.ndarray:
    """Whether each of some sorted records is followed by one of its own episode."""
    return np.r_[(np.diff(records["unit"]) == 0) & (np.diff(records["episode"]) == 0), False]


def count_around(marked: np.ndarray, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many marked rows of its episode come before each row, and how many after it."""
    episode, total = np.r_[0, (~linked[:-1]).cumsum()], marked.cumsum()
    at_ends = np.r_[0, total[~linked]]
    return total - marked - at_ends[episode], at_ends[episode + 1] - total


def is_filler(records: np.ndarray) -> np.ndarray:
    """Whether a row has one number, such as 0 or -1, in all of its state, and that or 0 as its reward."""
    state, reward = np.nan_to_num(records["state"]), np.nan_to_num(records["reward"][:, 0])
    even = (state == state[:, :1]).all(1) & np.isin(state[:, 0], FILLERS)
    return even & ((reward == 0) | (reward == state[:, 0]))


def padding_marks(records: np.ndarray, linked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that copy the one before, those of the filler that is copied most, and those after a flag."""
    key = hash_rows(np.c_[records["state"], records["action"], records["reward"]])
    copies = np.roll(linked, 1) & (key == np.roll(key, 1))
    keys, counts = np.unique(key[copies][is_filler(records[copies])], return_counts=True)
    flagged = records["terminal"] | records["timeout"]
    closes = records["closing"] & np.roll(flagged, 1) & ~copies & ~np.isnan(records["state"]).all(1)
    late = (count_around(flagged, linked)[0] > 0) & ~closes
    return copies, np.isin(key, keys[counts == counts.max(initial=0)]), late


def at_edges(records: np.ndarray, copies: np.ndarray, filler: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """The runs of fillers or copies that end episodes, or else those of fillers that begin them."""
    leading = filler & (count_around(~filler, linked)[0] == 0)
    trailing = (filler | copies) & (count_around(~(filler | copies), linked)[1] == 0)
    # A start that the logger only leaves with another action looks the same, but is also met with that action.
    state = hash_rows(records["state"])
    return leading if leading.sum() > trailing.sum() and not np.isin(state[~filler], state[filler]).any() else trailing


def mended(records: np.ndarray, parser: Parser, *, is_first: bool) -> np.ndarray:
    """Apply ``padding``, ``lagged``, ``closing_rows`` and ``final_reward`` to the sorted records of whole episodes."""
    options, written = parser.options, records["action"][:, 0].copy()
    if options.padding:
        records = _unpadded(records)
    if options.lagged or options.closing_rows:
        _close(records, parser)
    if options.final_reward:
        _pay_last(records, parser)
    if is_first and "weight" in parser.roles.single:
        parser.mean_weight = float(f"{records['weight'][~records['closing']].mean():.9g}")
    if parser.discrete and is_first and not options.actions:
        before, after = (parser.actions.places(codes) for codes in (written, records["action"][:, 0]))
        labels = parser.actions.labels
        if fillers := [label for at, label in enumerate(labels) if at in before and at not in after]:
            actions = [label for label in labels if label not in fillers]
            raise Reread(f"The action {listing(fillers)} is only a filler.", {"actions": actions})
    return records


def _unpadded(records: np.ndarray) -> np.ndarray:
    linked = links(records)
    copies, filler, late = padding_marks(records, linked)
    padding = at_edges(records, copies & ~late.any(), filler, linked)
    if late.any():
        # The flags tell the ends. Where an episode has none, a filler is known only if no decision looks like it.
        flagged = records["terminal"] | records["timeout"]
        unflagged = ~flagged & (count_around(flagged, linked)[1] == 0)
        return records[~(late | (padding & unflagged & ~(filler & ~padding & ~late).any()))]
    records["terminal"] |= (count_around(records["terminal"], linked)[1] > 0) & np.roll(padding, -1)
    return records[~padding]


def _close(records: np.ndarray, parser: Parser) -> None:
    """Move what is lagged up by a row, and empty the last rows."""
    lagged, last = parser.options.lagged, ~links(records)
    policies = [*parser.behavior.cells, *parser.target.cells]
    if lagged:
        last[:-1] |= (np.diff(records["step"]) > 1) & bool(parser.steps and parser.steps.counts)
        # A target's own choice is that for the state in its row.
        choice = ["action", *(name for name in policies if name.endswith("prob") or name == "behavior_each")]
        for name in {"reward": ["reward"], "action": choice, "both": ["reward", *choice]}[lagged]:
            records[name] = np.roll(records[name], -1, 0)
    records["closing"] = last if lagged else last | records["closing"]
    for name in ("action", "reward", *policies):
        records[name][last] = np.nan


def _pay_last(records: np.ndarray, parser: Parser) -> None:
    """Give each episode's one outcome to its last decision, which then ends it."""
    linked, reward = links(records), records["reward"]
    last = np.flatnonzero(~linked)
    closes = np.isnan(records["action"][last]).all(1) & linked[last - 1]
    final = last - closes
    outcome = np.where(np.isnan(reward[last]), reward[final], reward[last])
    other = (np.nan_to_num(reward) != 0) & (reward != np.repeat(outcome, np.diff(last, prepend=-1), 0))
    problem = f"{listing(parser.roles.rewards)} is neither blank nor what the episode's last row has."
    parser.table.refuse(records["row"], other.any(1), f"{problem} If each step has its own, leave out --final-reward.")
    # Without an outcome, only the flags tell an episode that was cut off from one whose outcome is missing.
    cut = records["timeout"][last] | records["timeout"][final] | ("terminal" in parser.roles.single)
    ended = ~np.isnan(outcome).all(1) | records["terminal"][last] | records["terminal"][final] | ~cut
    records["closing"][last[closes]] = True
    reward[:] = np.where(records["closing"], np.nan, 0)[:, None]
    reward[final[ended]] = outcome[ended]
    records["terminal"][final[ended]] = True
