"""Bounds under hidden confounding, against a linear program on a known table."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from mixedac_pl import InputError, Task
from mixedac_pl.risk.confounding import column_strengths
from tests.auto.test_action_values import steered
from tests.auto.test_questions import FAMILIES, by_family, logged
from tests.chains import Chain


def sharp_bounds(chain, strength, gamma, backups):
    """Value iteration in which each pair of state and action reweights its outcomes as far as the model allows."""
    ends = []
    for sign in (1, -1):
        values = [np.zeros(4)]
        for _ in range(backups):
            worst = np.zeros((4, 2))
            for (state, action), chance in np.ndenumerate(chain.behavior):
                shares = np.r_[chain.moves[state, action] * (1 - chain.ends[state, action]), chain.ends[state, action]]
                limits = chance + (1 - chance) / strength, chance + (1 - chance) * strength
                later = linprog(sign * shares * np.r_[values[-1], 0], A_eq=[shares], b_eq=[1], bounds=limits).fun
                worst[state, action] = chain.reward[state, action] + gamma * sign * later
            values.append((chain.target * worst).sum(1))
        ends.append(np.mean(values, 1))
    return np.array(ends)


def at(found, strength):
    place = found.sensitivity.strengths.index(strength)
    return found.sensitivity.lower[place], found.sensitivity.upper[place]


@by_family
@pytest.mark.parametrize(("gamma", "horizon"), [(0.6, None), (1.0, 4)])
def test_the_bounds_are_the_sharp_ones(estimator, gamma, horizon):
    chain = Chain(ending=0.3)
    found = estimator.estimate(Task(logged(chain, 3000, 8), gamma, horizon=horizon, confounding=2.5))
    true = sharp_bounds(chain, 2.5, gamma, horizon or 12)[:, -1]
    for bound, expected in zip(at(found, 2.5), true, strict=True):
        assert bound.value == pytest.approx(expected, abs=bound.uncertainty.half_width(0.999))
    assert np.diff([bound.value for bound in at(found, 2.5)]) == pytest.approx(np.diff(true), rel=0.07)
    assert [bound.value for bound in at(found, 1)] == [found.value] * 2
    assert (np.diff([bound.value for bound in found.sensitivity.lower]) < 0).all()
    assert (np.diff([bound.value for bound in found.sensitivity.upper]) > 0).all()


def test_a_long_run_mean_has_the_bounds_of_a_late_step():
    chain = Chain()
    found = FAMILIES["states"].estimate(Task(logged(chain, 2000, 8), 1.0, per_step=True, confounding=2))
    true = np.diff(sharp_bounds(chain, 2, 1.0, 10))[:, -1]
    assert [bound.value for bound in at(found, 2)] == pytest.approx(true, abs=0.05)


def test_one_decision_with_normal_rewards_has_the_closed_form():
    chain = Chain()
    log = logged(chain, 8000, 1)
    noise = torch.randn(log.steps, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    found = FAMILIES["states"].estimate(Task(replace(log, reward=log.reward + noise), 0.0, confounding=3))
    # The mean pinball loss of a standard normal is its density at the quantile, here at 1 / 4.
    expected = (chain.target * (1 - chain.behavior)).sum(1).mean() * (3 - 1 / 3) * 0.31778
    assert [bound.value - found.value for bound in at(found, 3)] == pytest.approx([-expected, expected], rel=0.05)


def test_a_column_counts_by_how_far_it_moves_the_odds():
    generator = torch.Generator().manual_seed(0)
    state = (torch.rand(20_000, 2, generator=generator) < 0.5).double()
    action = (torch.rand(20_000, generator=generator) < (2 * state[:, 0] - 1).sigmoid()).long()
    found = column_strengths(state, action, {"matters": slice(0, 1), "idle": slice(1, 2)})
    assert found == pytest.approx({"matters": np.e, "idle": 1}, rel=0.05)


def test_continuous_actions_are_refused():
    with pytest.raises(InputError, match="discrete"):
        FAMILIES["actions"].estimate(Task(steered(), 0.8, confounding=2))
