"""The real default on a few dozen generated problems. ``benchmarks/generated.py`` holds a thousand to tighter goals."""

from tests.generated.figures import figures, summary
from tests.generated.judging import judge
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
