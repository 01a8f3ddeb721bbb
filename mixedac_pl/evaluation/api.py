"""From a user's log to a result: read the question, make a task, estimate, and wrap the answer."""

import numbers
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Estimate, Estimator, Task
from mixedac_pl.evaluation.fits import Fits, LoggerContext, logger_task
from mixedac_pl.evaluation.methods import estimator_of, join_ranks, name_of, streams
from mixedac_pl.logs import Log, LogOptions, Query, open_log, read_query
from mixedac_pl.logs.table import suggestion
from mixedac_pl.policies.aligned import describe_target
from mixedac_pl.policies.scored import StreamedEpisodes, score_log, shard_of
from mixedac_pl.ranks import Ranks
from mixedac_pl.results.comparison import Comparison, rank
from mixedac_pl.results.quantities import quantity_of
from mixedac_pl.results.result import Context, FixedContext, Result, Settings
from mixedac_pl.text import printable

__all__ = ["compare", "evaluate"]

LOGGER = "logger"


def evaluate(
    log: Any,
    gamma: float = 0.9,
    target: Any = None,
    query: Any = None,
    method: str | Estimator = "auto",
    seed: int = 0,
    *,
    level: float = 0.95,
    options: LogOptions | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **reading: Any,
) -> Result:
    """Estimate what a policy is worth, from a log of another policy's decisions.

    Args:
        log: A path, a pandas, Polars or Arrow table, arrays, or ``Episodes``.
        gamma: The discount per step, from 0 to 1.
        target: The policy to evaluate: an action, probabilities, a function or a module of the state. None takes
            the log's target columns.
        query: The states to value, as a path, table or array. None values the logged starts.
        method: ``"auto"``, ``"paper"``, the name of a baseline, or any ``Estimator``.
        seed: Fixes all randomness.
        level: The coverage of the intervals.
        options: How to read the log.
        progress: Whether to say what was read, and show progress, on standard error.
        log_dir: Where to write the fit's TensorBoard events. Without it, nothing is written.
        trainer: ``accelerator``, ``devices``, ``num_nodes`` and ``strategy``, as for a Lightning Trainer.
            With several devices the program starts again for each, and every process gets the whole result.
        reading: Any field of ``LogOptions``, such as ``reward="quality"``.

    Raises:
        InputError: For anything that cannot be used, with what was found and what to do.

    Three steps that end with a reward of 1 are worth ``0.9 ** 2``:

    >>> episode = {"state": [3, 2, 1], "action": ["go"] * 3, "reward": [0, 0, 1], "terminal": [0, 0, 1]}
    >>> result = evaluate([episode] * 20, gamma=0.9, target="go")
    >>> round(result.value, 2), result.predict([[2], [1]]).round(2).tolist()
    (0.81, [0.9, 1.0])
    """
    running: dict[str, Any] = {"progress": progress, "log_dir": log_dir, "trainer": trainer}
    question = read_question(log, gamma, query, method, seed, level=level, options=options, **running, **reading)
    return answer(question, target)


def compare(log: Any, targets: Mapping[str, Any] | Sequence[Any], gamma: float = 0.9, **options: Any) -> Comparison:
    """Rank several policies, and the logger, on one log.

    The log is read once, and every policy is fitted with the same seed, and so on the same folds and features.

    Args:
        log: As for ``evaluate``.
        targets: Policies by name, each as the ``target`` of ``evaluate``. Those in a list are named by what they are.
        gamma: The discount per step.
        options: Other arguments of ``evaluate``.
    """
    named = _named(targets)
    question = read_question(log, gamma, **options)
    # Every target is checked before the first is fitted.
    tasks = {name: _naming(name, task_for, question, target) for name, target in named.items()}
    fits, estimates, results = Fits(question.estimator, question.ranks), {}, {}
    for number, (name, (task, cautions)) in enumerate(tasks.items(), 1):
        _say(question, f"Evaluating {name} ({number} of {len(tasks)})")
        task = replace(task, log_dir=task.log_dir and task.log_dir / str(number))
        estimates[name] = _naming(name, fits.of, task)
        context = LoggerContext(estimates[name], logger_task(task), fits, question.log.encoder)
        results[name] = result_of(question, named[name], estimates[name], cautions, context)
    if not isinstance(context.logger, str):
        estimates[LOGGER] = context.logger
    elif len(estimates) == 1:
        raise InputError(f"There is nothing to compare with, as the logger has no value: {context.logger}")
    return Comparison(*rank(estimates, question.settings.level), results, question.settings.level)


@dataclass(frozen=True, eq=False)
class Question:
    """All of a request but its target, read and checked. ``query`` is None for the logged starts."""

    log: Log
    query: Query | None
    method: str | Estimator
    settings: Settings
    progress: bool
    log_dir: Path | None
    trainer: dict[str, Any]
    ranks: Ranks

    @cached_property
    def estimator(self) -> Estimator:
        """Built late, because bad input should be refused without waiting for Lightning's import."""
        return estimator_of(self.method)


