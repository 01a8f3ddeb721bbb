"""The short cuts of a large log's refit, against the plain float64 refit of the same mixture."""

from dataclasses import replace

import pytest
import torch

from mixedac_pl import AutoEstimator, Search, Task
from mixedac_pl.auto import refit
from mixedac_pl.auto import sample as auto_sample
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import (
    GaussianKernel,
    KernelFeatures,
    MaternKernel,
    QuadraticKernel,
    Recipe,
    TracedResidual,
)
from tests.chains import Chain


@pytest.fixture(scope="module")
def logs():
    log = make_problem("lqr", horizon=20).record(400)
    wild = log.state.clone()
    wild[torch.arange(1, 4) * 2001, 0] = 1e4
    return {
        "lqr": log,
        "offset rewards": replace(log, reward=log.reward + 1e7),
        "huge rewards": replace(log, reward=log.reward * 1e40),
        "wild states": replace(log, state=wild),
        "table": Chain(ending=0.2).record(1500, 12),
    }


def both(monkeypatch, log, gamma, features, recipe, ridge):
    estimator = AutoEstimator(Search([features], [], [], [], [recipe], [ridge]), sample=1500)
    task = Task(log, gamma, query=log.starts[:50])
    plain = estimator.estimate(task)
    monkeypatch.setattr(auto_sample, "_LARGE_LOG", 0)
    return plain, estimator.estimate(task)


def moved(plain, quick):
    """The largest change in a value, in half-widths of its interval."""
    return (
        float(
            ((quick.prediction.values - plain.prediction.values).abs() / plain.prediction.intervals.diff()[:, 0]).max()
        )
        * 2
    )


@pytest.mark.parametrize(
    ("name", "gamma", "features", "recipe"),
    [
        ("lqr", 0.9, KernelFeatures(GaussianKernel(4.0)), Recipe()),
        ("lqr", 0.999, KernelFeatures(QuadraticKernel(), linear=True), Recipe(0.5, TracedResidual(10), [0.5])),
        ("offset rewards", 0.9, KernelFeatures(MaternKernel()), Recipe(1)),
        ("huge rewards", 0.9, KernelFeatures(QuadraticKernel()), Recipe()),
        ("wild states", 0.9, KernelFeatures(QuadraticKernel()), Recipe()),
        ("table", 0.9999, KernelFeatures(MaternKernel()), Recipe()),
    ],
)
def test_float32_products_move_no_value_by_a_hundredth_of_its_interval(
    monkeypatch, logs, name, gamma, features, recipe
):
    _, quick = both(monkeypatch, logs[name], gamma, features, recipe, ridge=1e-5)
    monkeypatch.setattr("mixedac_pl.modules.value._TAME", 0)
    plain, _ = both(monkeypatch, logs[name], gamma, features, recipe, ridge=1e-5)
    assert moved(plain, quick) < 1e-2


@pytest.mark.parametrize("name", ["lqr", "table"])
def test_a_thinned_gram_and_one_fit_to_the_sample_keep_values_and_intervals(monkeypatch, logs, name):
    monkeypatch.setattr(refit, "_GRAM_STEPS", 2000)
    plain, quick = both(monkeypatch, logs[name], 0.9, KernelFeatures(MaternKernel()), Recipe(0.5), ridge=0.1)
    assert moved(plain, quick) < 0.2
    assert quick.uncertainty.half_width() == pytest.approx(plain.uncertainty.half_width(), rel=0.2)
