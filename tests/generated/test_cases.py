"""The generator's own answers, against plain simulation. No estimator runs here."""

import numpy as np
import pytest

from tests.generated.cases import Key, draw_case
from tests.generated.options import TAGS, draw_tags
from tests.generated.recording import SITES, draw_spelling, draw_steps

SEEDS = (6, 14, 29, 49, 61, 67, 115, 173, 254, *range(16, 32, 2))
ERRORS = 4.5  # Standard errors, for some hundreds of comparisons.


def choose(random, chances):
    return (random.random((len(chances), 1)) < chances.cumsum(1)).argmax(1)


def simulate(case, policy, reward, state, random):
    """The return from each state, or with ``per_step`` its mean reward over 1,000 late steps."""
    process, asked = case.process, case.arguments
    gamma, per_step = asked.get("gamma", 1), asked.get("per_step", False)
    total, running = np.zeros(len(state)), np.arange(len(state))
    for step in range(1500 if per_step else asked.get("horizon", 10**6)):
        if not len(running) or gamma**step < 1e-6:
            break
        action = choose(random, policy[state])
        part = state, action, choose(random, reward.chance[state, action])
        paid = random.normal(reward.center[part], reward.spread[part])
        total[running] += paid * ((step >= 500) / 1000 if per_step else gamma**step)
        ended = random.random(len(state)) < process.ends[state, action]
        state = choose(random, process.move[state, action])
        if per_step:
            state[ended] = choose(random, np.tile(process.start, (ended.sum(), 1)))
        else:
            state, running = state[~ended], running[~ended]
    return total


def valued_states(case, random, count):
    """True states that the question asks about, each from its own episode, and their groups or query rows."""
    tags, asked = set(case.tags), case.arguments
    spelling = draw_spelling(case.seed, tags, case.process)
    if "query" in tags:
        row = random.integers(len(asked["query"]), size=count)
        state = choose(random, np.array(case.question.queries)[row])
        shown = spelling.states(state, 0, random).drop(columns="state_idle", errors="ignore")
        assert (shown.to_numpy() == asked["query"][shown.columns].to_numpy()[row]).all()
        return state, row
    if "over" not in asked:
        state = grouped_by = choose(random, np.tile(case.process.start, (count, 1)))
    else:
        steps = draw_steps(case.seed + 1, tags, case.process, 2 * count).query("action >= 0")
        steps["first"] = steps.groupby("episode").state.transform("first")
        # Keeping an episode in proportion to its length makes every decision equally likely.
        kept = steps[steps.step == random.integers(case.process.length, size=2 * count)[steps.episode]]
        state = kept.state.to_numpy()
        grouped_by = state if asked.get("gamma") == 0 or asked.get("horizon") == 1 else kept["first"].to_numpy()
    if "by" not in asked:
        return state, None
    if case.question.label is None:
        return state, SITES[random.integers(2, size=len(state))]
    return state, case.question.label[grouped_by]


def agrees(truth, sample):
    return abs(sample.mean() - truth.value) <= ERRORS * sample.std() / len(sample) ** 0.5 + truth.slack


@pytest.mark.parametrize("seed", SEEDS)
def test_true_answers_agree_with_simulation(seed):
    case, random = draw_case(seed), np.random.default_rng(seed)
    state, part = valued_states(case, random, 400 if "per_step" in case.tags else 4000)
    policies = {name: target.chances for name, target in case.targets.items()} | {"logger": case.process.logger}
    policies["rival"] = case.baseline.chances if case.baseline else case.process.logger
    returns = {
        (name, outcome): simulate(case, policy, reward, state, random)
        for name, policy in policies.items()
        for outcome, reward in case.process.rewards.items()
    }
    for key, truth in case.truths.items():
        sample = returns["logger" if key.quantity == "logger" else key.policy, key.outcome]
        if "gain" in key.quantity or key.quantity == "pair":
            sample = sample - returns[key.part if key.quantity == "pair" else "rival", key.outcome]
        if key.quantity in ("group", "group_gain", "query"):
            sample = sample[part == (key.part if key.quantity == "query" else key.part.partition(",")[0])]
        if key.quantity == "quantile":
            error = ERRORS * (key.part * (1 - key.part) / len(sample)) ** 0.5
            low, high = np.quantile(sample, [key.part - error, key.part + error])
            assert low - truth.slack <= truth.value <= high + truth.slack, key
            continue
        if key.quantity == "cvar":
            cut = np.quantile(sample, key.part)
            sample = cut - (cut - sample).clip(0) / key.part
        assert len(sample) < 30 or agrees(truth, sample), (key, truth, sample.mean(), sample.std() / len(sample) ** 0.5)


def test_those_seeds_cover_every_tag():
    assert set().union(*map(draw_tags, SEEDS)) == set(TAGS)


def test_logged_rewards_add_up_to_the_loggers_true_value():
    unfit = {"ragged", "query", "over_decisions", "missing_rewards", "few_long", "distribution", "weighted"}
    cases = [draw_case(seed) for seed in range(150) if "horizon" in (tags := draw_tags(seed)) and not tags & unfit]
    cases = [case for case in cases if case.arguments["horizon"] <= case.process.length]
    assert len(cases) >= 8
    for case in cases:
        rows = case.log[case.log.step < case.arguments["horizon"]]
        returns = (rows.reward * case.arguments.get("gamma", 1) ** rows.step).groupby(rows.episode).sum()
        assert agrees(case.truths[Key(next(iter(case.targets)), "reward", "logger")], returns), case.seed


def test_weights_make_up_for_thinning():
    case = draw_case(next(seed for seed in range(500) if {"weighted", "single_rows"} <= draw_tags(seed)))
    share, log = case.process.start @ (case.process.cell % 2), case.log
    assert np.average(log.weight == 2, weights=log.weight) == pytest.approx(share, abs=0.05)
    assert (log.weight == 2).mean() < share - 0.05


def test_a_seed_gives_one_log():
    assert draw_case(3).log.equals(draw_case(3).log)
