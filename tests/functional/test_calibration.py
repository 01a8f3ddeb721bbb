import pytest
import torch
from scipy import optimize, stats

from mixedac_pl.functional.calibration import quantile_coverage, reliability
from mixedac_pl.functional.densities import blend, stacking_weights


def test_reliability_weights_its_events():
    table = reliability(torch.tensor([0.2, 0.2, 0.9]), torch.tensor([1, 0, 1]), torch.tensor([1.0, 3.0, 2.0]))
    assert table.flatten().tolist() == pytest.approx([0.2, 0.25, 4, 0.9, 1, 2])


def test_a_forecast_that_is_too_narrow_covers_too_little():
    chance = torch.special.ndtr(2 * torch.special.ndtri(torch.linspace(0, 1, 2001).double()))
    predicted, observed, _ = quantile_coverage(chance, chance, torch.ones(1)).T
    assert observed.numpy() == pytest.approx(stats.norm.cdf(stats.norm.ppf(predicted) / 2), abs=1e-3)


def test_a_certain_value_is_calibrated():
    predicted, observed, _ = quantile_coverage(torch.zeros(5), torch.ones(5), torch.ones(5)).T
    assert observed.numpy() == pytest.approx(predicted.numpy())


def test_a_blend_survives_a_target_of_zero():
    gate = torch.tensor(1 / 3).log().requires_grad_()
    blended = blend(gate, torch.tensor([0.0, 1.0]).log(), torch.tensor([0.4, 0.2]).log())
    assert blended.exp().tolist() == pytest.approx([0.3, 0.4])
    assert torch.autograd.grad(blended.sum(), gate)[0].isfinite()


@pytest.mark.parametrize("seed", range(5))
def test_stacking_reaches_the_largest_likelihood(seed):
    noise = torch.randn(4, 500, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    logprob = 0.05 * (seed + 1) * noise - torch.tensor([0, 0, 0.01, 1])[:, None]

    def loss(weights):
        return -float((torch.as_tensor(weights) @ logprob.exp()).log().sum())

    simplex = {"bounds": [(0, 1)] * 4, "constraints": {"type": "eq", "fun": lambda weights: weights.sum() - 1}}
    weights = stacking_weights(logprob)
    assert float(weights.sum()) == pytest.approx(1)
    assert loss(weights) == pytest.approx(optimize.minimize(loss, [0.25] * 4, **simplex).fun, abs=0.04)
