import copy
import math
import pickle
from dataclasses import asdict
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy import stats

from mixedac_pl.estimates import Estimate, Uncertainty
from mixedac_pl.findings.power import needs_of
from mixedac_pl.findings.quantities import Pairing, Quantity, jointly
from mixedac_pl.functional.intervals import mean_influence

PAIRING = Pairing(0.95)


def mean_of(sample):
    count = len(sample)
    error = Uncertainty(mean_influence(sample, torch.arange(count), count), count - 1)
    return PAIRING(Estimate(float(sample.mean()), error))


def gaps(influences):
    quantities = [PAIRING(Estimate(0.0, Uncertainty(row, 1e9))) for row in influences]
    return jointly(first - second for first, second in combinations(quantities, 2))


@pytest.mark.parametrize("seed", range(3))
def test_sums_of_means_have_the_t_interval_of_the_summed_samples(seed):
    shared, first, second = torch.randn(3, 15, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    first, second = first + 10 * shared, second + 10 * shared
    expected = stats.ttest_rel(first, second).confidence_interval()
    assert (mean_of(first) - mean_of(second)).interval == pytest.approx(tuple(expected))
    expected = stats.ttest_1samp(3 - first + 0.4 * second, 0).confidence_interval()
    assert (3 - mean_of(first) + 0.4 * mean_of(second)).interval == pytest.approx(tuple(expected))


def test_allowances_cancel_only_with_themselves():
    first, second = (PAIRING(Estimate(1.0 * (size == 3), Uncertainty(torch.ones(4), 1e9, size))) for size in (3.0, 4.0))
    assert (first - second).interval == pytest.approx((1 - 5 * 1.96, 1 + 5 * 1.96), rel=1e-3)
    assert first - second + second == first
    assert (first - first).verdict == "no difference"


def test_quantities_from_two_logs_are_not_paired():
    estimate = Estimate(1.0, Uncertainty(torch.ones(4), 3))
    assert not (PAIRING(estimate) - Pairing(0.95)(estimate)).has_interval


def test_rounding_between_exact_estimates_is_no_difference():
    first, second = (PAIRING(Estimate(value, Uncertainty(torch.zeros(4), 3))) for value in (10.0, 10.0 + 1e-11))
    assert (first - second).verdict == "no difference"


def test_a_quantity_is_a_float_and_still_a_record():
    quantity = Quantity(2.0, (1.0, 3.0))
    assert (f"{quantity:.1f}", quantity < 2.5, abs(quantity - 2.5), quantity / 4) == ("2.0", True, 0.5, 0.5)
    assert np.mean([quantity, 4]) == 3
    assert asdict(quantity) == {"value": 2, "interval": (1, 3)}
    assert quantity == 2 == pickle.loads(pickle.dumps(quantity))
    assert quantity == copy.deepcopy(quantity) != Quantity(2.0, (0.0, 4.0))


@pytest.mark.parametrize("count", [2, 3, 8])
def test_joint_intervals_of_independent_estimates_are_tukeys(count):
    reach = stats.studentized_range.ppf(0.95, count, math.inf)
    assert gaps(torch.eye(count))[0].interval == pytest.approx((-reach, reach), rel=0.01)


def test_errors_along_one_direction_count_as_one_comparison():
    assert gaps([scale * torch.ones(1) for scale in range(1, 7)])[0].interval[1] == pytest.approx(1.96, abs=0.04)


def test_four_logs_in_five_give_a_verdict_at_the_sizes_that_it_would_take():
    needs = needs_of(Quantity(0.1, (0.1 - 0.196, 0.1 + 0.196)), episodes=100, level=0.95)
    noise = np.random.default_rng(0).normal(size=20_000)
    assert np.mean(needs.detectable_gain + noise / 10 > 0.196) == pytest.approx(0.8, abs=0.01)
    assert np.mean(0.1 * needs.episodes**0.5 + noise > 1.96) == pytest.approx(0.8, abs=0.01)
    assert needs_of(Quantity(0.3, (0.1, 0.5)), 100, 0.95) is None
