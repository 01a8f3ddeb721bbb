"""What to tell the user about a log that has been read, and whether it holds enough."""

import re

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs.assembly.layout import Ending
from mixedac_pl.logs.assembly.pieces import Survey
from mixedac_pl.logs.limits import MIN_STEPS
from mixedac_pl.logs.parsing.finder import plain
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.roles import named_like
from mixedac_pl.logs.parsing.vocabulary import tidy
from mixedac_pl.logs.table import listing, nearest
from mixedac_pl.text import counted


def require_enough(parser: Parser, found: Survey, gamma: float | None) -> None:
    """Refuse a log from which no value can be had at this discount."""
    name, counts, steps = parser.table.name, found.counts, int(found.pieces["length"].sum())
    moved = steps - counts["censored"] - int((found.pieces["ending"] == Ending.NOWHERE).sum())
    if steps < MIN_STEPS or moved < min(counts["censored"], MIN_STEPS):
        remedy = "Log more episodes."
        if counts["rows"] >= MIN_STEPS and counts["gaps"]:
            remedy = f"{parser.roles.single['step']} skips numbers, and each gap cuts an episode. See --step-type time."
        elif counts["rows"] >= MIN_STEPS and counts["censored"]:
            remedy = (
                "Its episodes stop after one row with no terminal flag, so what followed is unknown. If each decision "
                "stands alone, set --gamma 0 or add a terminal column of 1s. If not, add next_state_* columns."
            )
        known = f"{counted(moved, 'step')} with a known next state" if steps >= MIN_STEPS else counted(steps, "step")
        raise InputError(
            f"{name} has too little data: {known} in "
            f"{counted(counts['rows'], 'row')}, where at least {MIN_STEPS} are needed. {remedy}"
        )
    for column, missing in zip(parser.roles.rewards, found.unrecorded.tolist(), strict=True):
        if steps - missing < MIN_STEPS:
            raise InputError(
                f"{name} has too little data: {column} is recorded for {steps - missing} of {counted(steps, 'step')}, "
                f"where at least {MIN_STEPS} are needed. Check that it is the right column."
            )
    if gamma == 1 and not counts["terminal"]:
        raise InputError(
            f"{name}: no episode ends in a terminal step, so with gamma 1 the sum of rewards has no end. "
            "Mark the true ends in a terminal column, or choose a gamma below 1."
        )


def describe(parser: Parser, found: Survey, blocks: int | None, corrections: list[str]) -> tuple[str, ...]:
    """Say what was read: how much, from which columns, and on what assumptions."""
    table, roles, counts, encoder = parser.table, parser.roles, found.counts, parser.encoder
    steps = int(found.pieces["length"].sum())
    amount = (
        f"Read {table.name}: {counted(counts['episodes'], 'episode')} ({counts['terminal']:,} terminal, "
        f"{counts['episodes'] - counts['terminal']:,} cut off), {counted(steps, 'step')}."
    )
    if parser.single_decisions:
        amount = f"Read {table.name}: {counted(steps, 'single decision')}, as gamma is 0 and no column names episodes."
    elif counts["censored"]:
        amount += f" What followed {counted(counts['censored'], 'last row')} is borrowed from like steps that went on."

    def part(role: str, names: str) -> str:
        return names if names == role else f"{role} = {names}"

    labels = encoder.action_labels
    parts = [part(role, listing([column])) for role, column in roles.single.items()]
    parts.append(part("state", listing(roles.given)))
    parts += [part("next state", listing(roles.next_state, 3))] * bool(roles.next_state)
    parts.append(f"{part('action', listing(roles.action))} ({'continuous' if labels is None else listing(labels)})")
    parts.append(part("reward", listing(roles.rewards)))
    parts += [part("by", listing(roles.by))] if roles.by else []
    for policy in (parser.behavior, parser.target):
        if policy.name:
            each = list(policy.columns.each) if len(policy.columns.each) == 1 else []
            each = each if policy.name in policy.columns.each.values() else []
            name = policy.name.replace(f"{policy.who}_prob=", "always ")
            parts.append(f"{policy.who} = {name}{f' (the chance of action {each[0]})' if each else ''}")
    columns = f"Columns: {'; '.join(parts)}."
    spare = {*roles.behavior.names, *roles.target.names}
    used = (set(roles.used) - spare) | {*roles.by[1:], *parser.behavior.columns.names, *parser.target.columns.names}
    if ignored := [column if column.strip() else "(unnamed)" for column in table.columns if column not in used]:
        columns += f" Ignored: {listing(ignored)}."

    merged = [label for labels in (parser.actions, *parser.categories.values()) for label in labels.merged]
    categories = [f"{column.name} ({len(column.categories)})" for column in encoder.columns if column.categories]
    imputed = [column.name for column in encoder.columns if column.fill is not None]
    commas = any(parser.numbers.mark(column) == "," for column in roles.used)
    shares = zip(roles.rewards, found.unrecorded.tolist(), strict=True)
    unrecorded = [f"{listing([name])} in {counted(n, 'step')} ({100 * n / steps:.3g}%)" for name, n in shares if n]
    notes = {
        f"Not recorded, and so modelled: {'; '.join(unrecorded)}.": unrecorded,
        "Rows up to the same flag are not taken to be independent.": parser.single_decisions and parser.tied,
        "The reward is one outcome of each episode, and comes after its last decision.": parser.options.final_reward,
        "Commas are read as decimal marks.": commas,
        f"Categories: {listing(categories)}.": categories,
        f"Missing values of {listing(imputed)} are imputed and marked.": imputed and not parser.options.stages,
        f"Letter case is ignored in {listing(merged)} (see --match-case).": merged,
        f"Episodes are cut at {counted(counts['gaps'], 'gap')} in their steps.": counts["gaps"],
        f"Episodes are cut at {counted(counts['resumed'], 'timeout')} with rows after them.": counts["resumed"],
        f"With so few independent episodes, the log is split into {blocks} blocks.": blocks,
        "The behavior policy is not logged, so it is estimated.": parser.behavior.name is None,
    }
    layout = [f"The layout is {roles.layout}'s."] * bool(roles.layout)
    assumed = " ".join([*layout, *table.notes, *corrections, *(note for note, applies in notes.items() if applies)])
    return (amount, columns, assumed) if assumed else (amount, columns)


