"""Rare episodes, rare rewards and shifted rewards, under the default search."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mixedac_pl import InputError, evaluate
from mixedac_pl.policies import UsualCare, WhereAvailable
from tests.samples import shop


def table(lengths, terminal=True):
    """Episodes whose state is their step, under a fair coin."""
    step = np.concatenate([np.arange(length) for length in lengths])
    log = pd.DataFrame({"episode": np.repeat(np.arange(len(lengths)), lengths), "step": step})
    ends = terminal & (step == np.repeat(lengths, lengths) - 1)
    action = np.random.default_rng(0).integers(2, size=len(log))
    return log.assign(state_at=[f"s{one}" for one in step], action=action, terminal=ends, behavior_prob=0.5)


def test_a_loss_late_in_one_episode_of_a_hundred_is_kept():
    log = table(np.where(np.arange(1000) % 100, 1, 4))
    log["reward"] = np.random.default_rng(1).normal(size=len(log)) * (log.step == 0) - 50.0 * (log.step == 3)
    found = evaluate(log, 1, "uniform", distribution=True).distribution
    assert found.below(-25).value == pytest.approx(0.01, abs=0.001)
    assert found.cvar(0.05).value == pytest.approx(log.groupby("episode").reward.sum().nsmallest(50).mean(), rel=0.05)


def test_a_run_of_gains_that_no_episode_shows_does_not_wrap_into_a_loss():
    log = table(np.where(np.arange(1200) % 30, 1, 7))
    log["reward"] = np.where(log.step == 0, np.random.default_rng(1).random(len(log)), 10.0 * log.action)
    found = evaluate(log, 1, {0: 0.2, 1: 0.8}, distribution=True).distribution
    # One episode in 30 wins 10 on each of six steps with a chance of 0.8.
    for wins in (3, 4, 5):
        assert 1 - found.below(10 * wins + 5).value == pytest.approx(stats.binom.sf(wins, 6, 0.8) / 30, abs=0.002)
    assert found.below(-0.5).value < 0.001


def test_a_rare_loss_is_limited_by_the_rows_of_the_targets_arm():
    random = np.random.default_rng(0)
    log = {"state": random.integers(2, size=1000), "action": np.arange(1000) % 10, "reward": 1 + random.random(1000)}
    found = evaluate(pd.DataFrame(log), 0, 0, behavior_prob=0.1, distribution=True).distribution
    assert found.below(0).interval == pytest.approx(stats.binomtest(0, 100).proportion_ci(), rel=0.1)
    assert found.difference.below(0).interval[1] >= 0.033


@pytest.mark.parametrize("shift", [0, 1000])
def test_long_run_bounds_of_episodes_of_one_length_move_with_the_rewards(shift):
    log = table([2] * 1500)
    log["reward"] = shift + (log.step == 0) * np.random.default_rng(1).normal(size=len(log))
    result = evaluate(log, target=1, per_step=True, confounding=3)
    # Every other step has a standard normal reward, whose mean pinball loss at 1 / 4 is its density there.
    expected = 0.5 * 0.5 * (3 - 1 / 3) * stats.norm.pdf(stats.norm.ppf(0.25))
    assert np.subtract(result.bounds, result.interval) == pytest.approx([-expected, expected], rel=0.1)


def test_bounds_on_a_lifetime_allow_for_endings_though_all_rewards_are_equal():
    log = table(np.random.default_rng(1).geometric(0.5, 3000)).assign(state_at="alive", reward=1.0)
    result = evaluate(log, 1, 1, confounding=2)
    # The chance of going on, 1 / 2, can be reweighted by 3 / 4, and so can that of ending.
    assert result.bounds == pytest.approx((1 / (1 - 3 / 8), 1 / (3 / 8)), rel=0.1)
    assert result.bounds[0] < 1.6 < 8 / 3 < result.bounds[1]


SWAP = UsualCare.replacing({"call": "wait", "wait": "call"})


@pytest.mark.parametrize("target", [SWAP, WhereAvailable("call", SWAP), lambda state, action: action])
def test_bounds_on_a_change_to_the_loggers_action_are_refused(target):
    with pytest.raises(InputError, match="follows the logger's action"):
        evaluate(shop(), 0, target, confounding=2)


def test_a_lifetime_is_never_negative_though_equal_rewards_set_no_limits():
    log = table(np.random.default_rng(1).geometric(0.5, 600)).assign(state_at="alive", reward=1.0)
    assert evaluate(log, 0.9, "uniform", distribution=True).distribution.grid[0] == 0
