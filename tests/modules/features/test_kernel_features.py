import pytest
import torch

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.modules import GaussianKernel, KernelFeatures, MaternKernel, QuadraticKernel


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def fitted(features, states, *gradients):
    features.fit(StateSummary(states.mean(0), states.std(0), states), *gradients)
    return features


def misfit(features, target):
    basis = torch.nn.functional.pad(features, (0, 1), value=1.0)
    return float((basis @ (torch.linalg.pinv(basis) @ target) - target).abs().max())


def test_quadratic_features_span_the_quadratics_and_no_more():
    states = normal(500, 3)
    features = fitted(KernelFeatures(QuadraticKernel(), linear=True), states)(states)
    assert features.shape[1] == 10
    assert misfit(features, states[:, 0] * states[:, 1] - states[:, 2] ** 2 + states[:, 1]) < 1e-8


def test_wide_states_keep_every_linear_function():
    states = normal(500, 90)
    assert misfit(fitted(KernelFeatures(QuadraticKernel(), 20, linear=True), states)(states), states[:, 77]) < 1e-8


def test_few_distinct_states_can_take_any_values():
    cells = torch.arange(900) % 150
    states = cells.double()[:, None]
    assert misfit(fitted(KernelFeatures(MaternKernel()), states)(states), normal(150)[cells]) < 1e-4


@pytest.mark.parametrize("kernel", [GaussianKernel(), MaternKernel(), QuadraticKernel()])
def test_units_offsets_and_constant_columns_change_nothing(kernel):
    states = normal(60, 2)
    odd = torch.cat([states * states.new_tensor([1e20, 1e-20]) + states.new_tensor([3e20, 0]), 0 * states + 7], 1)
    plain, moved = (fitted(KernelFeatures(kernel, 12), rows)(rows) for rows in (states, odd))
    torch.testing.assert_close(plain @ plain.T, moved @ moved.T)
    assert float(plain.var(0, correction=0).sum()) == pytest.approx(1)


def test_a_sparse_metric_drops_the_columns_with_little_gradient():
    states = normal(200, 3)
    features = fitted(KernelFeatures(landmarks=8, sparse=True), states, normal(20, 3) * states.new_tensor([1, 1, 0.01]))
    torch.testing.assert_close(features(states + states.new_tensor([0, 0, 3])), features(states), atol=0.01, rtol=0)
    assert not torch.allclose(features(states + states.new_tensor([1, -1, 0])), features(states), atol=0.1)


def test_a_learned_metric_ignores_directions_without_gradient():
    states = normal(200, 3)
    features = fitted(KernelFeatures(landmarks=8), states, states.new_tensor([1.0, 1.0, 0.0]).expand(20, 3))
    torch.testing.assert_close(features(states + states.new_tensor([1, -1, 5])), features(states), atol=1e-4, rtol=0)
    assert not torch.allclose(features(states + 1), features(states), atol=0.1)
