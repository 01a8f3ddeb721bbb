"""From the sorted records of whole episodes to unbroken pieces, with every check that looks at the next row."""

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce
from operator import add

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import FINGERPRINT, fingerprint
from mixedac_pl.logs.assembly.layout import PIECE, Ending
from mixedac_pl.logs.checks.boundaries import Finding, padding, unflagged_resets
from mixedac_pl.logs.checks.frequencies import count_actions
from mixedac_pl.logs.parsing.probabilities import Overlap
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
        examples: The first row at which each doubtful event was seen.
        findings: Signs that episodes do not end where the log says.
        frequencies: Of discrete actions whose chances are logged.
        unrecorded: How many steps have no value, for each reward column.
        unlogged: The sum over steps of the target's probability for actions that the log never shows.
    """

    pieces: np.ndarray = field(default_factory=lambda: np.zeros(0, PIECE))
    units: np.ndarray = field(default_factory=lambda: np.zeros(0, FINGERPRINT))
    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, int] = field(default_factory=dict)
    overlap: Overlap = field(default_factory=Overlap)
    unlogged: float = 0.0
    unrecorded: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))
    findings: list[Finding] = field(default_factory=list)
    frequencies: list[np.ndarray] = field(default_factory=list)

    @staticmethod
    def join(parts: list["Survey"]) -> "Survey":
        """Put the surveys of different units together, and empty them."""
        if len(parts) == 1:
            return parts[0]
        parts = [Survey(), *parts]
        examples = sorted((item for part in parts for item in part.examples.items()), reverse=True)
        joined = Survey(_moved(parts, "pieces"), _moved(parts, "units"), examples=dict(examples))
        for name in ("counts", "overlap", "unlogged", "unrecorded", "findings", "frequencies"):
            setattr(joined, name, reduce(add, (getattr(part, name) for part in parts)))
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
    linked = (unit == _next(unit)) & (episode == _next(episode))
    linked[-1] = False
    counted = parser.steps is not None and parser.steps.counts
    gap = linked & (_next(step) - step > 1) & (_next(step) != LAST) & counted
    terminal |= closing & _previous(terminal & linked)
    timeout |= closing & _previous(timeout & linked)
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
    _check_states(parser, records, "state", needed)
    if len(in_field := last[pieces["ending"] == Ending.NEXT_STATE]):
        _check_states(parser, records[in_field], "next_state", is_step[in_field])

    behavior, target = (policy.logprob(records, parser.actions) for policy in (parser.behavior, parser.target))
    events = {"gaps": gap, "jumps": jump, "resumed": linked & ~gap & timeout & (closing | ~_next(closing))}
    units, *keys = fingerprint(records, pieces, is_step, parser, behavior=behavior, target=target)
    pieces["hash"], pieces["reward"] = keys
    result = Survey(
        pieces.compress((pieces["length"] > 0) | ((pieces["first_step"] == 0) & (not parser.single_decisions))),
        units,
        Counter({name: int(happens.sum()) for name, happens in events.items()}),
        {name: int(row[happens].min()) for name, happens in events.items() if happens.any()},
    )
    ended = int((terminal & ~linked).sum())
    result.counts.update(rows=len(row), episodes=len(openings), terminal=ended, censored=int((unknown & ~stops).sum()))
    if target is not None:
        weighted = target if weight is None else target + np.log(np.where(is_step, weight, 1))
        result.overlap = Overlap.of(weighted[is_step], None if behavior is None else behavior[is_step])
    if parser.unlogged and (expected := parser.target.expected(records, parser.actions, is_step)) is not None:
        result.unlogged = expected[np.isin(parser.actions.labels, parser.unlogged)].sum()
    result.unrecorded = np.isnan(records["reward"][is_step]).sum(0)
    if behavior is not None and parser.discrete and not closing.all() and weight is None:
        taken = parser.actions.places(records["action"][~closing, 0]).astype(np.int64)
        stated = parser.behavior.expected(records, parser.actions, ~closing)
        result.frequencies = [count_actions(taken, behavior[~closing], stated, len(parser.actions.labels))]
    result.findings += filter(None, [padding(records, parser, linked, behavior, target)])
    if is_first and not immediate:
        result.findings += filter(None, [unflagged_resets(records, parser, joined)])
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
            f"flag stays on, or these rows are padding, remove them. If not: {ids.lower()[:1]}{ids[1:]}, or use "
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


def _check_states(parser: Parser, records: np.ndarray, field: str, needed: np.ndarray) -> None:
    if not parser.options.impute and (missing := np.isnan(records[field])).any():
        names = getattr(parser.roles, field)
        remedy = "Fill it in, or set --impute to replace missing states with their column's mean and mark them."
        bad = missing.any(1) & needed
        parser.table.refuse(records["row"], bad, lambda at: f"{names[missing[at].argmax()]} is empty or NaN. {remedy}")
