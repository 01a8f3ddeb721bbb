"""The short cuts of a large log's correction, against the plain one of the same mixture."""

from dataclasses import replace

import pytest
import torch

from mixedac_pl import AutoEstimator, Search, Task
from mixedac_pl.auto import constants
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
def test_float32_products_and_one_fit_to_the_sample_keep_the_value_and_its_interval(
    monkeypatch, logs, name, gamma, features, recipe
):
    estimator = AutoEstimator(Search([features], [], [], [], [recipe], [1e-3], None, []), sample=1500)
    task = Task(logs[name], gamma, query=logs[name].starts[:50])
    plain = estimator.estimate(task)
    monkeypatch.setattr(constants, "LARGE_LOG", 0)
    quick = estimator.estimate(task)
    assert quick.value == pytest.approx(plain.value, abs=0.01 * plain.uncertainty.half_width())
    assert quick.uncertainty.half_width() == pytest.approx(plain.uncertainty.half_width(), rel=0.2)
