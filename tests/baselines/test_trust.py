from dataclasses import replace

import numpy as np
import pytest
import torch

from mixedac_pl import Episodes, Task
from mixedac_pl.baselines import FQE, PDIS, SNPDIS, DoublyRobust, GenDICE, KernelBRM, LoggedReturn, MeanReward
from mixedac_pl.baselines.networks import ActionNetwork, Units
from mixedac_pl.baselines.transitions import transitions_of
from mixedac_pl.errors import InputError
from mixedac_pl.policies import attach_target

BRIEF_FQE = FQE(hidden=8, iterations=2, steps=2, batch_size=16)


def task_of(action, reward, chance, *, gamma, target=1, state=None, terminal=True, **asked):
    """``action`` and ``reward`` are ``[E, T]``, and the logger takes action 1 with ``chance``."""
    count, steps = action.shape
    state = torch.as_tensor(np.zeros(action.shape) if state is None else state).reshape(-1, 1)
    action, ones = torch.as_tensor(action).flatten().long(), torch.ones(count, dtype=torch.int64)
    logger = None if chance is None else state.new_tensor([1 - chance, chance])[action].log()
    reward = torch.as_tensor(reward).flatten().double()
    ends = state[::steps], ones == terminal, torch.arange(count), 0 * ones
    episodes, policy = attach_target(Episodes(state, action, reward, steps * ones, *ends, ("0", "1"), logger), target)
    return Task(episodes, gamma, target=policy, **asked)


def covers(estimate, truth):
    return abs(estimate.value - truth) <= estimate.uncertainty.half_width()


@pytest.mark.parametrize("estimator", [PDIS(), SNPDIS()], ids=type)
def test_rare_clicks_are_covered_even_where_an_arm_has_none(estimator):
    rng, hits = np.random.default_rng(0), []
    for _ in range(100):
        action, reward = rng.random((1500, 1)) < 0.1, rng.random((1500, 1)) < 0.01
        hits.append(covers(estimator.estimate(task_of(action, reward, 0.1, gamma=0)), 0.01))
    assert np.mean(hits) >= 0.93
    silent = estimator.estimate(task_of(action, reward & ~action, 0.1, gamma=0))
    assert silent.uncertainty.half_width() == pytest.approx(3 / action.sum(), rel=0.05)


@pytest.mark.parametrize("estimator", [SNPDIS(), LoggedReturn(), MeanReward()], ids=type)
def test_a_log_with_no_event_at_all_still_has_an_interval(estimator):
    action = np.arange(100)[:, None] % 2
    assert covers(estimator.estimate(task_of(action, 0 * action, 0.5, gamma=0)), 0.02)


def test_steps_that_no_episode_reaches_do_not_count_as_nothing():
    rng = np.random.default_rng(0)
    action = rng.random((20, 30)) < 0.4
    task = task_of(action, 100 + action + rng.normal(size=action.shape), 0.4, gamma=0.9)
    estimate = SNPDIS().estimate(task)
    assert covers(estimate, 101 * (1 - 0.9**30) / 0.1)
    assert estimate.uncertainty.half_width() < 30
    for found in (estimate, PDIS().estimate(task), DoublyRobust(BRIEF_FQE).estimate(task)):
        assert not found.answerable
        assert "No logged episode follows the target" in found.warnings[0].message


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("steps", [3, 20, 80])
def test_long_episodes_are_covered_or_warned_of(steps, late):
    """The reward counts the action 1 so far, so that the logger's own episodes fall ever further behind."""
    rng, paid = np.random.default_rng(steps), np.arange(steps) >= (steps - 1) * late
    truth, estimates = (0.7 * np.arange(1, steps + 1) * paid).sum(), []
    for _ in range(30):
        action = rng.random((300, steps)) < 0.5
        estimates.append(SNPDIS().estimate(task_of(action, action.cumsum(1) * paid, 0.5, gamma=1, target=[0.3, 0.7])))
    assert np.mean([covers(one, truth) or not one.answerable for one in estimates]) >= 0.85
    assert {bool(one.warnings) for one in estimates} <= {3: {False}, 20: {False, True}, 80: {True}}[steps]


@pytest.mark.parametrize("estimator", [SNPDIS(), KernelBRM(), BRIEF_FQE, GenDICE(updates=2, batch_size=8)], ids=type)
def test_a_logger_that_follows_a_rule_cannot_answer(estimator):
    state = np.random.default_rng(0).normal(size=(200, 1))
    estimate = estimator.estimate(task_of(state > 0, state, None, gamma=0, state=state))
    assert not estimate.answerable
    assert [caution.code for caution in estimate.warnings].count("logger_too_narrow") == 1
    assert estimator.estimate(task_of(state[::-1] > 0, state, 0.5, gamma=0, state=state)).answerable


def test_a_horizon_sums_that_many_rewards_of_episodes_that_are_long_enough():
    action = np.array([[0, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]])
    task = task_of(action, action * [1, 10, 100], 0.5, gamma=1, terminal=False, horizon=2)
    for estimator, value in ((PDIS(), 11), (SNPDIS(), 11), (LoggedReturn(), 5.5)):
        assert (estimate := estimator.estimate(task)).value == pytest.approx(value)
        assert "cut_short" not in [caution.code for caution in estimate.warnings]
    with pytest.raises(InputError, match="4 of 4 episodes are cut off before 4 steps"):
        SNPDIS().estimate(replace(task, horizon=4))
    ended = task_of(action, action * [1, 10, 100], 0.5, gamma=1, horizon=4)
    assert LoggedReturn().estimate(ended).value == pytest.approx(55.5)


@pytest.mark.parametrize("target", [lambda s: 0 * s + 0.5, lambda s, a: a + 0.5], ids=["constant", "shifted"])
def test_fqe_values_a_target_with_no_ratio_which_others_refuse(drift, target):
    """The value depends only on the mean action, which is that of the problem's own target."""
    episodes, policy = attach_target(drift.task.episodes, target)
    task = replace(drift.task, episodes=episodes, target=policy)
    fqe = FQE(hidden=32, lr=3e-3, iterations=16, steps=15, batch_size=512)
    assert fqe.estimate(task).value == pytest.approx(drift.start_value, abs=0.2)
    assert np.isfinite(GenDICE(updates=2, batch_size=8).estimate(task).value)
    for estimator in (PDIS(), SNPDIS(), DoublyRobust(), KernelBRM(memory=99)):
        with pytest.raises(InputError, match="value of the noisy policy"):
            estimator.estimate(task)


def test_a_long_fqe_run_takes_few_draws_at_a_time_unless_its_iterations_are_set(drift, first, monkeypatch):
    task, widths, evaluate = replace(first(drift.task, 2), gamma=0.92), [], ActionNetwork.evaluate
    monkeypatch.setattr(ActionNetwork, "evaluate", lambda q, at: widths.append(at.weight.shape[1]) or evaluate(q, at))
    FQE(hidden=4, steps=1).estimate(task)
    assert (set(widths[:-1]), widths[-1]) == ({4}, 64)
    FQE(hidden=4, steps=1, iterations=2).estimate(task)
    assert widths[-3:] == [64] * 3


def test_discrete_actions_are_not_copied_for_each_state(chain):
    steps = transitions_of(chain.task, 1, "fqe")
    assert Units().transitions(steps.take(steps.known)).following.action.untyped_storage().nbytes() == 4 * 2 * 2
