"""Horizons, long-run means, decisions and groups, against exact values on a table."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import AutoEstimator, InputError, Search, Task, evaluate
from mixedac_pl.modules import ActionFeatures, KernelFeatures, MaternKernel, Recipe
from tests.chains import GAMMA, Chain

CELLS = torch.eye(4, dtype=torch.float64)
FAMILIES = {
    "states": AutoEstimator(Search([KernelFeatures(MaternKernel())], [], [], [], [Recipe()], [1e-6], None, [])),
    "actions": AutoEstimator(Search([], [], [], [], ridges=[1e-6], action_features=[ActionFeatures()])),
}
ESTIMATORS = FAMILIES | {"default": AutoEstimator()}
by_family = pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)


def logged(chain, episodes, steps, seed=0):
    log, target = chain.record(episodes, steps, seed), torch.tensor(chain.target)
    return replace(log, target_probs=log.state @ target, last_target_probs=log.last_state @ target)


def model_of(chain):
    """The target's moves, less the chance of an end, and its mean rewards."""
    moves = np.einsum("sa,sa,sat->st", chain.target, 1 - chain.ends, chain.moves)
    return moves, (chain.target * chain.reward).sum(1)


def over_horizon(chain, horizon, gamma=1.0):
    moves, reward = model_of(chain)
    return sum(np.linalg.matrix_power(gamma * moves, power) @ reward for power in range(horizon))


def long_run(chain):
    moves, reward = model_of(chain)
    restarting = moves + (1 - moves.sum(1, keepdims=True)) / 4
    return np.linalg.matrix_power(restarting, 500)[0] @ reward


def fitted_to(log, chain):
    """The chain that the log's own frequencies describe."""
    seen = Chain()
    state, action, ended = log.state.argmax(1).numpy(), log.action.numpy(), log.is_terminal.numpy()
    counts, ends = np.zeros((4, 2, 4)), np.zeros((4, 2))
    np.add.at(counts, (state[~ended], action[~ended], log.next_state.argmax(1).numpy()[~ended]), 1)
    np.add.at(ends, (state[ended], action[ended]), 1)
    seen.reward, seen.moves = chain.reward, counts / counts.sum(2, keepdims=True)
    seen.ends = ends / (ends + counts.sum(2))
    return seen


def assert_holds(estimate, true, within):
    assert abs(estimate.value - true) < estimate.uncertainty.half_width(0.99) < within * abs(true)


@pytest.mark.parametrize(("horizon", "gamma"), [(1, 1.0), (3, 0.7), (40, 1.0)])
def test_a_horizon_is_dynamic_programming_on_the_logs_own_frequencies(horizon, gamma):
    chain = Chain(ending=0.1)
    log = logged(chain, 60, 6)
    # Only then do all steps weigh alike.
    found = FAMILIES["actions"].estimate(Task(log, gamma, horizon=horizon, over="decisions"))
    expected, values = over_horizon(fitted_to(log, chain), horizon, gamma), found.model.predict(CELLS).values.numpy()
    np.testing.assert_allclose(values - values[0], expected - expected[0], atol=2e-3)
    assert values[0] == pytest.approx(expected[0], abs=found.uncertainty.half_width() / 4)


@by_family
def test_a_horizon_may_be_longer_than_the_episodes(estimator):
    chain = Chain()
    assert_holds(estimator.estimate(Task(logged(chain, 400, 6), 1.0, horizon=30)), over_horizon(chain, 30).mean(), 0.1)


@by_family
@pytest.mark.parametrize("ending", [0.0, 0.5])
def test_the_mean_reward_per_step_is_that_of_the_chain_that_restarts(estimator, ending):
    chain = Chain(ending)
    assert_holds(estimator.estimate(Task(logged(chain, 500, 8), 1.0, per_step=True)), long_run(chain), 0.1)


@by_family
def test_the_mean_over_decisions_weights_states_as_the_log_does(estimator):
    chain = Chain()
    log = logged(chain, 300, 8)
    found = estimator.estimate(Task(log, 0.0, over="decisions"))
    true = log.state.numpy() @ model_of(chain)[1]
    assert_holds(found, true.mean(), 0.1)
    np.testing.assert_allclose(found.prediction.values, true, atol=0.25)


@by_family
def test_a_group_that_the_state_does_not_show_gets_its_own_value(estimator):
    chain = Chain(ending=0.2)
    log = logged(chain, 600, 6)
    by = log.episode % 2
    found = estimator.estimate(Task(replace(log, by=by, reward=log.reward * (1 + by)), GAMMA, groups=2))
    for factor, group in enumerate(found.groups, 1):
        assert_holds(group, factor * float(chain.value().mean()), 0.25)


def test_a_long_run_mean_takes_no_query():
    with pytest.raises(InputError, match="query"):
        FAMILIES["states"].estimate(Task(logged(Chain(), 10, 4), 1.0, CELLS, per_step=True))


def plans(lengths, seed=0):
    """The first action leads for good to 5 a step (chance 0.8 under action 1, else 0.2) or to 1 a step."""
    random, rows = np.random.default_rng(seed), []
    for episode in range(400):
        action = random.integers(2, size=max(lengths))
        plan = int(random.random() < (0.8 if action[0] else 0.2))
        for step in range(lengths[plan]):
            state, reward = (["bad", "good"][plan], 1 + 4 * plan) if step else ("new", 0)
            rows.append((episode, step, state, random.normal(), action[step], reward + 0.1 * random.normal()))
    return pd.DataFrame(rows, columns=["episode", "step", "state_plan", "state_idle", "action", "reward"])


@pytest.mark.parametrize(("lengths", "idle"), [((6, 6), False), ((12, 3), False), ((3, 12), True)])
def test_the_long_run_weights_lasting_classes_by_the_chance_of_reaching_them(lengths, idle):
    log = plans(lengths)
    first = log.groupby("episode").agg(action=("action", "first"), plan=("state_plan", "last"))
    rate = 1 + 4 * (first.plan == "good")
    result = evaluate(log if idle else log.drop(columns="state_idle"), per_step=True, target=1, behavior_prob=0.5)
    treated = rate[first.action == 1]
    assert result.value == pytest.approx(treated.mean(), abs=0.1)
    assert result.logger.value == pytest.approx(rate.mean(), abs=0.1)
    assert (result.interval[1] - result.interval[0]) / 2 == pytest.approx(2 * treated.sem(), rel=0.35)
