import math

import pytest
import torch
from scipy import stats

from mixedac_pl.estimates import Estimate, Uncertainty
from mixedac_pl.functional.intervals import mean_influence
from mixedac_pl.results.quantities import joint_level, paired_difference, verdict_of


def mean_of(sample):
    count = len(sample)
    return Estimate(float(sample.mean()), Uncertainty(mean_influence(sample, torch.arange(count), count), count - 1))


@pytest.mark.parametrize("seed", range(3))
def test_the_difference_of_two_means_has_the_paired_t_interval(seed):
    shared, first, second = torch.randn(3, 15, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    first, second = first + 10 * shared, second + 10 * shared
    expected = stats.ttest_rel(first, second).confidence_interval(0.9)
    assert paired_difference(mean_of(first), mean_of(second), 0.9).interval == pytest.approx(tuple(expected))


def test_allowances_do_not_cancel():
    first, second = (Estimate(value, Uncertainty(torch.ones(4), 1e9, size)) for value, size in ((1.0, 3.0), (0.0, 4.0)))
    assert paired_difference(first, second, 0.95).interval == pytest.approx((1 - 5 * 1.96, 1 + 5 * 1.96), rel=1e-3)


def test_rounding_between_exact_estimates_is_no_difference():
    first, second = (Estimate(value, Uncertainty(torch.zeros(4), 3)) for value in (10.0, 10.0 + 1e-11))
    assert verdict_of(paired_difference(first, second, 0.95)) == "no difference"


@pytest.mark.parametrize("count", [2, 3, 8])
def test_the_joint_level_of_independent_estimates_is_tukeys(count):
    estimates = [Estimate(0.0, Uncertainty(row, 100)) for row in torch.eye(count)]
    reach = stats.norm.ppf((1 + joint_level(estimates, 0.95)) / 2)
    assert reach == pytest.approx(stats.studentized_range.ppf(0.95, count, math.inf) / math.sqrt(2), rel=0.01)


def test_errors_along_one_direction_count_as_one_comparison():
    estimates = [Estimate(0.0, Uncertainty(scale * torch.ones(5), 100)) for scale in range(1, 7)]
    assert joint_level(estimates, 0.95) == pytest.approx(0.95, abs=0.005)
