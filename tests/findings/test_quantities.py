import copy
import json
import math
import pickle
from dataclasses import asdict
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy import stats

from mixedac_pl.estimates import Estimate, Uncertainty
from mixedac_pl.findings.quantities import Ledger, Pairing, Quantity, chances_and_regrets, jointly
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
    needs = Quantity(0.1, (0.1 - 0.196, 0.1 + 0.196)).needs(episodes=100, level=0.95)
    noise = np.random.default_rng(0).normal(size=20_000)
    assert np.mean(needs.detectable_gain + noise / 10 > 0.196) == pytest.approx(0.8, abs=0.01)
    assert np.mean(0.1 * needs.episodes**0.5 + noise > 1.96) == pytest.approx(0.8, abs=0.01)
    assert Quantity(0.3, (0.1, 0.5)).needs(100, 0.95) is None


def normal(value, *influence, **more):
    return PAIRING(Estimate(value, Uncertainty(torch.tensor(influence, dtype=torch.float64), math.inf), **more))


def test_a_ratio_ends_where_the_paired_t_test_of_that_ratio_just_fails():
    shared, first, second = torch.randn(3, 15, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    first, second = 3 + first + shared, 2 + second + shared
    ratio = mean_of(first) / mean_of(second)
    assert ratio.value == pytest.approx(float(first.mean() / second.mean()))
    assert [stats.ttest_1samp(first - end * second, 0).pvalue for end in ratio.interval] == pytest.approx([0.05] * 2)
    assert (ratio - 1).interval == pytest.approx(np.subtract(ratio.interval, 1))
    assert (1 / mean_of(second)).interval == pytest.approx(1 / np.array(mean_of(second).interval[::-1]))
    assert (mean_of(first) / -2).interval == pytest.approx(np.divide(mean_of(first).interval[::-1], -2))
    assert (mean_of(first) / mean_of(second - 2)).interval == (-math.inf, math.inf)
    assert not (mean_of(first) / Quantity(2.0, (1.0, 3.0))).has_interval


def test_intervals_stop_at_the_limits_and_hold_their_value():
    first, second = normal(0.9, 1.0, 0.0, limits=(0, 1)), normal(0.2, 0.0, 1.0, limits=(0, 1))
    assert (first.interval, (first - second).interval, (3 - 2 * first + second).interval) == ((0, 1), (-1, 1), (1, 4))
    assert jointly([first, second])[1].interval == (0, 1)
    assert normal(1.2, 1.0, limits=(0, 1)).interval == (0, 1.2)
    # A log without a click does not show that there can be none.
    assert normal(0.0, 1.0, limits=(0, 0)).interval[1] == pytest.approx(1.96, abs=1e-3)
    assert (first - second).needs(10, 0.95).detectable_gain == pytest.approx(2.8016 * 2**0.5, abs=1e-3)


def test_the_parts_of_the_error_share_the_half_width_by_their_variances():
    def parts(sizes):
        error = Uncertainty(torch.tensor([2.0]), math.inf, math.hypot(*sizes.values()), sizes)
        return PAIRING(Estimate(0.0, error)).error_parts

    unit = stats.norm.ppf(0.975) / 3
    assert parts({"a": 1.0, "b": 2.0}) == pytest.approx({"sampling": 4 * unit, "b": 4 * unit, "a": unit})
    many = parts(dict(zip("abcdefg", [7.0, 6, 5, 4, 3, 2, 1], strict=True)))
    assert list(many) == ["sampling", *"abcd", "other"]
    assert sum(many.values()) == pytest.approx(3 * unit * 12)
    assert PAIRING(Estimate(0.0)).error_parts == {}
    assert normal(0.5, 9.0, limits=(0, 1)).error_parts == {"sampling": 0.5}


def test_the_chance_of_being_best_and_the_regret_have_the_closed_form_of_two_normals():
    ahead, behind = normal(1.0, 9.0, 1.0, 0.0), normal(0.0, 9.0, 0.0, 1.0)
    unjudged = normal(5.0, 1.0, 0.0, 0.0, answerable=False)
    z = 1 / math.sqrt(2)
    chance, regret = stats.norm.cdf(z), stats.norm.pdf(z) / z - stats.norm.cdf(-z)
    expected = [(chance / 2, regret), (1 - chance, regret + 1), (math.nan,) * 2, (chance / 2, regret)]
    np.testing.assert_allclose(chances_and_regrets([ahead, behind, unjudged, ahead]), expected, atol=0.01)


def test_quantities_that_were_written_together_still_pair_up():
    ledger, own = Ledger(0.95), (normal(0.9, 0.1, 0.2, limits=(0, 1)), normal(0.2, 0.1, 0.1))
    written = [ledger.write(one) for one in own]
    written, estimates = json.loads(json.dumps([written, ledger.estimates], default=torch.Tensor.tolist))
    first, second = map(Ledger(0.95, estimates).read, written)
    assert (first - second, second / first, first.limits) == (own[0] - own[1], own[1] / own[0], (0, 1))
