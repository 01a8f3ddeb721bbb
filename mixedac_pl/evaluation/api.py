"""``evaluate`` and ``compare``: read the question, make its tasks, estimate, and wrap the answers."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from mixedac_pl.errors import InputError
from mixedac_pl.estimand import require
from mixedac_pl.estimates import Estimator
from mixedac_pl.evaluation.answer import answer, answers
from mixedac_pl.evaluation.arguments import Arguments, named_targets, worst_share_of
from mixedac_pl.evaluation.question import read_question
from mixedac_pl.findings.standings import BASELINE
from mixedac_pl.logs import LogOptions
from mixedac_pl.results.comparison import Comparison
from mixedac_pl.results.result import Result


def evaluate(
    log: Any,
    gamma: float | None = None,
    target: Any = None,
    query: Any = None,
    method: str | Estimator = "auto",
    seed: int = 0,
    *,
    baseline: Any = None,
    horizon: int | None = None,
    per_step: bool = False,
    over: Literal["starts", "decisions"] = "starts",
    distribution: bool = False,
    confounding: float | None = None,
    level: float = 0.95,
    options: LogOptions | None = None,
    progress: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    trainer: Mapping[str, Any] | None = None,
    **reading: Any,
) -> Result:
    """Estimate what a policy is worth, from a log of another policy's decisions.

    The target must not have been learned, tuned or picked on this log. It would have fitted the log's luck, and would
    look better than it is, with no warning. ``improve`` learns a policy and values it honestly, also with your learner.

    Args:
        log: A path, a pandas, Polars or Arrow table, arrays, or ``Episodes``.
        gamma: The discount per step, from 0 to 1. By default it is 0.9, and 1 with ``horizon``, ``stages`` or
            ``final_reward``.
        target: The policy to evaluate: an action, probabilities, a function or a module of the state. None takes
            the log's target columns.
        query: The states to value, as a path, table or array. None values the logged starts.
        method: ``"auto"``, ``"paper"``, the name of a baseline, or any ``Estimator``.
        seed: Fixes all randomness.
        baseline: A policy, given like a target, to judge the target against in the logger's place.
        horizon: Ask for the sum of only so many rewards.
        per_step: Ask for the long-run mean reward of a decision. It takes no gamma.
        over: With ``"decisions"``, take the mean over the state of every logged decision, and not over the starts.
        distribution: Ask for the spread of the return, as ``Result.distribution``.
        confounding: Ask for ``Result.bounds``, if something unlogged changed each action's odds up to so many times.
        level: The coverage of the intervals.
        options: How to read the log.
        progress: Whether to say what was read, and show progress, on standard error.
        log_dir: Where to write the fit's TensorBoard events. Without it, nothing is written.
        trainer: ``accelerator``, ``devices``, ``num_nodes`` and ``strategy``, as for a Lightning Trainer.
            With several devices the program starts again for each, and every process gets the whole result.
        reading: Any field of ``LogOptions``, such as ``reward="quality"``. Four of them also ask a question:
            ``by="column"`` for ``Result.groups``, ``reward=["a", "b"]`` for ``Result.outcomes``,
            ``weight="column"`` for the mean over a population that the log is a sample of, and
            ``missing_reward="model"`` to use the steps whose reward was not recorded.
            ``stages=["L1:A1", "L2,M2:A2"]`` reads a table with a row for each person.

    Raises:
        InputError: For anything that cannot be used, with what was found and what to do.

    Three steps that end with a reward of 1 are worth ``0.9 ** 2``:

    >>> episode = {"state": [3, 2, 1], "action": ["go"] * 3, "reward": [0, 0, 1], "terminal": [0, 0, 1]}
    >>> result = evaluate([episode] * 20, gamma=0.9, target="go")
    >>> round(result.value, 2), result.predict([[2], [1]]).round(2).tolist()
    (0.81, [0.9, 1.0])
    """
    given = {name: value for name, value in locals().items() if name not in ("log", "target", "reading")}
    return answer(read_question(log, Arguments.of(**given, **reading)), target)


def compare(
    log: Any,
    targets: Mapping[str, Any] | Sequence[Any],
    gamma: float | None = None,
    *,
    rank_by: str = "value",
    **options: Any,
) -> Comparison:
    """Rank several policies, and the logger, on one log.

    The log is read once, and every policy is fitted with the same seed, and so on the same folds and features.

    Args:
        log: As for ``evaluate``.
        targets: Policies by name, each as the ``target`` of ``evaluate``. Those in a list are named by what they are.
        gamma: The discount per step.
        rank_by: ``"value"``, or ``"cvar"`` for the mean of the worst tenth of returns, or with another share, as in
            ``"cvar:0.05"``.
        options: Other arguments of ``evaluate``. Here ``baseline`` may also be the name of one of ``targets``.
    """
    named, share = named_targets(targets), worst_share_of(rank_by)
    options |= {"distribution": True} if share else {}
    if isinstance(baseline := options.get("baseline"), str) and baseline in named:
        options["baseline"] = named[baseline]
        require("baseline", baseline, named[baseline] is not None, "Give that policy as TargetColumns(NAME), not None.")
    elif baseline is not None and BASELINE in named:
        raise InputError(f"The name {BASELINE!r} stands for the policy that baseline gives. Choose another.")
    question = read_question(log, Arguments.of(gamma, **options))
    results = answers(question, named)
    first, *others = (
        Comparison.of({name: result.outcomes[outcome] for name, result in results.items()}, share)
        for outcome in question.outcomes
    )
    return replace(first, others=tuple(others))
