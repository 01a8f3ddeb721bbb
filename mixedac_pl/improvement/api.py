"""``improve``: hold some episodes out, learn on the rest, and evaluate on those."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from mixedac_pl.errors import InputError
from mixedac_pl.estimand import is_number, require
from mixedac_pl.evaluation.answer import answer, answers
from mixedac_pl.evaluation.arguments import Arguments
from mixedac_pl.evaluation.methods import contained
from mixedac_pl.evaluation.origin import Origin
from mixedac_pl.evaluation.question import Question, read_question
from mixedac_pl.findings.proposal import Learning, Rule
from mixedac_pl.improvement.parts import split, without_copies
from mixedac_pl.improvement.policy import GreedyChoice, LearnedPolicy
from mixedac_pl.improvement.rules import leaves_of
from mixedac_pl.improvement.trees import rule_like
from mixedac_pl.results.proposal import Proposal

_DEEPEST, _HOLDOUT = 5, 0.3


def improve(
    log: Any,
    gamma: float | None = None,
    depth: int | None = None,
    learner: Callable[[pd.DataFrame], Any] | None = None,
    *,
    holdout: float | None = None,
    **options: Any,
) -> Proposal:
    """Learn a policy from some of a log's episodes, and value that policy on the others.

    Args:
        log: As for ``evaluate``.
        gamma: The discount per step.
        depth: Propose a rule whose lines have at most so many tests, from 1 to 5.
        learner: Your own way of learning. It gets the episodes to learn from as a DataFrame with the log's columns,
            and returns any target. Continuous actions need one.
        holdout: The share of the episodes that is kept for valuing. More gives a narrower interval, and less a
            better policy. By default it is 0.3, but single decisions are cross-fitted: every row serves both ends.
        options: Other arguments of ``evaluate``, but ``target``. Of several rewards, the first is raised.

    Raises:
        InputError: For anything that cannot be used, with what was found and what to do.

    >>> rows = [(kind, action, float((kind == "new") == (action == "call"))) for kind in ("new", "old")
    ...         for action in ("call", "wait")] * 50
    >>> log = pd.DataFrame(rows, columns=["state_kind", "action", "reward"])
    >>> improve(log, gamma=0, behavior_prob=0.5).act({"state_kind": ["new", "old"]}).tolist()
    ['call', 'wait']
    """
    is_depth = depth is None or (is_number(depth, Integral) and 1 <= depth <= _DEEPEST)
    require("depth", depth, is_depth, f"Give a whole number from 1 to {_DEEPEST}.")
    require("learner", learner, learner is None or callable(learner), "Give a function from a DataFrame to a target.")
    is_share = holdout is None or (is_number(holdout) and 0 < holdout < 1)
    require("holdout", holdout, is_share, "Give a share between 0 and 1, such as 0.3.")
    if depth is not None and learner is not None:
        raise InputError("depth and learner do not go together: a rule is made from our own learners. Leave one out.")
    if "target" in options:
        raise InputError("improve takes no target, as it learns one. To judge that against yours, give it as baseline.")
    arguments = Arguments.of(gamma, **options)
    if any((arguments.trainer or {}).get(name, 1) != 1 for name in ("devices", "num_nodes")):
        raise InputError("improve runs in one process. Use one device.")
    question = read_question(log, arguments)
    if learner is None:
        _require_choices(question)
    origin, question = Origin.of(question.log), replace(question, log=without_copies(question.log))
    seen, unseen = (replace(question, log=part) for part in split(question.log, holdout or _HOLDOUT, arguments.seed))
    settings = question.settings
    if settings.is_immediate and settings.method == "auto" and (learner, depth, holdout) == (None, None, None):
        with contained(arguments.seed):
            return _cross_fitted(question, origin)
    # What the last evaluation would refuse of the question is refused before the learning.
    _ = unseen.estimator, unseen.grouping, unseen.baseline
    if learner is None:
        with contained(arguments.seed):
            return _by_ours(depth, seen, unseen, origin)
    is_frame = isinstance(log, pd.DataFrame) and not arguments.options.stages
    rows = log.iloc[seen.log.source.table_rows()[0]].copy() if is_frame else seen.log.to_frame()
    return _by_learner(learner, rows, seen, unseen)


def _require_choices(question: Question) -> None:
    log = question.log
    if not log.source.discrete:
        raise InputError(
            f"The actions of {log.name} are continuous, and improve learns only among discrete ones. Give your own way "
            "of learning as learner=f (--learner FILE.py:NAME), which is valued in the same manner. If the actions are "
            "a few levels, set --action-type discrete."
        )
    if len(log.encoder.action_labels or ()) < 2:
        raise InputError(f"{log.name} has only one action, so it cannot show a better one. Log a policy that varies.")


def _cross_fitted(question: Question, origin: Origin) -> Proposal:
    # Imported late, so that bad input is refused without waiting for Lightning.
    from mixedac_pl.improvement.decisions import CrossFitted, learn_without_each_fold

    _ = question.estimator, question.grouping, question.baseline
    name, choices = learn_without_each_fold(question)
    blend = GreedyChoice([scores for choice in choices for scores in choice.scores], choices[0].support)
    policy = LearnedPolicy("the proposed policy", question.log.encoder.to_json(), blend)
    question.say("Evaluating each row by the policy that has not seen it")
    result = answer(CrossFitted.of(question, policy, choices), policy)
    policy.origin = origin
    return Proposal.of(result, policy, Learning(question.log.start_count, name, {}, len(choices)))


def _by_ours(depth: int | None, seen: Question, unseen: Question, origin: Origin) -> Proposal:
    from mixedac_pl.improvement.choice import choose, learn

    name, trials = choose(seen)
    policies, steps = learn(seen, name)
    encoder, learning = seen.log.encoder, Learning(seen.log.start_count, name, trials)
    free = LearnedPolicy("the proposed policy", encoder.to_json(), policies[name])
    unseen.say(f"Evaluating on the {unseen.log.start_count:,} held-out episodes")
    if depth is None:
        result, free.origin = answer(unseen, free), origin
        return Proposal.of(result, free, learning)
    tree = rule_like(policies[name], encoder, steps.codes, steps.sampling, depth)
    policy = LearnedPolicy("the proposed rule", encoder.to_json(), tree)
    result, other = answers(unseen, {"the rule": policy, "the unrestricted policy": free}).values()
    rule = Rule(leaves_of(unseen, policy, tree, result.difference), other.target - result.target)
    policy.origin = origin
    return Proposal.of(result, policy, learning, rule)


def _by_learner(learner: Callable[..., Any], rows: pd.DataFrame, seen: Question, unseen: Question) -> Proposal:
    name = getattr(learner, "__name__", type(learner).__name__)
    seen.say(f"Learning from {len(rows):,} rows with {name}")
    try:
        target = learner(rows)
    except Exception as error:
        raise InputError(f"The learner {name} failed ({type(error).__name__}: {error}).") from error
    if target is None:
        raise InputError(f"The learner {name} returned None. Return a target, such as a function of the state.")
    unseen.say(f"Evaluating on the {unseen.log.start_count:,} held-out episodes")
    return Proposal.of(answer(unseen, target), target, Learning(seen.log.start_count, name, {}))