def read_question(
    log: Any,
    gamma: float,
    query: Any = None,
    method: str | Estimator = "auto",
    seed: int = 0,
    *,
    level: float = 0.95,
    options: LogOptions | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **reading: Any,
) -> Question:
    """Check the arguments of ``evaluate``, and read the log and the query."""
    _check_numbers(gamma, seed, level)
    options = _log_options(options or LogOptions(), reading)
    ranks = join_ranks(method, trainer or {})
    read = open_log(log, options, gamma=float(gamma), shard=shard_of(ranks))
    asked = None if query is None else read_query(query, read.encoder, options)
    changed = {name: value for name, value in vars(options).items() if value != getattr(LogOptions(), name)}
    settings = Settings(
        log=_source(log, read.name),
        query=None if query is None else _source(query, "the query"),
        target="",
        gamma=float(gamma),
        method=name_of(method),
        seed=int(seed),
        level=float(level),
        options=changed,
        version=version("mixedac-pl"),
    )
    events = None if log_dir is None else Path(log_dir)
    question = Question(read, asked, method, settings, progress, events, dict(trainer or {}), ranks)
    _say(question, *read.summary)
    return question


def answer(question: Question, target: Any) -> Result:
    """Evaluate one target."""
    task, cautions = task_for(question, target)
    fits = Fits(question.estimator, question.ranks)
    estimate = fits.of(task)
    context = LoggerContext(estimate, logger_task(task), fits, question.log.encoder)
    return result_of(question, target, estimate, cautions, context)


def task_for(question: Question, target: Any) -> tuple[Task, tuple[Caution, ...]]:
    """Score the log under a target. Returns the estimator's task, and the warnings that came up so far."""
    log, query, settings = question.log, question.query, question.settings
    episodes, policy, cautions = score_log(log, target, question.ranks)
    if isinstance(episodes, StreamedEpisodes) and not streams(question.estimator):
        episodes = episodes.select(torch.arange(len(episodes)))
    task = Task(
        episodes,  # type: ignore[arg-type]
        settings.gamma,
        query=None if query is None else query.states,
        query_history=None if query is None else query.history,
        target=policy,
        seed=settings.seed,
        level=settings.level,
        log_dir=question.log_dir,
        progress=question.progress,
        trainer=question.trainer,
    )
    return task, cautions


def result_of(
    question: Question, target: Any, estimate: Estimate, cautions: Sequence[Caution], context: LoggerContext
) -> Result:
    """Put an estimate into the user's order and terms."""
    log, query = question.log, question.query
    order = log.start_order.numpy() if query is None else np.arange(len(query.states))
    if query is None:
        query = Query(context.task.states[order], extras={"episode": np.array(log.start_ids, object)})
    count, found = len(query.states), estimate.prediction
    total = quantity_of(estimate, question.settings.level)
    # The reader and the estimator may both notice one fault. The reader's words name the column.
    raised = {caution.code for caution in cautions}
    return Result(
        value=total.value,
        interval=total.interval,
        values=np.full(count, np.nan) if found is None else found.values.numpy()[order],
        intervals=np.full((count, 2), np.nan) if found is None else found.intervals.numpy()[order],
        support=np.full(count, np.nan) if found is None else found.support.numpy()[order],
        warnings=[*dict.fromkeys(cautions), *(caution for caution in estimate.warnings if caution.code not in raised)],
        episodes=len(log.start_ids),
        steps=log.source.steps,
        read=log.summary,
        settings=replace(question.settings, target=describe_target(target)),
        diagnostics=estimate.diagnostics,
        query=query,
        model=estimate.model,
        encoder=log.encoder,
        context=context if question.ranks.size == 1 else _settled(context),
    )


def _settled(context: Context) -> FixedContext:
    # All ranks must take part in the logger's fit, but later only one may ask for it.
    return FixedContext(context.contrast, context.value_profiles, context.gain_profiles)


def _check_numbers(gamma: Any, seed: Any, level: Any) -> None:
    if not isinstance(gamma, numbers.Real) or not 0 <= float(gamma) <= 1:
        raise InputError(f"gamma is {gamma!r}. Choose a discount from 0 to 1.")
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise InputError(f"level is {level!r}. Choose a coverage between 0 and 1, such as 0.95.")
    if not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**32:
        raise InputError(f"seed is {seed!r}. Choose a whole number from 0 to {2**32 - 1}.")


def _log_options(options: LogOptions, reading: Mapping[str, Any]) -> LogOptions:
    known = [field.name for field in fields(LogOptions)]
    for name in reading:
        if name not in known:
            raise InputError(f"There is no option {name!r}.{suggestion(name, known)} See the fields of LogOptions.")
    return replace(options, **reading)


def _source(source: Any, name: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else name


def _named(targets: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if not isinstance(targets, Mapping | list | tuple) or not targets:
        raise InputError("compare needs its policies in a dict by name, or in a list, and at least one of them.")
    pairs = targets.items() if isinstance(targets, Mapping) else [(describe_target(one), one) for one in targets]
    named: dict[str, Any] = {}
    for name, target in pairs:
        if str(name) == LOGGER:
            raise InputError(f"The name {LOGGER!r} stands for the policy that made the log. Choose another.")
        if str(name) in named:
            raise InputError(f"Two policies are called {str(name)!r}. Give them in a dict, with different names.")
        named[str(name)] = target
    return named


def _naming(name: str, step: Any, *arguments: Any) -> Any:
    try:
        return step(*arguments)
    except InputError as error:
        raise InputError(f"Policy {name!r}: {error}") from error


def _say(question: Question, *lines: str) -> None:
    if question.progress and question.ranks.rank == 0:
        print(*map(printable, lines), sep="\n", file=sys.stderr)
