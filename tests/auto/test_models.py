"""The families that refine action values: a learned model of the process, and counts."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import AutoEstimator, Search, compare, evaluate, load
from mixedac_pl.auto import constants
from mixedac_pl.auto.search.candidates import Mixture
from mixedac_pl.modules import ActionFeatures, DynamicsModule, KernelFeatures, LearnedFeatures, QuadraticKernel
from mixedac_pl.modules.training.runner import StageRunner

GAMMA = 0.8


def steered(noise=0.0, episodes=120):
    """``x' = x / 2 + a``, with the reward ``-x^2`` and noisy actions."""
    random, rows = np.random.default_rng(0), []
    x = random.normal(size=episodes)
    side = np.where(np.abs(x) > 1, "far", "near")
    for step in range(10):
        action = random.normal(0, 0.7, episodes)
        following = x / 2 + action + noise * random.normal(size=episodes)
        columns = {"state_x": x, "action": action, "reward": -(x**2), "next_state_x": following, "side": side}
        rows.append(pd.DataFrame({"episode": range(episodes), "step": step, **columns}))
        x = following
    return pd.concat(rows, ignore_index=True)


def pushing(share):
    return lambda state: share * state["state_x"].to_numpy()


def true_value(x, share=0.25, noise=0.0):
    curvature = 1 / (1 - GAMMA * (0.5 + share) ** 2)
    return -curvature * (np.square(x) + noise**2 * GAMMA / (1 - GAMMA))


def searching(*features, model=None):
    """By default, action values from three landmarks, which cannot be right."""
    maps = [ActionFeatures(one) for one in features or [KernelFeatures(landmarks=3)]]
    models = [model or DynamicsModule(hidden=24, steps=150, batch_size=128)]
    return AutoEstimator(Search([], [], [], [], action_features=maps, models=models), folds=2, sample=1000)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_a_model_mends_poor_action_values_in_all_by_group_and_in_the_saved_result(noise, tmp_path):
    log = steered(noise)
    starts = log[log.step == 0]
    result = evaluate(log, GAMMA, pushing(0.25), method=searching(), by="side")
    truth = true_value(starts.state_x.to_numpy(), noise=noise)
    assert result.diagnostics.chosen["model"] == 1
    assert result.value == pytest.approx(truth.mean(), rel=0.1 if noise else 0.06)
    for group in result.groups.itertuples():
        own = truth[starts.side == group.group].mean()
        assert group.low < own < group.high
        assert group.value == pytest.approx(own, abs=0.15 * abs(truth.mean()))
    result.save(tmp_path / "run")
    np.testing.assert_allclose(load(tmp_path / "run").predict(starts[["state_x"]]), result.values)
    assert np.corrcoef(result.values, truth)[0, 1] > 0.99


def test_a_model_withholds_no_more_of_the_correction_than_its_noise(monkeypatch):
    log, mean = steered(0.3), Mixture.mean
    shrunk = evaluate(log, GAMMA, pushing(0.25), method=searching())
    monkeypatch.setattr(Mixture, "mean", lambda own, setting: mean(own, setting) * (setting != "model"))
    whole = evaluate(log, GAMMA, pushing(0.25), method=searching())
    assert abs(shrunk.diagnostics.chosen["correction"]) < abs(whole.diagnostics.chosen["correction"])
    assert abs(shrunk.value - whole.value) < np.ptp(whole.interval) / 4
    assert np.ptp(shrunk.interval) == pytest.approx(np.ptp(whole.interval))


def test_queries_are_rolled_out_and_other_states_get_intervals_that_allow_for_the_poor_fit():
    result = evaluate(steered(), GAMMA, pushing(0.25), pd.DataFrame({"state_x": [1.5, -0.5]}), searching())
    assert result.values.tolist() == pytest.approx(true_value([1.5, -0.5]), abs=0.15)
    others = torch.linspace(-1.5, 1.5, 20, dtype=torch.float64)
    low, high = result.model.predict(others[:, None]).intervals.T.numpy()
    assert np.mean((low < true_value(others.numpy())) & (true_value(others.numpy()) < high)) >= 0.9


