"""The ways of learning a policy, and the trial that chooses among them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixedac_pl.auto.search import Search
from mixedac_pl.errors import InputError
from mixedac_pl.evaluation.answer import answers
from mixedac_pl.evaluation.auto import AutoEstimator
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.improvement.boosting import learn_forest
from mixedac_pl.improvement.model import learn_in_model
from mixedac_pl.improvement.network import learn_lines, learn_networks
from mixedac_pl.improvement.parts import FEWEST_EPISODES, plain, split, units_of
from mixedac_pl.improvement.policy import GreedyChoice, LearnedPolicy, Scores
from mixedac_pl.improvement.steps import Steps, steps_of
from mixedac_pl.improvement.trees import support_of

LEARNERS: dict[str, Callable[[Steps, int], Scores | None]] = {
    "network": learn_networks,
    "boosted trees": learn_forest,
    "model of the process": learn_in_model,
    "linear model": learn_lines,
}
"""Each takes steps and a seed, and gives action values, or None where it does not apply."""

BLEND, CAUTIOUS = "blend", "cautious blend"
# The cautious blend keeps to the actions that the logger takes with this share of an even chance.
_USUAL = 0.25
_TRIAL_SHARE = 0.3
# A trial is noisy and the blend is seldom far behind, so another must lead it by more than an interval of this level.
_LEAD_LEVEL = 0.8


def learn(question: Question, chosen: str = BLEND) -> tuple[dict[str, GreedyChoice], Steps]:
    """By name, the chosen policy as learned on the question's log. A blend comes with all the others."""
    steps, scores = steps_of(question.log, question.arguments.estimand, question.settings.seed), {}
    question.say(f"Learning from {len(steps.state):,} steps")
    for name in [chosen] if chosen in LEARNERS else LEARNERS:
        if (found := LEARNERS[name](steps, question.settings.seed)) is not None:
            scores[name] = [found]
    scores[BLEND] = [found for own in scores.values() for found in own]
    usual = support_of(steps.encoder, steps.codes, steps.action, _USUAL)
    policies = {name: GreedyChoice(own, steps.support) for name, own in scores.items()}
    return policies | {CAUTIOUS: GreedyChoice(scores[BLEND], usual)}, steps


def choose(question: Question) -> tuple[str, dict[str, float]]:
    """Learn in every way on a part of the log, and evaluate on the rest. Returns the winner, and each one's value."""
    if len(units_of(question.log)) < 4 * FEWEST_EPISODES:
        return BLEND, {}
    seen, unseen = split(question.log, _TRIAL_SHARE, question.settings.seed)
    trial = plain(question, unseen, Pairing(_LEAD_LEVEL), query=question.query)
    if trial.arguments.method == "auto":
        # Rollouts of every policy would take most of the time, and flatter the one that was learned in a like model.
        trial = replace(trial, arguments=replace(trial.arguments, method=AutoEstimator(Search(models=[]))))
    (learned, steps), encoding = learn(replace(question, log=seen)), seen.encoder.to_json()
    # The ratios alone can value one rare action. A run of them is left to a model's guess, which leans upward.
    if not steps.discount.any() or np.array_equal(learned[CAUTIOUS].support(steps.codes), steps.support(steps.codes)):
        del learned[CAUTIOUS]
    question.say(f"Trying each learner on {unseen.start_count:,} other episodes")
    try:
        results = answers(trial, {name: LearnedPolicy(name, encoding, one) for name, one in learned.items()})
    except InputError as error:
        # So small a part may lack an action. What is wrong with the whole log is refused by the last evaluation.
        question.say(f"The trial is left out. {error}")
        return BLEND, {}
    values = {name: result.target for name, result in results.items()}
    near = [name for name, one in results.items() if all(caution.code != "weak_overlap" for caution in one.warnings)]
    eligible = near if CAUTIOUS in near else list(values)
    standing = BLEND if BLEND in eligible else CAUTIOUS
    leaders = [name for name in eligible if (values[name] - values[standing]).verdict == "better"]
    return max(leaders, key=values.__getitem__, default=standing), {name: one.value for name, one in values.items()}
