"""From an estimator's answers to a result in the user's order and terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Task
from mixedac_pl.evaluation.context import LoggerContext
from mixedac_pl.evaluation.fits import Fits
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.distribution import mean_cautions, returns_of, tail_cautions
from mixedac_pl.findings.policy import FixedContext
from mixedac_pl.findings.standings import merged_warnings
from mixedac_pl.policies.targets import describe_target
from mixedac_pl.results.result import Result

__all__: list[str] = []


def answer(question: Question, target: Any) -> Result:
    """Evaluate one target."""
    tasks, cautions = question.tasks_for(target)
    return result_of(question, target, fit_each(question, fits_for(question), tasks), cautions)


def fits_for(question: Question) -> Fits:
    """A place for the fits of one call."""
    return Fits(question.estimator, question.ranks, question.log.chunk_steps)


def fit_each(question: Question, fits: Fits, tasks: Sequence[Task]) -> list[LoggerContext]:
    """Fit one target on each outcome."""
    contexts, log = [], question.log
    # Where one long episode is cut into blocks, each stands for an episode.
    episodes = max(log.start_count, int(log.source.group.max()) + 1)
    count = log.source.steps if question.settings.over == "decisions" else episodes
    for outcome, task in zip(question.outcomes, tasks, strict=True):
        if len(tasks) > 1:
            question.say(f"Outcome {outcome}")
        about = question.pairing, question.log.encoder, question.grouping, count
        contexts.append(LoggerContext(fits.of(task), task, fits, *about))
    return contexts


def result_of(
    question: Question, target: Any, contexts: Sequence[LoggerContext], cautions: Sequence[Caution]
) -> Result:
    """The result for the first outcome, which holds those of the others and repeats their warnings."""
    first, *others = (_outcome(question, target, number, one, cautions) for number, one in enumerate(contexts))
    theirs = [
        replace(caution, message=f"{other.settings.outcome}: {caution.message}")
        for other in others
        for caution in other.warnings
        if caution not in first.warnings
    ]
    return replace(first, warnings=first.warnings + theirs, others=tuple(others))


def _outcome(
    question: Question, target: Any, number: int, context: LoggerContext, cautions: Sequence[Caution]
) -> Result:
    log, estimate, (query, order) = question.log, context.estimate, question.valued
    count, found, total = len(query), estimate.prediction, question.pairing(estimate)
    # The reader and the estimator may both notice one fault. The reader's words name the column.
    raised = {caution.code for caution in cautions}
    warnings = [*dict.fromkeys(cautions), *(caution for caution in estimate.warnings if caution.code not in raised)]
    if question.grouping is not None:
        groups = zip(question.grouping.counts, estimate.groups, strict=True)
        own = {f'group "{name}"': [one for one in part.warnings if one not in warnings] for name, part in groups}
        warnings += merged_warnings(own)
    if returns := returns_of(estimate, question.pairing, context.count):
        warnings += mean_cautions(returns, total) + tail_cautions(returns)
    # All ranks must take part in the logger's fit, but later only one may ask for it.
    is_lazy = question.ranks.size == 1
    return Result(
        value=total.value,
        interval=total.interval,
        values=np.full(count, np.nan) if found is None else found.values.numpy()[order],
        intervals=np.full((count, 2), np.nan) if found is None else found.intervals.numpy()[order],
        support=np.full(count, np.nan) if found is None else found.support.numpy()[order],
        warnings=warnings,
        episodes=log.start_count,
        steps=log.source.steps,
        read=log.summary,
        settings=replace(question.settings, target=describe_target(target), outcome=question.outcomes[number]),
        diagnostics=estimate.diagnostics,
        query=query,
        model=estimate.model,
        encoder=log.encoder,
        context=context if is_lazy else FixedContext(context.contrast, context.value_profiles, context.gain_profiles),
        notes=_notes(question),
        missing_share=log.missing_rewards[number],
        answerable=estimate.answerable,
        paired=total,
    )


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
