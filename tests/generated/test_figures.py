import math

import pytest

from tests.generated.figures import figures, summary
from tests.generated.judging import half_widths_off, has_wrong_verdict


def number(truth, quantity="value", low=-1.0, high=2.0, verdict=None, warned=False, outcome="reward"):
    found = {"truth": truth, "slack": 1e-9, "estimate": 0.0, "low": low, "high": high, "verdict": verdict}
    return found | {"quantity": quantity, "outcome": outcome, "warned": warned, "failed_check": False}


def record(seed, *numbers, tags=("ordinary",), **more):
    warnings = ["poor_fit"] * any(one["warned"] for one in numbers)
    return {"seed": seed, "tags": tags, "seconds": 1, "warnings": warnings, "checks": [], "numbers": numbers} | more


def test_an_error_is_measured_by_the_reach_on_the_side_of_the_truth():
    assert [half_widths_off(number(truth)) for truth in (3, -3)] == pytest.approx([1.5, 3])
    assert math.isnan(half_widths_off(number(1, low=math.nan, high=math.nan)))


@pytest.mark.parametrize(
    ("verdict", "wrong"),
    [("better", [-1, 0]), ("worse", [0, 1]), ("no difference", [-1, 1]), ("cannot tell", [])],
)
def test_a_verdict_is_wrong_where_it_is_untrue(verdict, wrong):
    assert [truth for truth in (-1, 0, 1) if has_wrong_verdict(number(truth, verdict=verdict))] == wrong


def test_figures_count_a_far_case_once_and_keep_other_numbers_apart():
    records = [
        record(0, number(5), number(-5, "gain")),
        record(1, number(1), number(5, "gain", warned=True)),
        record(2, number(1), number(1, "gain"), number(9, "group"), number(9, outcome="cost")),
        record(3, number(1), number(3, "gain", warned=True), tags=("drift",)),
        record(4, tags=("drift",), refusal="Too few steps."),
    ]
    expected = {"far_unwarned": 1 / 4, "far": 2 / 4, "value_covered": 3 / 4, "gain_covered": 1 / 4}
    expected |= {"ordinary_warned": 1 / 3, "median_error": 1, "refusals": 1, "crashes": 0}
    assert {name: figures(records)[name] for name in expected} == pytest.approx(expected)
    assert "0: gain 5.0 off (no warning)" in summary(records)
    assert "0.25    MISSES 0 to 0.01" in summary(records)
    assert "refusal at 4: Too few steps." in summary(records)
