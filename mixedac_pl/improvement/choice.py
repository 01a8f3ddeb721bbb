"""The ways of learning a policy, and the trial that chooses among them."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation.answer import answers
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.improvement.boosting import learn_forest
from mixedac_pl.improvement.network import learn_lines, learn_networks
from mixedac_pl.improvement.parts import FEWEST_EPISODES, plain, split, units_of
from mixedac_pl.improvement.policy import GreedyChoice, LearnedPolicy, Scores
from mixedac_pl.improvement.steps import Steps, steps_of

LEARNERS: dict[str, Callable[[Steps, int], Scores | None]] = {
    "network": learn_networks,
    "boosted trees": learn_forest,
    "linear model": learn_lines,
}
"""Each takes steps and a seed, and gives action values, or None where it does not apply."""

BLEND = "blend"
_TRIAL_SHARE = 0.3
# A trial is noisy and the blend is seldom far behind, so another must lead it by more than an interval of this level.
_LEAD_LEVEL = 0.8


def learn(question: Question, names: Iterable[str]) -> tuple[dict[str, GreedyChoice], Steps]:
    """The policy of each of these learners on the question's log, and that of their blend."""
    steps, scores = steps_of(question.log, question.arguments.estimand, question.settings.seed), {}
    question.say(f"Learning from {len(steps.state):,} steps")
    for name in names:
        if (found := LEARNERS[name](steps, question.settings.seed)) is not None:
            scores[name] = [found]
    scores[BLEND] = [found for own in scores.values() for found in own]
    return {name: GreedyChoice(own, steps.support) for name, own in scores.items()}, steps


def choose(question: Question) -> tuple[str, dict[str, float]]:
    """Learn in every way on a part of the log, and evaluate on the rest. Returns the winner, and each one's value."""
    if len(units_of(question.log)) < 4 * FEWEST_EPISODES:
        return BLEND, {}
    seen, unseen = split(question.log, _TRIAL_SHARE, question.settings.seed)
    trial = plain(question, unseen, Pairing(_LEAD_LEVEL), query=question.query)
    learned, encoding = learn(replace(question, log=seen), LEARNERS)[0], seen.encoder.to_json()
    question.say(f"Trying each learner on {unseen.start_count:,} other episodes")
    try:
        results = answers(trial, {name: LearnedPolicy(name, encoding, one) for name, one in learned.items()})
    except InputError as error:
        # So small a part may lack an action. What is wrong with the whole log is refused by the last evaluation.
        question.say(f"The trial is left out. {error}")
        return BLEND, {}
    values = {name: result.target for name, result in results.items()}
    leaders = [name for name, value in values.items() if (value - values[BLEND]).verdict == "better"]
    return max(leaders, key=values.__getitem__, default=BLEND), {name: one.value for name, one in values.items()}
