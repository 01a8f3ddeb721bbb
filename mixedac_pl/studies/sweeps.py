"""Parts of a tuning grid that cost little more than one of their points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.baselines import FQE, KernelBRM
from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.estimates import Task
from mixedac_pl.functional.moments import Moments
from mixedac_pl.modules.critic import ConditionalMeanModule, Futures
from mixedac_pl.modules.runner import StageRunner
from mixedac_pl.modules.solvers import NAMED_SOLVERS, AdamWSolver
from mixedac_pl.modules.stage import Stage
from mixedac_pl.modules.value import MixedACValueModule
from mixedac_pl.studies.protocol import PaperRecipe

Grid = Mapping[str, Sequence[Any]]


class Sweep(NamedTuple):
    """Arguments that can be varied together.

    ``run`` takes an estimator, a task and a grid over some of the ``axes``, in their order. It gives the
    ``[points, m]`` values of the task's states, in the order of ``itertools.product``.
    """

    axes: tuple[str, ...]
    run: Callable[[Any, Task, Grid], Tensor]


def _mixed_ac(recipe: PaperRecipe, task: Task, grid: Grid) -> Tensor:
    """At alpha 0, where the paper tunes. All critics train in one run, and one solve serves them and all ridges."""
    if not recipe.adaptive or task.episodes.behavior_logprob is None:
        points = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
        return _values([replace(recipe, alphas=(0.0,), selection=None, **point).estimate(task) for point in points])
    hidden, decays, ridges = (grid.get(axis, [getattr(recipe, axis)]) for axis in SWEEPS[PaperRecipe].axes)
    features = recipe.estimator(task.seed).settings["features"]
    critics = [
        replace(recipe, hidden=width, weight_decay=decay).estimator(task.seed).settings["critic"]
        for width, decay in product(hidden, decays)
    ]
    for critic in critics:
        critic.features = features
    data = InMemoryDataModule(task.episodes, tuples_per_episode=recipe.tuples_per_episode, seed=task.seed)
    runner, moments = StageRunner(), []
    runner.fit("critics", _Together(critics), data)
    for critic in critics:
        value = MixedACValueModule(features, task.gamma, 0.0, critic.double(), solver=AdamWSolver(iterations=0))
        runner.fit("moments", value, data, [SelfNormalizedRatios()])
        moments.append(value.moments)
    a, b = map(torch.stack, zip(*moments, strict=True))
    theta = NAMED_SOLVERS[recipe.solver]().solve(Moments(a, b), a.new_tensor(ridges)[:, None])
    return theta.flatten(0, 1) @ features(task.states).T


class _Together(Stage):
    """Trains independent critics on the same features. It works in float32, as they only rank candidates."""

    def __init__(self, critics: Sequence[ConditionalMeanModule]) -> None:
        super().__init__()
        self.critics, self.epochs = critics, critics[0].epochs
        for index, critic in enumerate(critics):
            self.add_module(str(index), critic)

    def prepare(self, data: EpisodesDataModule) -> None:
        for critic in self.critics:
            critic.prepare(data)
            critic.predictor.float()

    def batches(self, data: EpisodesDataModule) -> Batches[Futures]:
        rows = self.critics[0].batches(data)
        return Batches(*(Futures(features.float(), ahead.float(), known) for features, ahead, known in rows))

    def training_step(self, batch: Futures, batch_idx: int) -> Tensor:
        return torch.stack([critic.training_step(batch, batch_idx) for critic in self.critics]).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [group for critic in self.critics for group in critic.configure_optimizers().param_groups]
        return torch.optim.Adam(groups, fused=True)


def _path(estimator: FQE | KernelBRM, task: Task, grid: Grid) -> Tensor:
    return _values(estimator.path(task, *grid.values()))


def _values(estimates: Sequence[Any]) -> Tensor:
    return torch.stack([estimate.prediction.values for estimate in estimates])


SWEEPS: dict[type, Sweep] = {
    PaperRecipe: Sweep(("hidden", "weight_decay", "ridge"), _mixed_ac),
    FQE: Sweep(("iterations",), _path),
    KernelBRM: Sweep(("ridge",), _path),
}
