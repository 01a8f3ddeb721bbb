import pytest
import torch

from mixedac_pl.functional.intervals import effective_dof
from mixedac_pl.functional.solvers import ridge_inverse, ridge_path
from mixedac_pl.functional.stacking import excess_error, stable_mixture

GAMMA = 0.95


def coin_chain(values):
    """The exact sums for ``[2, J]`` values of a chain that forgets its state and pays 0 and 2. Its V is (19, 21)."""
    value, next_value = values[[0, 0, 1, 1]], values[[0, 1, 0, 1]]
    residual = torch.tensor([[0.0], [0.0], [2.0], [2.0]]) + GAMMA * next_value - value
    return (value.T @ residual / 4)[None], value.T @ value / 4, residual.square().mean(0)


def test_the_true_value_wins_where_the_squared_residual_prefers_a_flat_wrong_one():
    values = torch.tensor([[19.0, 18.0, 25.0], [21.0, 19.0, 24.0]], dtype=torch.float64)
    cross, gram, squared = coin_chain(values)
    weights = stable_mixture(cross, gram, 1 - GAMMA)
    assert squared.argmin() == 1
    torch.testing.assert_close(values @ weights[0], values[:, 0], atol=1e-3, rtol=0)
    error = values - values[:, :1]
    expected = (error * (error - GAMMA * error.mean(0))).mean(0) / 2
    torch.testing.assert_close(excess_error(weights, cross, gram, 1 - GAMMA)[0], expected, atol=1e-3, rtol=0)


def test_a_true_value_between_the_candidates_is_found():
    values = torch.tensor([[17.0, 25.0], [20.0, 24.0]], dtype=torch.float64)
    weights = stable_mixture(*coin_chain(values)[:2], 1 - GAMMA)
    assert weights[0].tolist() == pytest.approx([0.75, 0.25])


def test_the_ridge_path_equals_the_stable_solver():
    generator = torch.Generator().manual_seed(0)
    a, b = (torch.randn(9, width, dtype=torch.float64, generator=generator) for width in (5, 2))
    ridges = torch.tensor([[1e-6], [3.0]], dtype=torch.float64) * torch.tensor([1, 1, 1, 1, 0])
    torch.testing.assert_close(ridge_path(a, b, ridges), ridge_inverse(a, ridges) @ b)


def test_degrees_of_freedom_fall_when_one_cluster_carries_the_error():
    even, lopsided = torch.tensor([1.0, -1.0] * 20), torch.tensor([100.0] + [1.0] * 39)
    dof = effective_dof(torch.stack([even, lopsided, 0 * even], 1), present=40)
    assert dof.tolist() == pytest.approx([39, 2, 39], abs=0.1)
