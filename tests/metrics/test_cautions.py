import pytest
import torch

from mixedac_pl import PaperEstimator, Task
from mixedac_pl.metrics.cautions import log_cautions
from mixedac_pl.metrics.ratios import RatioStatistics
from tests.chains import Chain

SPLIT_BY_ROUNDING = [
    {"predicted": 0.333, "observed": 1, "count": 100},
    {"predicted": 0.334, "observed": 0, "count": 200},
]


def codes(ratios, episodes=50, estimated=False, **more):
    metric = RatioStatistics()
    metric.update(torch.tensor(ratios))
    weights = {name: float(value) for name, value in metric.compute().items()}
    return {caution.code: caution for caution in log_cautions(weights, episodes, estimated=estimated, **more)}


@pytest.mark.parametrize(
    ("ratios", "options", "expected"),
    [
        ([0.0, 2.0] * 500, {}, []),
        ([1.0] * 10, {"episodes": 9}, ["few_episodes"]),
        ([0.0] * 990 + [100.0] * 10, {}, ["weak_overlap"]),
        ([0.0, 1.0] * 500, {}, ["ratio_mean"]),
        ([0.0, 1.0] * 5, {}, []),
        ([1.0] * 99, {"calibration": [{"predicted": 0.8, "observed": 0.5, "count": 200}]}, ["behavior_misfit"]),
        ([1.0] * 99, {"calibration": [{"predicted": 0.8, "observed": 0.5, "count": 10}]}, []),
        ([1.0] * 99, {"calibration": SPLIT_BY_ROUNDING}, []),
    ],
)
def test_each_fault_has_its_warning_and_chance_has_none(ratios, options, expected):
    assert list(codes(ratios, **options)) == expected


def test_a_wrong_mean_names_the_column_only_if_it_was_logged():
    assert "behavior_prob" in codes([3.0] * 100)["ratio_mean"].message
    assert not codes([3.0] * 100, estimated=True)


def test_the_papers_method_also_warns_of_few_episodes():
    def codes(episodes):
        estimator = PaperEstimator(published=True, critic="current", selection=None, solver="exact")
        return [caution.code for caution in estimator.estimate(Task(Chain().record(episodes, 20), 0.8)).warnings]

    assert codes(8) == ["few_episodes"]
    assert codes(40) == []