def cautions(parser: Parser, found: Survey) -> tuple[Caution, ...]:
    """Reasons to think that the log was not read as it was meant."""
    table, counts = parser.table, found.counts
    raised: list[Caution] = []
    if (found.pieces["first_step"] == 0).sum() == 1:
        message = f"All of {table.name} is one episode, so the value is that of a single start: its first row."
        remedy = (
            "If the log holds several episodes, name their ids with --episode COLUMN, or mark each reset with "
            "--terminal or --timeout. If each row is a decision of its own, set --gamma 0 and name no episode column."
        )
        raised.append(Caution("single_start", message, remedy))
    if counts["jumps"]:
        message = (
            f"In {counted(counts['jumps'], 'row')}, the next state differs from the state in the row after, first at "
            f"{table.where(found.jump)}. The next_state columns are trusted, and episodes are cut there."
        )
        remedy = "Check the episode and step columns. If these rows end episodes, mark them; if not, supply a query."
        hides_starts = parser.steps is None and counts["jumps"] >= counts["episodes"]
        raised.append(Caution("unknown_starts" if hides_starts else "next_state_mismatch", message, remedy))
    for state in parser.encoder.columns:
        if alike := _alike(state.categories or ()):
            message = f"{state.name} has the labels {alike[0]!r} and {alike[1]!r}, which count as two."
            raised.append(Caution("similar_labels", message, "If they mean the same, spell them the same."))
    for column in parser.roles.spare:
        role, (word, _, rest) = named_like(column), plain(column).partition("_")
        role = "state" if rest and word != "state" and nearest(word, ["state"], 0.85) else role
        # The values have cleared the names of ids and of times.
        if role in {"state", *parser.roles.unplayed} - {"episode", "step"} and column not in parser.roles.state:
            message = f"The column {column} is not used, though its name suggests that it should be."
            flag = "--state 'state_*' --state" if role == "state" else f"--{str(role).replace('_', '-')}"
            raised.append(Caution("unused_column", message, f"Set {flag} {column} to use it, or --ignore {column}."))
    return tuple(raised)


def require_one_meaning(parser: Parser, found: Survey) -> None:
    """Refuse an order of the rows, or a spelling, that leaves two answers open."""
    table, options, action = parser.table, parser.options, listing(parser.roles.action)
    if options.literal:
        return
    if not (table.is_ordered or parser.steps or found.counts["rows"] == found.counts["episodes"]):
        raise InputError(
            f"{table.name} keeps its rows in no fixed order. Name their steps or times with --step COLUMN."
        )
    if parser.whole_parts and not parser.discrete and parser.behavior.name is None:
        remedy = "Set --action-type discrete if they are choices, or --action-type continuous if they are amounts."
        raise InputError(f"{table.name}: {action} hold only whole numbers. {remedy}")
    alike = _alike(parser.encoder.action_labels or ())
    if alike and tidy(alike[0]) != tidy(alike[1]) and not options.actions:
        remedy = "If they mean the same, spell them the same. If not, list every action in --actions."
        raise InputError(f"{table.name}: {action} has both {alike[0]!r} and {alike[1]!r}. {remedy}")
    for column, (one, other) in parser.twins.items():
        flag = f"--categorical {column}" if column in parser.roles.state else "--action-type discrete"
        remedy = f"If they are different labels, set {flag}. If they are one number, set --literal."
        raise InputError(f"{table.name}: {column} has both {one} and {other}. {remedy}")


def _alike(labels: tuple[str, ...]) -> tuple[str, str] | None:
    """Two labels that differ only in what joins their words, or in a mark or a fraction's zeros at their end."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(re.sub(r"(?<=[^\W\d])[ _-]+(?=\w)|[.,;:]+$", "", tidy(label)), label)
        if other != label:
            return other, label
    return None
