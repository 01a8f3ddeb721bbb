"""From the sorted records of whole episodes to unbroken pieces, with every check that looks at the next row."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import FINGERPRINT, fingerprint
from mixedac_pl.logs.assembly.layout import PIECE, Ending
from mixedac_pl.logs.assembly.mending import links
from mixedac_pl.logs.checks.resets import check_resets
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.steps import LAST
from mixedac_pl.logs.table import listing

_SAME_STATE = 1e-5  # Relative. One of the two copies may have passed through float32.


@dataclass
class Survey:
    """What some whole units hold.

    Attributes:
        pieces: Of ``PIECE``, in the order of their steps.
        units: Of ``FINGERPRINT``, in the order of their numbers.
        counts: Of rows and events, for the summary.
        jump: The first row whose next state is not the state of the row after it, or -1.
        unrecorded: How many steps have no value, for each reward column.
    """

    pieces: np.ndarray = field(default_factory=lambda: np.zeros(0, PIECE))
    units: np.ndarray = field(default_factory=lambda: np.zeros(0, FINGERPRINT))
    counts: Counter[str] = field(default_factory=Counter)
    jump: int = -1
    unrecorded: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))

    @staticmethod
    def join(parts: list["Survey"]) -> "Survey":
        """Put the surveys of different units together, and empty them."""
        if len(parts) == 1:
            return parts[0]
        joined = Survey(_moved(parts, "pieces"), _moved(parts, "units"))
        joined.jump = min((part.jump for part in parts if part.jump >= 0), default=-1)
        joined.counts = sum((part.counts for part in parts), joined.counts)
        joined.unrecorded = sum((part.unrecorded for part in parts), joined.unrecorded)
        return joined


def _moved(parts: list[Survey], name: str) -> np.ndarray:
    """Concatenate a field, freeing each part as it is copied. Millions of short episodes must not be held twice."""
    joined, at = np.empty(sum(len(getattr(part, name)) for part in parts), getattr(parts[0], name).dtype), 0
    for part in parts:
        own = getattr(part, name)
        # As plain bytes, which NumPy copies many times faster than fields.
        joined[at : at + len(own)].view(np.uint8)[:] = own.view(np.uint8)
        at += len(own)
        setattr(part, name, own[:0].copy())
    return joined


def _next(values: np.ndarray) -> np.ndarray:
    return np.roll(values, -1, 0)


def _previous(values: np.ndarray) -> np.ndarray:
    return np.roll(values, 1, 0)


def survey(records: np.ndarray, parser: Parser, *, immediate: bool, is_first: bool) -> Survey:
    """Check records that are sorted by unit, episode and step, and cut them into pieces.

    For an ``immediate`` question the reward is all of a step's outcome, so what follows it need not be known.
    The costlier checks of a log's habits look only at the part that ``is_first``.
    """
    row, step, unit, episode, terminal, timeout, closing = (
        records[name].copy() for name in ("row", "step", "unit", "episode", "terminal", "timeout", "closing")
    )
    # Each of these masks speaks of a row and the one after it.
    linked = links(records)
    counted = parser.steps is not None and parser.steps.counts
    gap = linked & (_next(step) - step > 1) & (_next(step) != LAST) & counted
    terminal = ~closing if parser.single_decisions else terminal
    terminal |= closing & _previous(terminal & linked)
    timeout |= closing & _previous(timeout & linked)
    _check_filled(parser, records, ~closing)
    _check_order(parser, records, linked, terminal, gap | timeout)
    if (weight := parser.weights(records)) is not None and not immediate:
        changes = linked & ~closing & ~_next(closing) & ~np.isclose(weight, _next(weight), rtol=_SAME_STATE, atol=0)
        problem = f"{parser.roles.single['weight']} changes within an episode."
        parser.table.refuse(_next(row), changes, f"{problem} Give all rows of an episode the weight of that episode.")
    has_next = ~np.isnan(records["next_state"]).all(1) if parser.roles.next_state else np.zeros(len(row), bool)
    joined = linked & ~gap & ~closing & (~timeout | _next(closing))
    jump = _jumps(records, parser, joined & has_next)
    joined &= ~jump

    last = np.flatnonzero(~joined)
    begin = np.r_[0, last[:-1] + 1]
    unknown, unused = ~(closing | terminal | has_next)[last], closing[last]
    pieces = np.zeros(len(last), PIECE)
    pieces["begin"], pieces["length"] = begin, last - begin + 1 - unused
    pieces["unit"], pieces["episode"] = unit[begin], episode[begin]
    stops = (terminal[last] | (unknown & immediate)) & (pieces["length"] > 0)
    endings = [Ending.NOWHERE, Ending.NEXT_ROW, Ending.CENSORED]
    pieces["ending"] = np.select([stops, unused, unknown], endings, Ending.NEXT_STATE)

    opens = ~_previous(linked)
    openings, own = np.flatnonzero(opens), (opens.cumsum() - 1)[begin]
    clock = step if counted else np.arange(len(row))
    pieces["first_step"] = np.where(clock[begin] == LAST, begin - openings[own], clock[begin] - clock[openings[own]])
    if "offset" in parser.roles.single:
        pieces["first_step"] += records["offset"][openings[own]].astype(np.int64)
    pieces["first_row"] = np.minimum.reduceat(row, openings)[own]

    is_step = np.ones(len(row), bool)
    is_step[last[unused]] = False
    needed = is_step.copy()
    needed[last[pieces["ending"] == Ending.NEXT_ROW]] = not parser.single_decisions
    if not parser.options.impute:
        remedy = "Fill it in, or set --impute to replace missing states with their column's mean and mark them."
        _require(parser, row, records["state"], parser.roles.state, needed, remedy)
        if len(at := last[pieces["ending"] == Ending.NEXT_STATE]):
            _require(parser, row[at], records["next_state"][at], parser.roles.next_state, is_step[at], remedy)

    behavior, target = (policy.logprob(records, parser.actions) for policy in (parser.behavior, parser.target))
    events = {"gaps": gap, "jumps": jump, "resumed": linked & ~gap & timeout & (closing | ~_next(closing))}
    units, *keys = fingerprint(records, pieces, is_step, parser, behavior=behavior, target=target)
    pieces["hash"], pieces["reward"] = keys
    result = Survey(
        pieces.compress((pieces["length"] > 0) | ((pieces["first_step"] == 0) & (not parser.single_decisions))),
        units,
        Counter({name: int(happens.sum()) for name, happens in events.items()}),
        int(row[jump].min()) if jump.any() else -1,
    )
    ended = int((terminal & ~linked).sum())
    result.counts.update(rows=len(row), episodes=len(openings), terminal=ended, censored=int((unknown & ~stops).sum()))
    result.unrecorded = np.isnan(records["reward"][is_step]).sum(0)
    if is_first and not immediate and not parser.options.literal:
        check_resets(records, parser, joined)
    return result


def _check_order(parser: Parser, records: np.ndarray, linked: np.ndarray, end: np.ndarray, paused: np.ndarray) -> None:
    row, step, closing = records["row"], records["step"], records["closing"]
    table, roles = parser.table, parser.roles
    ids = "Give each episode its own id" if "episode" in roles.single else "Name the episodes with --episode COLUMN"

    def place(at: int) -> str:
        return table.where(int(row[at])).removeprefix(f"{table.name}, ")

    def repeated(at: int) -> str:
        problem = f"{roles.single['step']} is repeated: {place(at)} has the same step of the same episode."
        return f"{problem} {ids}, or remove the repeated row."

    def after_end(at: int) -> str:
        return (
            f"this step follows one that {roles.single['terminal']} marks as its episode's end ({place(at)}). If the "
            f"flag stays on, or these rows are padding, set --padding. If not: {ids.lower()[:1]}{ids[1:]}, or use "
            "timeout where only the log stops."
        )

    table.refuse(_next(row), linked & (step == _next(step)), repeated)
    table.refuse(_next(row), linked & end & (closing | ~_next(closing)), after_end)
    problem = f"{listing(roles.action)} and {listing(roles.rewards)} are empty, but the episode goes on."
    remedy = "Fill them in; only an episode's last row may leave them empty."
    table.refuse(row, linked & closing & ~paused, f"{problem} {remedy}")


def _jumps(records: np.ndarray, parser: Parser, compared: np.ndarray) -> np.ndarray:
    """Where the next state is not the state of the next row."""
    if not compared.any():
        return compared
    state, claimed = parser.states(records["state"]), parser.states(records["next_state"])
    found = _next(state)
    scale = np.fmax(np.fmax(np.abs(state), np.abs(claimed)), np.abs(found))
    return compared & (np.abs(claimed - found) > _SAME_STATE * scale).any(1)


def _check_filled(parser: Parser, records: np.ndarray, acting: np.ndarray) -> None:
    roles, row, action = parser.roles, records["row"], records["action"]
    if not parser.options.missing_reward:
        remedy = "Fill it in, or set --missing-reward model to use the steps whose reward was not recorded."
        _require(parser, row, records["reward"], roles.rewards, acting, remedy)
    remedy = "Fill it in. A row that only holds an episode's last state leaves both action and reward empty."
    _require(parser, row, action, roles.action, acting, remedy)
    if parser.discrete and parser.options.actions:
        unlisted = np.isnan(parser.actions.places(action[:, 0])) & acting
        parser.table.refuse(row, unlisted, f"{listing(roles.action)} is not among --actions. List every action.")
    for policy in (parser.behavior, parser.target):
        remedy = f"Every row with an action needs the {policy.who} policy's value. Fill it in, or --ignore the column."
        for name, columns in policy.cells.items():
            _require(parser, row, records[name].reshape(len(row), -1), columns, acting, remedy)


def _require(
    parser: Parser, row: np.ndarray, values: np.ndarray, columns: list[str], needed: np.ndarray, remedy: str
) -> None:
    if (missing := np.isnan(values)).any():
        bad = missing.any(1) & needed
        parser.table.refuse(row, bad, lambda at: f"{columns[missing[at].argmax()]} is empty or NaN. {remedy}")
