import numpy as np
import pytest
import torch
from scipy import stats

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import ReturnCurve
from mixedac_pl.findings.distribution import Distribution, Returns, cautions_of
from mixedac_pl.findings.quantities import Pairing, Quantity

PAIRING = Pairing(0.95)
GRID = np.linspace(-9, 9, 361)


def empirical(sample, kind=Returns, **more):
    below = torch.from_numpy(sample[:, None] <= GRID).double()
    influence = (below - below.mean(0)) / len(sample)
    curve = ReturnCurve(torch.from_numpy(GRID), below.mean(0), influence, 0 * influence[0], len(sample) - 1)
    return kind(curve, PAIRING, len(sample), **more)


def test_an_even_spread_gives_its_exact_numbers():
    grid = torch.tensor([2.0, 3.0, 6.0], dtype=torch.float64)
    returns = Returns(ReturnCurve(grid, (grid - 2) / 4, 0 * grid[None], 0 * grid, 9), PAIRING, 10)
    found = returns.quantile(0.5), returns.cvar(0.5), returns.cvar(0.1), returns.mean
    assert found == pytest.approx((4, 3, 2.2, 4))
    assert [returns.below(x).value for x in (1, 2.5, 5, 7)] == pytest.approx([0, 0.125, 0.75, 1])


def test_intervals_cover_the_numbers_of_a_normal_return_and_of_a_paired_difference():
    cut, covered, widths = stats.norm.ppf(0.1), [], []
    truth = np.array([cut, -stats.norm.pdf(cut) / 0.1, stats.norm.cdf(-1)])
    gaps = [*(-0.5 * truth[:2]), truth[2] - stats.norm.cdf(-1 / 1.5)]
    for first, second in np.random.default_rng(0).normal(size=(150, 2, 300)):
        target = empirical(first, Distribution, logger=empirical(1.5 * (0.8 * first + 0.6 * second)))
        found = [
            part for one in (target, target.difference) for part in (one.quantile(0.1), one.cvar(0.1), one.below(-1))
        ]
        low, high = np.array([one.interval for one in found]).T
        covered.append((low <= [*truth, *gaps]) & (high >= [*truth, *gaps]))
        widths.append([(high - low) / 2, [one.value for one in found]])
    half, values = np.swapaxes(widths, 0, 1)
    assert np.mean(covered, 0).min() >= 0.9
    assert (half.mean(0) / values.std(0)).max() < 2.8


def test_what_never_happened_is_not_ruled_out():
    returns = empirical(np.random.default_rng(0).random(100), Distribution, logger=empirical(np.ones(100)))
    assert returns.below(-5).interval == pytest.approx(stats.binomtest(0, 100).proportion_ci())
    assert returns.difference.below(-5).verdict == "cannot tell"


def test_a_mean_outside_the_values_interval_is_warned_of():
    returns = empirical(np.random.default_rng(0).normal(size=400))
    assert not list(cautions_of(returns, Quantity(0.05, (-0.05, 0.15))))
    assert [one.code for one in cautions_of(returns, Quantity(0.5, (0.4, 0.6)))] == ["distribution_mean"]


@pytest.mark.parametrize(("measure", "argument"), [("quantile", 10), ("cvar", 0), ("cvar", "0.1"), ("below", np.nan)])
def test_a_bad_share_or_threshold_is_refused(measure, argument):
    with pytest.raises(InputError, match=measure):
        getattr(empirical(np.zeros(5)), measure)(argument)
