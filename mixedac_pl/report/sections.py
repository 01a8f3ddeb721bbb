"""A summary as tables and sentences, which the terminal and the page both show."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from mixedac_pl.errors import Caution
from mixedac_pl.estimates import ERROR_SOURCES, Check
from mixedac_pl.findings.bounds import Bounds
from mixedac_pl.findings.distribution import Distribution
from mixedac_pl.findings.groups import FEWEST_SHOWN, Group, Groups
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.proposal import Proposed, Rule
from mixedac_pl.findings.quantities import Quantity
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report import wording
from mixedac_pl.report.wording import Digits, Rows, percent, quoted
from mixedac_pl.text import counted

_Table = tuple[Rows, list[str]]

_MOST_NAMED = 5
_SPREAD = {
    "mean of worst 10%": ("cvar", 0.1),
    "10% quantile": ("quantile", 0.1),
    "median": ("quantile", 0.5),
    "90% quantile": ("quantile", 0.9),
}


@dataclass(frozen=True)
class Section:
    """A table under its header, with sentences on it. A page adds the named plot of ``result``."""

    title: str
    rows: Rows
    sentences: list[str]
    plot: str = ""
    result: Findings | None = None


@dataclass(frozen=True)
class Summary:
    """The verdict with sentences on it, the main table, what else was asked, and notes. ``tone`` colors a page."""

    tone: str
    headline: str
    sentences: list[str]
    rows: Rows
    sections: list[Section]
    notes: list[str]
    warnings: list[Caution]
    failures: list[str]


def summary_of(found: Findings | Standings) -> Summary:
    """What to say first."""
    if isinstance(found, Standings):
        return _of_comparison(found)
    return _of_proposal(found) if isinstance(found, Proposed) else _of_policy(found)


def _of_policy(found: Findings) -> Summary:
    baseline = f" Baseline: {found.settings.baseline}." if found.settings.baseline else ""
    parties = f"Target: {found.settings.target}.{baseline} Logger: the policy that made the log."
    return Summary(
        found.verdict.name.lower(),
        wording.headline(found),
        [wording.gap(found), wording.what_it_would_take(found.needs, found.episodes)],
        wording.value_table(found),
        [*([Section("Outcomes", *_gains("outcome", found.outcomes))] if found.others else []), *_details(found)],
        [parties, wording.meaning(found), *found.notes],
        found.warnings,
        _failures({"": found}),
    )


def _of_proposal(found: Proposed) -> Summary:
    summary, learning = _of_policy(found), found.learning
    seen = counted(learning.episodes, "decision" if found.episodes == found.steps else "episode")
    origin = (
        f"It was learned from {seen}. The figures are from {found.episodes:,} others, which played no part in that."
    )
    if learning.folds:
        origin = f"It was learned from {seen}. The figures value each of them by a policy that was learned without it."
    tried = ", ".join(f"{name} {wording.digits_of(found).number(value)}" for name, value in learning.trials.items())
    learner = f"Learner: {learning.learner}." + f" Values in the trial that chose it: {tried}." * bool(tried)
    needs = wording.what_it_would_take(found.needs, found.episodes)
    needs = needs if learning.folds else needs.replace("the log has", "this run held out")
    return replace(
        summary,
        headline=wording.advice(found),
        sentences=[wording.gap(found), origin, needs],
        sections=[*([_rule(found, found.rule)] if found.rule else []), *summary.sections],
        notes=[*summary.notes, learner],
    )


def _of_comparison(found: Standings) -> Summary:
    needs = wording.what_it_would_take(found.needs, found.any_result.episodes)
    rankings = [
        Section(f"Ranking on {one.any_result.settings.outcome}", wording.ranking_table(one), [wording.lead(one)])
        for one in found.others
    ]
    if (rival := found.any_result.settings.baseline) is not None:
        rankings.insert(0, Section(f"Against the baseline, {rival}", *_gains("policy", found.results)))
    key = (
        "Rank gives the places that a policy could hold. Every policy of a tier beats all those of the tiers below. "
        f"Both rest on paired differences, whose intervals hold jointly at {percent(found.level)} "
        f"over {counted(len(found.pairs), 'comparison')}. "
        "Best is the chance of being the best, and regret the expected loss against the best."
    )
    return Summary(
        "better" if len(found.contenders) == 1 else "",
        wording.leaders(found),
        [wording.lead(found), wording.prospects(found), needs],
        wording.ranking_table(found),
        rankings + [part for name, one in found.results.items() for part in _details(one, quoted(name))],
        [key, wording.meaning(found.any_result), *found.any_result.notes],
        found.warnings,
        _failures(found.results),
    )


def _checks(results: Mapping[str, Findings]) -> Iterator[tuple[str, Check]]:
    """Each check with its full name. Those of the logger come once, however many policies there are."""
    named = {}
    for policy, result in results.items():
        for outcome, one in result.outcomes.items():
            for check in one.checks:
                whose, _, name = check.name.partition(": ")
                whose = quoted(policy) if policy and whose == "target" else whose
                named[f"{whose}{f' on {outcome}' * bool(result.others)}: {name}"] = check
    return iter(named.items())


def _failures(results: Mapping[str, Findings]) -> list[str]:
    return [
        f"A check failed ({name}): the log says {check.expected:.4g}, and the fit {check.found:.4g}. {check.outcome}"
        for name, check in _checks(results)
        if not check.holds
    ]


def evidence_of(found: Findings | Standings) -> Iterator[Section]:
    """What only a page has room for: every check, and what an interval is made of."""
    results = {"": found} if isinstance(found, Findings) else found.results
    rows: Rows = [("check", "the log", "the fit", "margin", "agree")]
    for name, check in _checks(results):
        digits = Digits.for_all([Quantity(check.found, (check.expected - check.margin, check.expected + check.margin))])
        numbers = map(digits.number, (check.expected, check.found, check.margin))
        rows.append((name, *numbers, wording.plain(bool(check.holds))))
    if len(rows) > 1:
        key = "The log's figures need no model of the state. The margin is how far chance could part the two."
        yield Section("Checks against the log", rows, ["", key])
    for policy, result in results.items():
        if any(result.error_parts.values()):
            yield Section(f"What the interval{policy and f' of {quoted(policy)}'} is made of", *_parts(result))


def contrasts_of(result: Findings) -> Iterator[Section]:
    """For a page, what the target does differently, and for whom that pays."""
    rival, is_discrete = result.settings.rival, result.encoder.action_labels is not None
    if (actions := result.context.actions) is not None:
        written = "{:.1%}".format if is_discrete else "{:.4g}".format
        rows: Rows = [("action", "target", rival)]
        rows += [(name, written(own), written(other)) for name, own, other in actions.rows]
        key = f"{'Shares of the decisions' if is_discrete else 'Means'} at the logged states, the largest change first."
        plot = "actions" if actions.profiles else ""
        yield Section("What the target does differently", rows, ["", key], plot, result)
    if segments := result.context.segments:
        named = [(f"{column}: {row.name}", row) for column, groups in segments.items() for row in groups.rows]
        digits, settings = Digits.for_all([row.difference for _, row in named]), result.settings
        total = result.episodes if settings.over == "starts" and not settings.per_step else result.steps
        rows = [("segment", "share", "gain", "interval")]
        for name, row in named:
            rows.append((name, f"{row.count / total:.0%}", *digits.cells(row.difference, signed=True)))
        key = (
            f"The intervals hold together at {percent(settings.level)} over these columns, along which the fitted gain "
            f"varies most. Segments of fewer than {FEWEST_SHOWN} independent episodes are left out."
        )
        yield Section("Where the target gains and loses", rows, [_fates(named, rival), key], "segments", result)


def _fates(groups: list[tuple[str, Group]], rival: str) -> str:
    found = [
        f"The target is {verdict} in {_some(names)}."
        for verdict in ("better", "worse")
        if (names := [quoted(name) for name, row in groups if row.difference.verdict == verdict])
    ]
    return " ".join(found) or f"In no group does the log tell the target from the {rival}."


def _parts(result: Findings) -> _Table:
    parts, digits = result.error_parts, Digits.for_all([result.target])
    half, shrinking, reasons = sum(parts.values()), 0.0, list[str]()
    rows: Rows = [("source", "size", "share", "more data helps")]
    for key, part in parts.items():
        name, (reason, shrinks) = key.replace("_", " "), ERROR_SOURCES.get(key, ERROR_SOURCES["other"])
        rows.append((name, digits.number(part), f"{part / half:.0%}", wording.plain(shrinks)))
        shrinking, reasons = shrinking + shrinks * part / half, [*reasons, f"{name.capitalize()}: {reason}"]
    advice = "would narrow it" if shrinking > 0.5 else "would narrow it little"
    finding = f"More of the same data {advice}: {shrinking:.0%} of it shrinks as the log grows."
    return rows, [finding, "The sizes add up to half the interval.", *reasons]


def _details(result: Findings, *whose: str) -> Iterator[Section]:
    for name, one in result.outcomes.items():
        about = ", ".join([*whose, name] if result.others else whose)
        about, contrast = about and f" ({about})", one.context.contrast
        if contrast.groups is not None:
            yield Section(f"By {one.settings.by}{about}", *_groups(one, contrast.groups), "groups", one)
        if contrast.distribution is not None:
            yield Section(f"Spread of returns{about}", *_spread(one, contrast.distribution), "distribution", one)
        if contrast.bounds is not None:
            yield Section(f"Hidden confounding{about}", *_bounds(one, contrast.bounds), "bounds", one)


def _gains(kind: str, results: Mapping[str, Findings]) -> _Table:
    first = next(iter(results.values())).settings
    rows: Rows = [(kind, "target", first.rival, "difference", f"{percent(first.level)} interval", "verdict")]
    for name, one in results.items():
        digits = wording.digits_of(one)
        values = digits.number(one.value), digits.number(one.baseline.value)
        rows.append((name, *values, *digits.cells(one.difference, signed=True), one.verdict.value))
    return rows, ["Each interval holds on its own. Better means higher, so for a cost it is bad news."]


def _groups(result: Findings, groups: Groups) -> _Table:
    digits = Digits.for_all([part for row in groups.rows for part in (row.target, row.difference)])
    rows: Rows = [("group", "value", "interval", "difference", "interval")]
    rows += [(row.name, *digits.cells(row.target), *digits.cells(row.difference, signed=True)) for row in groups.rows]
    findings = [_fates([(row.name, row) for row in groups.rows], result.settings.rival)]
    if groups.unlike:
        gain = {row.name: row.difference.value for row in groups.rows}
        most, least = map(quoted, max(groups.unlike, key=lambda pair: gain[pair[0]] - gain[pair[1]]))
        more = f" The log tells {len(groups.unlike)} pairs of groups apart." if len(groups.unlike) > 1 else ""
        findings.append(f"The gains differ: greater in {most} than in {least}.{more}")
    else:
        findings.append("The log does not show that the gains differ between groups.")
    key = f"All these intervals hold together at {percent(result.settings.level)}."
    return rows, [" ".join(findings), key]


def _spread(result: Findings, target: Distribution) -> _Table:
    interval = f"{percent(result.settings.level)} interval"
    parts = [part for part in (target, target.baseline or target.logger, target.difference) if part is not None]
    found = {name: [getattr(part, measure)(q) for part in parts] for name, (measure, q) in _SPREAD.items()}
    digits = Digits.for_all([quantity for row in found.values() for quantity in row])
    rows: Rows = [("", "target", interval, *["difference", interval] * (len(parts) > 1))]
    for name, (own, *others) in found.items():
        rows.append((name, *digits.cells(own), *(digits.cells(others[-1], signed=True) if others else ())))
    if target.difference is None:
        return rows, []
    if (verdict := target.difference.cvar(0.1).verdict) not in ("better", "worse"):
        return rows, ["The log does not tell the two policies' worst tenths of returns apart."]
    return rows, [f"The target's worst tenth of returns is {verdict} than the {result.settings.rival}'s."]


def _bounds(result: Findings, bounds: Bounds) -> _Table:
    digits, strength = wording.digits_of(result), f"{bounds.strength:g}"
    rows: Rows = [
        ("", f"with odds changed up to {strength} times"),
        ("target", " to ".join(map(digits.number, bounds))),
        ("difference", " to ".join(digits.number(end, signed=True) for end in bounds.difference)),
    ]
    if result.verdict not in ("better", "worse"):
        finding = "There is no verdict to lose, so the breaking point is 1."
    elif math.isinf(bounds.breaking_point):
        finding = f"The verdict holds at {strength}, and up to {bounds.curve[-1, 0]:.3g}, the most that was tried."
    else:
        fate = "holds" if bounds.strength < bounds.breaking_point else "is lost"
        finding = f"The verdict {fate} at {strength}. Its breaking point is {bounds.breaking_point:.3g}."
    columns = [f"{name} {factor:.3g}" for name, factor in bounds.columns.items()]
    scale = f"Leaving out a logged column would amount to: {_some(columns)}." if columns else ""
    key = "The bounds allow for sampling error, and for a hidden cause that is new at each step, not a lasting trait."
    return rows[: 2 if result.context.contrast.obstacle else 3], [finding, scale, key]


def _rule(found: Proposed, rule: Rule) -> Section:
    digits, settings = Digits.for_all([found.difference, *(leaf.gain for leaf in rule.leaves)]), found.settings
    rows: Rows = [("rule", "decisions", "gain", "interval")]
    for leaf in rule.leaves:
        gain, interval = digits.cells(leaf.gain, signed=True)
        rows.append((leaf.sentence, f"{leaf.share:.0%}", gain, interval if leaf.gain.answerable else "none"))
    if rule.loss.verdict == "no difference":
        loss = "On the held-out episodes, the rule acts just as the unrestricted policy does."
    else:
        reach = f" The log allows a loss from {digits.interval(rule.loss, signed=True)}." * rule.loss.has_interval
        loss = f"The rule gives up {digits.number(rule.loss)} against the unrestricted policy.{reach}"
    is_by_row = settings.is_immediate and (settings.over == "decisions" or found.episodes == found.steps)
    whose = (
        "of a decision in that line" if is_by_row else "of following the rule in an episode that begins in that line"
    )
    key = (
        f"A gain is that {whose}, over the {settings.rival}. The intervals hold together at {percent(settings.level)}."
    )
    return Section("The rule", rows, [loss, key])


def _some(items: list[str]) -> str:
    rest = len(items) - _MOST_NAMED
    return ", ".join(items[:_MOST_NAMED]) + (f", and {rest} more" if rest > 0 else "")