def test_a_model_that_fails_on_held_out_episodes_gets_no_weight(monkeypatch):
    monkeypatch.setattr("mixedac_pl.modules.dynamics._MOST_CURVED", 0)
    linear, log = DynamicsModule(torch.nn.Identity(), steps=2), steered(0.3)
    method = searching(KernelFeatures(QuadraticKernel()), model=linear)
    result = evaluate(log, GAMMA, pushing(0.25), method=method)
    assert [row["weight"] for row in result.diagnostics.candidates if row["family"] == "model"] == [0]
    assert result.value == pytest.approx(true_value(log.state_x[log.step == 0], noise=0.3).mean(), rel=0.1)


def test_a_target_that_leaves_the_logs_range_is_not_held_back_by_the_model():
    log, method = steered(), searching(KernelFeatures(QuadraticKernel()), LearnedFeatures(hidden=8, steps=5))
    result = evaluate(log, GAMMA, lambda state: 2 + 0 * state["state_x"].to_numpy(), method=method)
    x = 4 + (log.state_x[log.step == 0].to_numpy()[:, None] - 4) * 0.5 ** np.arange(100)
    assert log.state_x.max() < 3.5
    assert result.value == pytest.approx((-(x**2) @ GAMMA ** np.arange(100)).mean(), rel=0.01)


def customers(change):
    """Those of one plan earn 1 a step from a call, and nothing in their state ever moves."""
    random, (episode, step) = np.random.default_rng(0), np.divmod(np.arange(2400), 10)
    log = pd.DataFrame({"episode": episode, "step": step, "action": random.choice(["call", "wait"], 2400)})
    log = log.assign(state_age=random.normal(size=240)[episode], state_plan=np.array(["free", "pro"])[episode % 2])
    log = log.assign(reward=1.0 * (log.action == "call") * (log.state_plan == "pro"), behavior_prob=0.5)
    return log.assign(**change)


@pytest.mark.parametrize(
    ("change", "gamma", "truth"),
    [
        ({}, 0.8, 2.5),
        ({"reward": 3.0}, 0.8, 15),
        ({"state_mood": lambda log: np.where(log.action.shift() == "call", "glad", "sad")}, 0.8, 2.5),
        ({"state_seen": lambda log: log.state_age.where(log.index % 3 > 0) + log.step}, 0.8, 2.5),
        ({"terminal": lambda log: log.step == 9}, 1.0, 5),
        ({"terminal": lambda log: log.step == 9, "reward": lambda log: 512.0 * (log.step == 9)}, 0.5, 1),
    ],
    ids=["fixed states", "equal rewards", "a moving category", "missing cells", "no discount", "a late reward"],
)
def test_the_model_is_tried_on_odd_logs_and_does_no_harm(change, gamma, truth):
    log, search = customers(change), searching(KernelFeatures(landmarks=64)).search
    result = evaluate(log, gamma, "call", method=AutoEstimator(search, history=[], folds=2), impute=True)
    assert "model" in {row["family"] for row in result.diagnostics.candidates}
    assert result.interval[0] - 1e-6 <= truth <= result.interval[1] + 1e-6
    assert result.value == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize("given", ["as a column", "for logged states alone"])
def test_a_target_that_cannot_be_rolled_out_goes_without_the_model(given):
    log, method = steered(), searching(KernelFeatures(QuadraticKernel()), model=DynamicsModule(hidden=4, steps=2))
    known = {x: 0.25 * x for x in [*log.state_x, *log.next_state_x]}
    if given == "as a column":
        result = evaluate(log.assign(target_action=0.25 * log.state_x), GAMMA, method=method)
    else:
        result = evaluate(log, GAMMA, lambda state: np.array([known[x] for x in state["state_x"]]), method=method)
    assert {row["family"] for row in result.diagnostics.candidates} == {"action"}
    assert result.value == pytest.approx(true_value(log.state_x[log.step == 0]).mean(), rel=0.05)


