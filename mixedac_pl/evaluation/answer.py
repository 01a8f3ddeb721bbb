"""From an estimator's answers to a result in the user's order and terms."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import torch

from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Estimate, Prediction, Task
from mixedac_pl.evaluation.context import LoggerContext, for_segments
from mixedac_pl.evaluation.fits import Fits
from mixedac_pl.evaluation.question import Question, logged_in, naming
from mixedac_pl.findings.distribution import cautions_of, returns_of
from mixedac_pl.findings.policy import Context
from mixedac_pl.findings.standings import merged_warnings
from mixedac_pl.policies.targets import describe_target
from mixedac_pl.results.result import Result


def answer(question: Question, target: Any) -> Result:
    """Evaluate one target."""
    fits = Fits(question.estimator, question.ranks, question.log.chunk_steps)
    (first, *others), cautions = question.tasks_for(target)
    return _result(question, fits, target, [for_segments(first), *others], cautions)


def answers(question: Question, targets: Mapping[str, Any]) -> dict[str, Result]:
    """Evaluate several, which share the logger's fit. Every target is checked before the first is fitted."""
    fits, scored, results = Fits(question.estimator, question.ranks, question.log.chunk_steps), {}, {}
    for name, target in targets.items():
        with naming(name):
            scored[name] = question.tasks_for(target)
    _ = question.baseline
    joined = iter(question.together([task for tasks, _ in scored.values() for task in tasks]))
    for number, (name, (tasks, _)) in enumerate(scored.items(), 1):
        question.say(f"Evaluating {name} ({number} of {len(targets)})")
        tasks[:] = [logged_in(next(joined), str(number)) for _ in tasks]
        # All come before the baseline, which may be one of them.
        with naming(name):
            _ = [fits.of(task) for task in tasks]
    for name, (tasks, cautions) in scored.items():
        with naming(name):
            results[name] = _result(question, fits, targets[name], tasks, cautions)
    return results


def _result(question: Question, fits: Fits, target: Any, tasks: Sequence[Task], cautions: Sequence[Caution]) -> Result:
    """The result for the first outcome, which holds those of the others and repeats their warnings."""
    first, *others = (_outcome(question, fits, target, number, task, cautions) for number, task in enumerate(tasks))
    theirs = [
        replace(caution, message=f"{other.settings.outcome}: {caution.message}")
        for other in others
        for caution in other.warnings
        if caution not in first.warnings
    ]
    return replace(first, warnings=first.warnings + theirs, others=tuple(others))


def _outcome(
    question: Question, fits: Fits, target: Any, number: int, task: Task, cautions: Sequence[Caution]
) -> Result:
    if len(question.outcomes) > 1:
        question.say(f"Outcome {question.outcomes[number]}")
    log, baseline, (query, order) = question.log, question.baseline, question.valued
    context = LoggerContext(question, fits, task, baseline and baseline[0][number])
    estimate, total = context.estimate, question.pairing(context.estimate)
    unknown = torch.full((len(query), 2), torch.nan, dtype=torch.float64, device="cpu")
    found = estimate.prediction or Prediction(unknown[:, 0], unknown, unknown[:, 0])
    warnings = _warnings(question, estimate, cautions)
    if baseline and context.baseline:
        theirs = [one for one in _warnings(question, context.baseline, baseline[1]) if one not in warnings]
        warnings += [replace(one, message=f"baseline: {one.message}") for one in theirs]
    if returns := returns_of(estimate, question.pairing, context.count):
        warnings += cautions_of(returns, total)
    # All ranks must take part in the logger's fit, but later only one may ask for it.
    is_lazy = question.ranks.size == 1
    return Result(
        target=total,
        **{name: part.numpy()[order] for name, part in vars(found).items()},
        warnings=warnings,
        episodes=log.start_count,
        steps=log.source.steps,
        read=log.summary,
        settings=replace(question.settings, target=describe_target(target), outcome=question.outcomes[number]),
        diagnostics=estimate.diagnostics,
        query=query,
        model=estimate.model,
        encoder=log.encoder,
        context=context if is_lazy else Context(*(getattr(context, one.name) for one in fields(Context))),
        notes=_notes(question),
        missing_share=log.missing_rewards[number],
    )


def _warnings(question: Question, estimate: Estimate, cautions: Sequence[Caution]) -> list[Caution]:
    # The reader and the estimator may both notice one fault. The reader's words name the column.
    raised = {caution.code for caution in cautions}
    warnings = [*dict.fromkeys(cautions), *(caution for caution in estimate.warnings if caution.code not in raised)]
    groups = zip(question.grouping.counts if question.grouping else (), estimate.groups, strict=True)
    own = {f'group "{name}"': [one for one in part.warnings if one not in warnings] for name, part in groups}
    return warnings + merged_warnings(own)


def _notes(question: Question) -> tuple[str, ...]:
    settings, log, notes = question.settings, question.log, []
    if settings.per_step and log.source.terminal.any():
        notes.append("Where an episode ends, a new one is taken to begin, as the logged ones do.")
    skips_steps = (settings.over, settings.query) == ("starts", None) and log.source.steps > log.start_count
    if settings.is_immediate and skips_steps:
        everything = f"For the mean over all {log.source.steps:,}, set --over decisions."
        notes.append(f"Only each episode's first decision is valued. {everything}")
    if question.grouping and question.grouping.whole_episodes and log.source.length.max() > 1:
        notes.append(f"An episode belongs to the group that {settings.by} gives it in its first row.")
    if settings.missing_reward is not None:
        named = zip(question.outcomes, log.missing_rewards, strict=True)
        shares = ", ".join(f"{name} at {share:.1%}" for name, share in named)
        assumed = "That is taken to depend only on the state and the action."
        notes.append(f"Rewards are missing: {shares} of steps. {assumed}")
    if log.behavior_column is None and log.source.discrete and settings.confounding is None:
        notes.append(
            "The logger's probabilities are not in the log. If it acted on something unlogged, "
            "--confounding 2 shows how far that could move the answer."
        )
    return tuple(notes)
