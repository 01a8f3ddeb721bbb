"""Parts of a tuning grid that cost little more than one of their points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from mixedac_pl.baselines import FQE, KernelBRM
from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.estimates import Task
from mixedac_pl.functional.moments import Moments
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.networks import Perceptron
from mixedac_pl.modules.solvers import NAMED_SOLVERS, AdamWSolver
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.stage import Stage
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


class _Rows(NamedTuple):
    """``[n, D]`` features and their ``[n, 2 D]`` futures, 0 at the ``unseen`` rows whose second step is not known."""

    features: Tensor
    ahead: Tensor
    unseen: Tensor


class _Together(Stage):
    """Trains independent critics on the same features. It works in float32, as they only rank candidates.

    The squared error is a quadratic form in the output layer. Written so, it needs no prediction for each row, and all
    critics share their large products.
    """

    def __init__(self, critics: Sequence[ConditionalMeanModule]) -> None:
        super().__init__()
        self.critics, self.epochs = critics, critics[0].epochs
        for index, critic in enumerate(critics):
            self.add_module(str(index), critic)

    def prepare(self, data: EpisodesDataModule) -> None:
        for critic in self.critics:
            critic.prepare(data)
            critic.predictor.float()

    def batches(self, data: EpisodesDataModule) -> Batches[_Rows]:
        ((features, ahead, known),) = self.critics[0].batches(data)
        used, ahead = known[:, 0], (ahead * known[..., None]).flatten(1)
        return Batches(_Rows(features[used].float(), ahead[used].float(), (~known[used, 1]).nonzero()[:, 0]))

    def training_step(self, batch: _Rows, batch_idx: int) -> Tensor:
        features, ahead, unseen = batch
        networks = [cast(Perceptron, critic.predictor) for critic in self.critics]
        widths, (rows, size) = [network.hidden[0] for network in networks], features.shape
        first = torch.cat([network.weights[0] for network in networks], 1)
        shift = torch.cat([network.biases[0] for network in networks])
        units = torch.addmm(shift[:, None], first.T, features.T).relu_()
        total, loss = ahead.sum(0), features.new_zeros(())
        for network, own, cross in zip(networks, units.split(widths), (units @ ahead).split(widths), strict=True):
            weight, bias = network.weights[1], network.biases[1]
            gram, sums = _GramAndSums.apply(own)
            loss = (
                loss + (weight * (gram @ weight - 2 * cross)).sum() + bias @ (2 * (sums @ weight - total) + rows * bias)
            )
            if len(unseen):
                loss = loss - torch.addmm(bias[size:], own[:, unseen].T, weight[:, size:]).square().sum()
        return loss / ((2 * rows - len(unseen)) * size)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [group for critic in self.critics for group in critic.configure_optimizers().param_groups]
        return torch.optim.Adam(groups, fused=True)


class _GramAndSums(torch.autograd.Function):
    """``units @ units.T`` and ``units.sum(1)``, whose gradients make one product where autograd would make two."""

    @staticmethod
    def forward(ctx: Any, units: Tensor) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(units)
        return units @ units.T, units.sum(1)

    @staticmethod
    def backward(ctx: Any, of_gram: Tensor, of_sums: Tensor) -> Tensor:
        return torch.addmm(of_sums[:, None], of_gram + of_gram.T, ctx.saved_tensors[0])


def _path(estimator: FQE | KernelBRM, task: Task, grid: Grid) -> Tensor:
    return _values(estimator.path(task, *grid.values()))


def _values(estimates: Sequence[Any]) -> Tensor:
    return torch.stack([estimate.prediction.values for estimate in estimates])


SWEEPS: dict[type, Sweep] = {
    PaperRecipe: Sweep(("hidden", "weight_decay", "ridge"), _mixed_ac),
    FQE: Sweep(("iterations",), _path),
    KernelBRM: Sweep(("ridge",), _path),
}
