"""Values by state where a smooth fit would blur them."""

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import AutoEstimator, Search, evaluate, load
from mixedac_pl.modules import ActionFeatures, CodedFeatures, KernelFeatures, TreeFeatures

EFFECTS = np.array([1.0, -1, 1, -1, 0, 1, -1, 1])
REWARDS = {
    "codes": (CodedFeatures, lambda rows: EFFECTS[rows.state_code - 1]),
    "trees": (TreeFeatures, lambda rows: 2.0 * ((rows.state_x > 0.3) & (rows.state_y < 0.5))),
}


def trial(mean_of):
    random = np.random.default_rng(0)
    log = pd.DataFrame(random.normal(size=(3000, 3)), columns=["state_x", "state_y", "state_z"])
    log = log.assign(state_code=random.integers(1, 9, 3000), action=random.choice(["mail", "wait"], 3000))
    return log.assign(reward=mean_of(log) * (log.action == "mail") + random.normal(0, 0.5, 3000), behavior_prob=0.5)


def method(kind, of_actions):
    maps = [KernelFeatures(), kind()]
    search = Search([] if of_actions else maps, [], [], [], action_features=[*map(ActionFeatures, maps * of_actions)])
    return AutoEstimator(search, folds=3)


@pytest.mark.parametrize("name", REWARDS)
def test_a_saved_result_follows_codes_and_thresholds(name, tmp_path):
    kind, mean_of = REWARDS[name]
    result = evaluate(log := trial(mean_of), 0, "mail", method=method(kind, False))
    assert f"with {name}" in result.diagnostics.chosen["features"].split(",")[0]
    result.save(tmp_path / "run")
    error = load(tmp_path / "run").predict(log.filter(like="state_")) - mean_of(log)
    assert np.sqrt(np.mean(error**2)) < 0.3 * np.std(mean_of(log))


@pytest.mark.parametrize("name", REWARDS)
def test_action_values_take_them_too(name):
    kind, mean_of = REWARDS[name]
    result = evaluate(trial(mean_of), 0, "mail", method=method(kind, True))
    assert f"with {name}" in result.diagnostics.chosen["features"].split(",")[0]


@pytest.mark.parametrize("name", REWARDS)
def test_neither_is_tried_on_smooth_rewards_of_plain_numbers(name):
    log = trial(lambda rows: rows.state_x).drop(columns="state_code")
    result = evaluate(log, 0, "mail", method=method(REWARDS[name][0], False))
    assert not any(name in row["name"] for row in result.diagnostics.candidates)


def test_trees_show_a_slope_across_a_jump_and_none_in_an_idle_column():
    state = torch.rand(2000, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    trees = TreeFeatures(torch.nn.Identity()).grown(state, (state[:, 0] > 0.5).double(), torch.ones(2000))
    (slopes,) = torch.autograd.grad(trees(state.requires_grad_())[:, -1].sum(), state)
    # The standardized reward jumps by 2 over a range of 1, and the trees' output is ten times that.
    assert slopes.mean(0).tolist() == pytest.approx([20, 0], abs=2)
