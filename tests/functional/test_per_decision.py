import pytest
import torch

from mixedac_pl.functional.per_decision import cumulative_log_ratio, normalized_returns, weighted_returns

GAMMA = 0.8


def draw(seed):
    """Episodes of unequal length as padded rows, in which an ended episode has ratio 1 and reward 0."""
    generator = torch.Generator().manual_seed(seed)
    length = torch.tensor([9, *torch.randint(0, 10, (6,), generator=generator)])
    logged = torch.arange(9) < length[:, None]
    ratio, reward = torch.randn(2, 7, 9, generator=generator, dtype=torch.float64) * logged
    ratio = ratio.exp()
    ratio[1:, 3] *= ~logged[1:, 3] | (torch.rand(6, generator=generator) < 0.5)
    position = torch.arange(9).expand(7, -1)[logged]
    flat = (cumulative_log_ratio(ratio[logged].log(), position), reward[logged], position, length)
    return ratio.cumprod(1), reward * GAMMA ** torch.arange(9, dtype=torch.float64), flat


@pytest.mark.parametrize("seed", range(5))
def test_weighted_returns_equal_the_padded_sum(seed):
    weight, discounted, flat = draw(seed)
    torch.testing.assert_close(weighted_returns(*flat, gamma=GAMMA), (weight * discounted).sum(1))


@pytest.mark.parametrize("seed", range(5))
def test_normalized_shares_are_the_estimate_and_its_derivatives(seed):
    weight, discounted, flat = draw(seed)
    frequency = torch.ones(7, dtype=torch.float64, requires_grad=True)
    value = (frequency @ (weight * discounted) / (frequency @ weight)).sum()
    shares, overlap = normalized_returns(*flat, gamma=GAMMA)
    torch.testing.assert_close(shares, value + 7 * torch.autograd.grad(value, frequency)[0])
    torch.testing.assert_close(overlap, weight.sum(0) ** 2 / weight.square().sum(0))


@pytest.mark.parametrize(("log_ratio", "expected"), [(500.0, 1 + GAMMA), (-500.0, 1 + GAMMA), (-torch.inf, 0)])
def test_normalizing_bears_weights_beyond_float64(log_ratio, expected):
    position, reward = torch.tensor([0, 1, 0, 1]), torch.ones(4, dtype=torch.float64)
    log_weight = cumulative_log_ratio(log_ratio * reward, position)
    shares, _ = normalized_returns(log_weight, reward, position, torch.tensor([2, 2]), gamma=GAMMA)
    assert shares.tolist() == pytest.approx([expected] * 2)
