import math

import pytest

from mixedac_pl.evaluation import Quantity, evaluate
from mixedac_pl.report.wording import Digits
from tests.samples import Myopic, shop


@pytest.mark.parametrize(
    ("value", "half", "cells"),
    [
        (912.345, 130, ("912", "782 to 1042")),
        (0.8123456, 0.0021, ("0.8123", "0.8102 to 0.8144")),
        (9.99999999, 1e-12, ("10.00", "10.00 to 10.00")),
        (-0.00001, 2, ("0.00", "-2.00 to 2.00")),
        (0, 0, ("0.000", "0.000 to 0.000")),
        (3.14159e20, 1e19, ("3.14e+20", "3.04e+20 to 3.24e+20")),
        (3.14159e-20, 1e-21, ("3.14e-20", "3.04e-20 to 3.24e-20")),
        (5.4321, math.nan, ("5.432", "none")),
        (5.4321, math.inf, ("5.432", "-inf to inf")),
    ],
)
def test_digits_follow_the_width_of_the_interval(value, half, cells):
    quantity = Quantity(value, (value - half, value + half))
    assert Digits.for_all([quantity]).cells(quantity) == cells


def test_the_summary_has_the_three_values_and_the_warnings_but_no_control_characters():
    result = evaluate(shop(), 0, method=Myopic(("weak_overlap", "Few steps\x1b[2J count.", "Log more.")))
    rows = {words[0]: words for words in map(str.split, str(result).splitlines()) if len(words) == 5}
    for name, quantity in (("target", result), ("logger", result.logger), ("difference", result.difference)):
        shown = [float(rows[name][place]) for place in (1, 2, 4)]
        assert shown == pytest.approx([quantity.value, *quantity.interval], abs=1e-3)
    assert "warning (weak_overlap): Few steps\\x1b[2J count. Log more." in str(result)


def test_a_clear_difference_between_large_values_is_not_rounded_away():
    plain, raised = (evaluate(shop().assign(reward=shop().reward + base), 0, method=Myopic()) for base in (0, 1e7))
    assert raised.verdict == "better"
    assert f"is {plain.difference.value:.3f} higher" in raised.summary()
