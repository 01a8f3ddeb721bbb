"""A straight line through a curved reward: how much its interval admits."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from mixedac_pl import Task
from mixedac_pl.modules import ActionFeatures
from tests.auto.test_action_values import only
from tests.auto.test_auto import on_policy

ACTIONS = np.random.default_rng(0).standard_normal(4000)


class Action(torch.nn.Module):
    def forward(self, inputs):
        return inputs[:, -1:]


def estimate(reward, target):
    log = on_policy(torch.zeros(len(ACTIONS), 2, 1), torch.tensor(reward)[:, None], terminal=True)
    draws = torch.full((len(ACTIONS), 1, 1), target, dtype=torch.float64)
    bare = {"action_labels": None, "behavior_logprob": None, "target_logprob": None}
    log = replace(log, action=torch.tensor(ACTIONS)[:, None], target_draws=draws, last_target_draws=draws, **bare)
    return only(ActionFeatures(Action())).estimate(Task(log, 0.0))


def line_weights(target):
    """Those of the rewards in the value at ``target`` of a least-squares line."""
    design = np.column_stack([ACTIONS, np.ones_like(ACTIONS)])
    return design @ np.linalg.solve(design.T @ design, [target, 1])


@pytest.mark.parametrize("target", [-1.5, 0.5, 2.0])
def test_the_weights_are_those_of_least_squares(target):
    reward = -(ACTIONS**2)
    assert estimate(reward, target).value == pytest.approx(line_weights(target) @ reward, abs=0.01)


def test_the_allowance_is_the_negative_weight_times_the_misfit():
    reward = -(ACTIONS**2)
    weights, misfit = line_weights(2.5), reward - np.polyval(np.polyfit(ACTIONS, reward, 1), ACTIONS)
    expected = -weights.clip(max=0).sum() * misfit.std()
    found = estimate(reward, 2.5)
    assert found.uncertainty.allowance == pytest.approx(expected, rel=0.05)
    assert "extrapolated" in [caution.code for caution in found.warnings]


def test_an_exact_fit_extrapolates_with_no_allowance():
    found = estimate(3 * ACTIONS + 1, 2.5)
    assert found.value == pytest.approx(8.5, abs=1e-3)
    assert found.uncertainty.half_width() < 0.01


def test_a_target_amid_the_log_gets_no_allowance_or_warning():
    found = estimate(-(ACTIONS**2), 0.0)
    assert "extrapolated" not in [caution.code for caution in found.warnings]
    assert found.uncertainty.allowance < found.uncertainty.influence.norm()
