"""The distribution of the return, against rollouts of a known table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binom

from mixedac_pl import Task, compare
from mixedac_pl.findings.distribution import Returns
from mixedac_pl.findings.quantities import Pairing
from tests.auto.test_auto import on_policy
from tests.auto.test_questions import FAMILIES, by_family, logged
from tests.chains import GAMMA, Chain


def rollouts(chain, gamma, steps, count=100_000):
    random = np.random.default_rng(0)
    state, alive, total = random.integers(4, size=count), np.ones(count), np.zeros(count)
    for time in range(steps):
        action = (random.random(count) < chain.target[state, 1]).astype(int)
        total += alive * gamma**time * chain.reward[state, action]
        alive *= random.random(count) >= chain.ends[state, action]
        state = (random.random((count, 1)) > chain.moves[state, action].cumsum(1)[:, :3]).sum(1)
    return np.sort(total)


def returns_of(estimator, task):
    return Returns(estimator.estimate(task).distribution, Pairing(0.99), len(task.episodes))


@by_family
@pytest.mark.parametrize(("ending", "gamma", "horizon"), [(0.0, GAMMA, None), (0.5, 1.0, None), (0.1, 1.0, 12)])
def test_quantiles_and_the_worst_share_are_those_of_rollouts(estimator, ending, gamma, horizon):
    chain = Chain(ending)
    found = returns_of(estimator, Task(logged(chain, 1500, 8), gamma, horizon=horizon, distribution=True))
    true = rollouts(chain, gamma, horizon or 60)
    for answer, expected in [
        (found.quantile(0.1), true[10_000]),
        (found.quantile(0.7), true[70_000]),
        (found.cvar(0.1), true[:10_000].mean()),
        (found.mean, true.mean()),
    ]:
        low, high = answer.interval
        assert low <= expected <= high
        assert high - low < true.std()


def test_the_influence_is_the_spread_over_logs():
    chain = Chain(0.2)
    tasks = (Task(logged(chain, 150, 6, seed), 0.6, distribution=True) for seed in range(25))
    curves = [returns_of(FAMILIES["states"], task) for task in tasks]
    middle = np.median(rollouts(chain, 0.6, 20))
    errors = [np.interp(middle, one.grid, one.curve.influence.norm(dim=0)) for one in curves]
    assert np.mean(errors) == pytest.approx(np.std([one.below(middle) for one in curves]), rel=0.35)


def test_a_count_keeps_its_whole_numbers():
    reward = (torch.rand(800, 5, generator=torch.Generator().manual_seed(0)) < 0.2).double()
    task = Task(on_policy(torch.zeros(800, 6, 1), reward), 1.0, horizon=5, distribution=True)
    found = returns_of(FAMILIES["states"], task)
    assert [found.below(count) for count in range(4)] == pytest.approx(binom.cdf(range(4), 5, reward.mean()), abs=0.005)
    assert found.quantile(0.5).value == 1


def test_a_single_decision_has_the_weighted_distribution_of_its_rewards():
    generator = torch.Generator().manual_seed(0)
    reward = (torch.randn(2000, 1, generator=generator).exp() - 2).clamp(min=0)
    log = on_policy(torch.zeros(2000, 2, 1), reward, terminal=True)
    weight = 0.5 + (torch.arange(2000) % 2).double()
    found = returns_of(FAMILIES["states"], Task(replace(log, target_logprob=weight.log()), 0.0, distribution=True))
    assert found.below(0).value == pytest.approx(float(weight[log.reward == 0].sum() / weight.sum()))
    assert found.quantile(0.5).value == 0
    assert found.mean.value == pytest.approx(float(weight @ log.reward / weight.sum()), rel=0.01)


def test_of_two_policies_with_one_mean_the_safer_ranks_first():
    random = np.random.default_rng(0)
    bold = random.random(1500) < 0.5
    log = {
        "episode": np.arange(1500) // 10,
        "state": random.integers(2, size=1500),
        "action": np.where(bold, "bold", "safe"),
    }
    log["reward"] = 1 + np.where(bold, 3, 0.3) * random.normal(size=1500)
    asked = {"gamma": 0.7, "behavior_prob": 0.5, "method": FAMILIES["states"], "distribution": True, "rank_by": "cvar"}
    found = compare(pd.DataFrame(log), targets={"bold": "bold", "safe": "safe"}, **asked)
    assert found.to_frame().policy.tolist() == ["safe", "logger", "bold"]
