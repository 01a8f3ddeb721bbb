"""What a proposal's summary and JSON add to those of its result."""

from dataclasses import replace
from typing import Any

from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.proposal import Proposed, Rule
from mixedac_pl.report import wording
from mixedac_pl.report.records import record_of
from mixedac_pl.report.sections import Section, Summary, summary_of
from mixedac_pl.report.wording import Digits, Rows, counted, percent, quoted


@summary_of.register
def _summary(found: Proposed) -> Summary:
    summary, learning = summary_of.dispatch(Findings)(found), found.learning
    seen = counted(learning.episodes, "decision" if found.episodes == found.steps else "episode")
    origin = (
        f"It was learned from {seen}. The figures are from {found.episodes:,} others, which played no part in that."
    )
    tried = ", ".join(f"{name} {wording.digits_of(found).number(value)}" for name, value in learning.trials.items())
    learner = f"Learner: {learning.learner}." + f" Values in the trial that chose it: {tried}." * bool(tried)
    needs = wording.what_it_would_take(found.needs, found.episodes).replace("the log has", "this run held out")
    return replace(
        summary,
        headline=_headline(found),
        sentences=[wording.gap(found), origin, needs],
        sections=[*([_rule(found, found.rule)] if found.rule else []), *summary.sections],
        notes=[*summary.notes, learner],
    )


@record_of.register
def _record(found: Proposed) -> dict[str, Any]:
    rule = found.rule and {"leaves": found.rule.to_frame().to_dict("records"), "loss": found.rule.loss}
    return record_of.dispatch(Findings)(found) | {"rule": rule, "learning": found.learning}


def _headline(found: Proposed) -> str:
    settings = found.settings
    own, rival = f"the proposed {'rule' if found.rule else 'policy'}", "the present policy"
    rival = rival if settings.baseline is None else quoted(settings.baseline)
    outcome = f" on {settings.outcome}" * bool(found.others)
    if found.verdict == "better":
        return f"{own.capitalize()} is better than {rival}{outcome}"
    finding = f"{own} is worse" if found.verdict == "worse" else f"the log does not show that {own} is better"
    return f"Keep {rival}: {finding}{outcome}"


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
