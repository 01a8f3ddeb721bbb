import itertools
import math

import numpy as np
import pytest
import torch

from mixedac_pl import functional as F
from mixedac_pl.functional.intervals import mean_influence, standard_error
from mixedac_pl.functional.kernels import fourier_features, median_distance
from mixedac_pl.functional.moments import whitener
from tests.chains import GAMMA, Chain, literal_scores


def normal(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def expected_operator(chain, value, alpha):
    """V plus the logger's exact expectation of the mixed residual, over every two-step path."""
    out = value.clone()
    ratio = torch.tensor(chain.target / chain.behavior)
    reward = torch.tensor(chain.reward)
    for s, a, s1, a1, s2 in itertools.product(range(4), range(2), range(4), range(2), range(4)):
        chance = chain.behavior[s, a] * chain.moves[s, a, s1] * chain.behavior[s1, a1] * chain.moves[s1, a1, s2]
        one = F.one_step_residual(reward[s, a], value[s], value[s1], ratio[s, a], gamma=GAMMA)
        pair = ratio[s, a] * ratio[s1, a1]
        two = F.two_step_residual(reward[s, a], reward[s1, a1], value[s], value[s2], ratio[s, a], pair, gamma=GAMMA)
        out[s] += chance * F.mixed_residual(one, two, alpha)
    return out


@pytest.mark.parametrize("alpha", [0, 0.25, 0.5, 0.75, 1])
def test_mixed_operator_fixes_the_true_value_and_contracts_at_the_papers_rate(alpha):
    chain, rate = Chain(), (1 - alpha) * GAMMA + alpha * GAMMA**2
    true = chain.value()
    torch.testing.assert_close(expected_operator(chain, true, alpha), true)
    # A constant shift attains the rate.
    torch.testing.assert_close(expected_operator(chain, true + 1, alpha), true + rate)
    for seed in range(3):
        first, second = 5 * normal(seed, 2, 4)
        gap = expected_operator(chain, first, alpha) - expected_operator(chain, second, alpha)
        assert gap.abs().max() <= rate * (first - second).abs().max()


@pytest.mark.parametrize("seed", range(3))
def test_scores_equal_the_literal_loops_and_skip_dead_coordinates(seed):
    critic, residuals, alphas = normal(seed, 30, 5), normal(seed + 9, 2, 30, 3), torch.tensor([0.0, 0.3, 1.0]).double()
    critic[:, 1], critic[:, 2] = 0, 1e-8 * critic[:, 2]
    sums = F.score_sums(critic, residuals)
    assert F.active_coordinates(sums.critic_squares).tolist() == [True, False, False, True, True]
    literal = [literal_scores(critic.numpy(), *residuals[..., k].numpy(), float(alphas[k])) for k in range(3)]
    scores = torch.stack([F.critic_scaled_score(sums, alphas), F.studentized_score(sums)], 1)
    np.testing.assert_allclose(scores, literal, rtol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_the_exact_solution_zeroes_the_gradient_of_the_loss(seed):
    moments, ridge = (
        F.Moments(normal(seed, 2, 9, 4), normal(seed + 9, 2, 9)),
        torch.tensor([0.5, 0.1, 2.0, 0.0]).double(),
    )
    theta = F.solve_exact(moments, ridge).requires_grad_()
    F.moment_loss(moments.at(theta), theta, ridge).sum().backward()
    assert theta.grad.abs().max() < 1e-12


def test_with_no_ridge_the_shortest_minimizer_is_taken():
    moments = F.Moments(torch.ones(1, 2).double(), torch.tensor([4.0]).double())
    assert F.solve_exact(moments, 0.0).tolist() == pytest.approx([2, 2])


def test_ratios_stop_at_an_episodes_end_and_normalize_to_mean_one():
    ratios = F.step_ratios(torch.tensor([2.0, 0.0, 3.0, 4.0, 5.0]).log(), torch.tensor([0, 0, 1, 0, 1]).bool())
    torch.testing.assert_close(ratios, torch.tensor([[2.0, 0, 3, 4, 5], [0, 0, 3, 20, 5]]))
    torch.testing.assert_close(F.self_normalize(ratios).mean(1), torch.ones(2))


def test_weight_diagnostics_match_a_count_by_hand():
    weights = torch.cat([torch.ones(198), torch.tensor([20.0, 32.0])]).double()
    assert F.top_share(weights) == pytest.approx(52 / 250)
    assert F.effective_sample_size(weights.sum(), weights.square().sum()) == pytest.approx(250**2 / 1622)


def test_fourier_features_approach_the_rbf_kernel():
    points, phase = normal(0, 6, 3), 2 * math.pi * torch.linspace(0, 1, 20_000).double()
    features = fourier_features(points, normal(1, 3, 20_000) / 2, phase)
    torch.testing.assert_close(
        features @ features.T, (-(torch.cdist(points, points) ** 2) / 8).exp(), atol=0.03, rtol=0
    )


def test_the_median_distance_passes_over_repeated_points():
    assert median_distance(torch.tensor([[0.0]] * 9 + [[3.0]])) == 3
    assert median_distance(torch.zeros(4, 2)) == 1


def test_whitening_turns_the_gram_matrix_into_the_identity():
    root = normal(0, 20, 4)
    weighting = whitener(root.T @ root, jitter=0)
    torch.testing.assert_close(weighting @ root.T @ root @ weighting.T, torch.eye(4).double())


def test_single_value_clusters_give_the_usual_standard_error():
    values = normal(0, 25)
    assert standard_error(mean_influence(values, torch.arange(25), 25)) == pytest.approx(float(values.std()) / 5)
