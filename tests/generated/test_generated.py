"""The real default on a few dozen generated problems. ``benchmarks/generated.py`` holds a thousand to tighter goals."""

import numpy as np
import pytest

from tests.generated.cases import draw_case
from tests.generated.figures import figures, summary
from tests.generated.judging import half_widths_off, has_wrong_verdict, judge
from tests.generated.options import TAGS, draw_tags

# Quick cases that have every tag between them.
SEEDS = (1, 2, 3, 5, 6, 7, 11, 12, 13, 14, 16, 18, 19, 20, 22, 24, 25, 27, 28, 31, 41, 71, 77, 90, 94, 95)
SEEDS += (118, 126, 127, 137, 144, 167)


def test_the_seeds_cover_every_tag():
    assert set().union(*map(draw_tags, SEEDS)) == set(TAGS)


def test_the_default_is_never_confidently_wrong():
    """An estimator that just meets the benchmark's goals passes each of these limits some 19 times in 20."""
    records = [judge(seed) for seed in SEEDS]
    found, told = figures(records), summary(records)
    assert found["crashes"] == found["refusals"] == found["no_interval"] == 0, told
    assert found["far_unwarned"] <= 1 / len(SEEDS), told
    assert found["far"] <= 2 / len(SEEDS), told
    assert found["covered"] >= 0.84, told
    assert found["ordinary_warned"] <= 0.27, told
    assert found["median_error"] >= 0.17, told


def test_a_ridge_does_not_hide_a_state_that_is_never_left():
    """A ninth of the steps are in it, and it holds most of the value. A table of counts is within a half-width."""
    numbers = judge(10789)["numbers"]
    assert max(map(half_widths_off, numbers)) < 1.5
    assert not any(map(has_wrong_verdict, numbers))


def test_the_mean_of_one_query_is_no_surer_than_its_state():
    result = draw_case(10976).run()
    assert np.ptp(result.interval) == pytest.approx(np.ptp(result.intervals[0]), rel=0.1)
    assert result.verdict.value == "cannot tell"


def test_usual_care_at_a_query_is_no_surer_than_the_loggers_choices_there():
    """Rewards have no noise, so all the error is that of how often each action was logged."""
    assert all(0.01 < half_widths_off(number) < 1 for number in judge(30808)["numbers"])
