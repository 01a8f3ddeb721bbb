import math

import pytest
import torch
from scipy import stats

from mixedac_pl.policies.known import (
    LinearGaussianPolicy,
    LogisticPolicy,
    SquashedGaussian,
    SquashedGaussianMixture,
    SquashedGaussianPolicy,
    TabularPolicy,
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def test_squashed_density_is_the_gaussians_times_the_jacobian():
    loc, action = [0.4, -1.0], [0.7, -0.2]
    expected = math.prod(stats.norm.pdf(math.atanh(a), m, 0.3) / (1 - a**2) for m, a in zip(loc, action, strict=True))
    assert SquashedGaussian(tensor(loc), 0.3).log_prob(tensor(action)).exp() == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_actions_on_the_bounds_have_a_finite_density_and_gradient(dtype):
    loc, logits = torch.zeros(2, 3, 1, dtype=dtype, requires_grad=True), torch.zeros(2, 3, dtype=dtype)
    mixture = SquashedGaussianMixture(logits, loc, 1.0)
    on_bounds = torch.tensor([[1.0], [-1.0]], dtype=dtype)
    logprob = mixture.log_prob(on_bounds)
    logprob.sum().backward()
    assert logprob.isfinite().all()
    assert loc.grad.isfinite().all()
    assert torch.equal(logprob, mixture.log_prob(on_bounds * (1 - 1e-6)))


@pytest.mark.parametrize(("scales", "shares"), [((0.3,), (1.0,)), ((0.3, 1.0), (0.2, 0.8)), ((0.3, 1.0), (0.0, 1.0))])
def test_samples_follow_a_density_that_integrates_to_one(scales, shares):
    torch.manual_seed(0)
    policy = SquashedGaussianPolicy(lambda state: state, scales, shares)
    grid = torch.linspace(-1, 1, 20_001, dtype=torch.float64)
    distribution = policy(torch.full((len(grid), 1), 0.5, dtype=torch.float64))
    cumulative = torch.cumulative_trapezoid(distribution.log_prob(grid[:, None]).exp(), grid)
    empirical = torch.searchsorted(distribution.sample()[:, 0].sort().values, grid[1:]) / len(grid)
    assert cumulative[-1] == pytest.approx(1, abs=1e-3)
    assert (cumulative - empirical).abs().max() < 0.015


def test_logistic_policy_is_clipped_on_both_sides():
    probs = LogisticPolicy((1.0, -2.0))(tensor([[1, 0.25], [50, 0], [-50, 0]])).probs
    assert probs[:, 1].tolist() == pytest.approx([1 / (1 + math.exp(-0.5)), 0.95, 0.05])


def test_linear_gaussian_policy_has_one_density_for_each_state():
    logprob = LinearGaussianPolicy(((1.0, 2.0), (0.0, -1.0)), 0.5)(tensor([[1, 1]])).log_prob(tensor([[2.5, 0]]))
    assert logprob.tolist() == pytest.approx([stats.norm.logpdf([2.5, 0], [3, -1], 0.5).sum()])


def test_tabular_policy_looks_up_one_hot_states():
    assert TabularPolicy(((1.0, 0.0), (0.25, 0.75)))(tensor([[0, 1], [1, 0]])).probs.tolist() == [[0.25, 0.75], [1, 0]]