def test_compared_targets_share_the_model_and_one_network_in_any_order():
    log, shares = steered(0.3), {"pull": -0.25, "push": 0.25, "rest": 0.0}
    small = LearnedFeatures(hidden=32, steps=200, batch_size=64)
    method = searching(small, model=DynamicsModule(hidden=16, steps=60, batch_size=64))

    def values(names):
        with mock.patch.object(StageRunner, "train", autospec=True, side_effect=StageRunner.train) as train:
            results = compare(log, {name: pushing(shares[name]) for name in names}, GAMMA, method=method).results
        stages = [call.args[1] for call in train.call_args_list]
        assert (stages.count("dynamics"), stages.count("action-features")) == (1, 1)
        return [results[name].value for name in shares]

    found = values(shares)
    assert found == values(reversed(shares))
    truths = [true_value(log.state_x[log.step == 0], share, 0.3).mean() for share in shares.values()]
    assert found == pytest.approx(truths, rel=0.1)


def table(states=600, episodes=900, steps=12):
    """States whose numbers tell nothing of them, a logger that seldom strays, and the exact values of action 1."""
    random = np.random.default_rng(1)
    reward, moves = random.normal(size=(states, 2)), random.integers(states, size=(states, 2))
    value = np.linalg.solve(np.eye(states) - GAMMA * np.eye(states)[moves[:, 1]], reward[:, 1])
    here, rows = random.integers(states, size=episodes), []
    for step in range(steps):
        action = (random.random(episodes) < 0.9).astype(int)
        columns = {"state_n": here, "action": action, "reward": reward[here, action]}
        rows.append(pd.DataFrame({"episode": range(episodes), "step": step, **columns}))
        here = rows[-1]["next_state_n"] = moves[here, action]
    log = pd.concat(rows, ignore_index=True)
    return log.assign(behavior_prob=np.where(log.action, 0.9, 0.1), target_prob=log.action.astype(float)), value


@pytest.mark.parametrize("is_large", [False, True])
def test_counts_give_each_of_many_states_its_own_value_without_the_targets_code(is_large, tmp_path):
    log, value = table()
    with mock.patch.multiple(constants, LARGE_LOG=10_000 if is_large else 10**6, GOOD_OVERLAP=1.0):
        result = evaluate(log, GAMMA, method=replace(searching(), folds=5, sample=12_000))
    assert result.diagnostics.chosen["counts"] == 1
    assert result.interval[0] < value[log.state_n[log.step == 0]].mean() < result.interval[1]
    result.save(tmp_path / "run")
    known = np.flatnonzero(np.bincount(log.state_n, log.action) >= 5)
    found = load(tmp_path / "run").predict(pd.DataFrame({"state_n": known}))
    assert np.sqrt(np.mean((found - value[known]) ** 2)) < 0.1 * value.std()


def test_outcomes_share_the_model_and_the_network_which_a_baseline_does_not_borrow():
    log, small = steered(0.3).eval("cost = 1000 * state_x + 5000"), LearnedFeatures(hidden=32, steps=200, batch_size=64)
    method, starts = searching(small, model=DynamicsModule(hidden=16, steps=60, batch_size=64)), log[log.step == 0]
    with mock.patch.object(StageRunner, "train", autospec=True, side_effect=StageRunner.train) as train:
        result = evaluate(log, GAMMA, pushing(0.25), method=method, reward=["reward", "cost"], baseline=pushing(0))
    stages = [call.args[1] for call in train.call_args_list]
    assert (stages.count("dynamics"), stages.count("action-features")) == (1, 2)
    assert result.value == pytest.approx(true_value(starts.state_x, noise=0.3).mean(), rel=0.1)
    cost = 1000 * starts.state_x.mean() / (1 - GAMMA * 0.75) + 5000 / (1 - GAMMA)
    assert result.outcomes["cost"].value == pytest.approx(cost, abs=250)
