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
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.estimates import Task
from mixedac_pl.functional.moments import Moments, adaptive_critic
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.basis import Basis, with_intercept
from mixedac_pl.modules.solvers import NAMED_SOLVERS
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


def points(grid: Grid) -> list[dict[str, Any]]:
    """Every combination, the last axis changing fastest."""
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def _mixed_ac(recipe: PaperRecipe, task: Task, grid: Grid) -> Tensor:
    """At alpha 0, where the paper tunes. One pass over the fit split serves every eta, critic and ridge.

    The features at any eta are those at 1, scaled. A critic's predictions are linear in its hidden units. So the pass
    tests the residual at eta 1 against the features and all critics' units, and the rest is algebra on those sums.
    """
    if not recipe.adaptive or task.episodes.behavior_logprob is None:
        return _values([replace(recipe, alphas=(0.0,), selection=None, **one).estimate(task) for one in points(grid)])
    etas, widths, decays, ridges = (grid.get(axis, [getattr(recipe, axis)]) for axis in SWEEPS[PaperRecipe].axes)
    data = InMemoryDataModule(task.episodes, tuples_per_episode=recipe.tuples_per_episode, seed=task.seed)
    features = replace(recipe, eta=1.0).estimator(task.seed).settings["features"]
    scale = torch.tensor([[1.0] * recipe.fourier + [eta] * recipe.tanh for eta in etas], dtype=torch.float64)
    value, critics = _AgainstUnits(features, task.gamma, 0.0), []
    for width in widths:
        critic = ConditionalMeanModule(features, width, epochs=recipe.epochs, seed=task.seed)
        critics.append(_Critics(critic, data, scale, decays))
    value.critics, batches = critics, data.tuples("fit")
    SelfNormalizedRatios().measure("fit", value.board, value, batches)
    system = batches.total(value.sums)
    # The columns are the slope's, and then the offset.
    means = torch.cat([system.slope[0], system.offset[0]], 1) / system.weight
    of_features, *of_units = means.split([scale.shape[1], *(one.last.shape[:3].numel() for one in critics)])
    scale, values = scale[:, None, None], []
    for one, own in zip(critics, of_units, strict=True):
        one_ahead, two_ahead = (own.unflatten(0, one.last.shape[:3]).mT @ one.last).chunk(2, -1)
        present = (of_features.T * scale).expand_as(one_ahead)
        tested = adaptive_critic(present, one_ahead, two_ahead, gamma=task.gamma).mT[:, :, None]
        moments = Moments(tested[..., :-1] * scale[:, None], tested[..., -1])
        theta = NAMED_SOLVERS[recipe.solver]().solve(moments, means.new_tensor(ridges)[:, None])
        values.append((theta * scale) @ features(task.states).T)
    return torch.stack(values, 1).flatten(0, -2)


class _Critics:
    """Trains a copy of a critic for each of ``E`` scales of its features and ``W`` weight decays, side by side.

    The squared error is a quadratic form in the last layer. Written so, it needs no prediction for each row, and all
    copies share their large products. They train in float32, as they only rank candidates.

    Attributes:
        last: ``[E, W, h + 1, 2 D]``, the last layers, whose last row is the bias.
    """

    def __init__(self, critic: Any, data: EpisodesDataModule, scale: Tensor, decays: Sequence[float]) -> None:
        critic.prepare(data)
        ((features, ahead, known),) = critic.batches(data)
        features, ahead = features[known[:, 0]].float(), (ahead * known[..., None])[known[:, 0]].flatten(1).float()
        # Rows whose second step is not known count for the first prediction alone.
        unseen, size = features[~known[known[:, 0], 1]], features.shape[1]
        self.scale, decay = scale.float()[:, None, None], features.new_tensor(decays)[:, None, None]
        pairs = zip(critic.predictor.weights, critic.predictor.biases, strict=True)
        layers = [torch.vstack(pair).detach().float().repeat(len(scale), len(decays), 1, 1) for pair in pairs]
        self.first, last = (layer.requires_grad_() for layer in layers)
        optimizer = torch.optim.Adam(layers, critic.lr, fused=True)
        for _ in range(critic.epochs):
            units = self.units(features)
            cross = (units @ ahead) * self.scale.tile(2)
            errors = (last * (units @ units.mT @ last - 2 * cross)).sum()
            errors = errors - (last[..., size:].mT @ self.units(unseen)).square().sum()
            optimizer.zero_grad()
            (errors / (known.sum() * size) + sum((decay / 2 * layer.square()).sum() for layer in layers)).backward()
            optimizer.step()
        self.first, self.last = self.first.detach(), last.detach().double()

    def units(self, features: Tensor) -> Tensor:
        """The ``[E, W, h + 1, n]`` hidden units of ``[n, D]`` unscaled features. The last is a constant."""
        first = self.first.mT * with_intercept(self.scale)
        constant = with_intercept(torch.zeros_like(first[:, :, :1, :-1]))
        return (torch.cat([first, constant], 2).to(features) @ with_intercept(features).T).relu_()


class _AgainstUnits(MixedACValueModule):
    """Tests the residual against the features and the hidden units of all ``critics``."""

    critics: list[_Critics]

    def critic_features(self, basis: Basis) -> Tensor:
        return torch.cat([basis.before.T, *(one.units(basis.before).flatten(0, 2) for one in self.critics)]).T


def _path(estimator: FQE | KernelBRM, task: Task, grid: Grid) -> Tensor:
    return _values(estimator.path(task, *grid.values()))


def _values(estimates: Sequence[Any]) -> Tensor:
    return torch.stack([estimate.prediction.values for estimate in estimates])


SWEEPS: dict[type, Sweep] = {
    PaperRecipe: Sweep(("eta", "hidden", "weight_decay", "ridge"), _mixed_ac),
    FQE: Sweep(("iterations",), _path),
    KernelBRM: Sweep(("ridge",), _path),
}
