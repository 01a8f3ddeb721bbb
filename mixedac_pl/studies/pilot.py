"""The paper's pilot tuning. It picks settings by their error against the true values."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
import yaml
from torch import Tensor

from mixedac_pl.baselines import FQE, KernelBRM
from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.callbacks.ratios import ratio_statistics
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Task
from mixedac_pl.functional.moments import Moments, adaptive_critic
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.basis import Basis, with_intercept
from mixedac_pl.modules.solvers import solver_of
from mixedac_pl.modules.value import MixedACValueModule
from mixedac_pl.studies.outputs import Document, Output, Table
from mixedac_pl.studies.protocol import PaperRecipe, answer, squared_error, task_for
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import summarize

Grid = Mapping[str, Sequence[Any]]
_NOTE = "Chosen with the true values, which no user has. The error of the best of many candidates is optimistic."


@dataclass(frozen=True)
class Pilot(Study):
    """Scores every point of each method's ``options.grid``, which maps its arguments to lists of values.

    ``options.held`` maps a problem to the arguments that keep the method's own value there.
    """

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        grid = dict(method.options.get("grid", {}))
        if not all(isinstance(values, list) and values for values in grid.values()):
            raise InputError(f"The grid of {method.name} must give a list of values for each argument.")
        for axis in method.options.get("held", {}).get(trial.label, ()):
            if grid.pop(axis, None) is None:
                raise InputError(f"{method.name} holds {axis} on {trial.label}, but its grid has no such argument.")
        options = {name: value for name, value in method.options.items() if name not in ("grid", "held")}
        method = replace(method, options=options)
        sweep = SWEEPS.get(type(method.build()))
        shared = {axis: grid.pop(axis) for axis in (sweep.axes if sweep else ()) if axis in grid}
        for outer in points(grid):
            point = replace(method, init_args=method.init_args | outer)
            if sweep and shared:
                estimates = trial.shared(["sweep", point.settings, shared], partial(_run, sweep, trial, point, shared))
            else:
                found = answer(trial, point)
                estimates = found.values[found.selected][None]
            errors = squared_error(estimates, trial).nan_to_num(torch.inf, torch.inf)
            for inner, error in zip(points(shared), errors.tolist(), strict=True):
                yield {"candidate": json.dumps(point.init_args | inner, sort_keys=True), "mse": error}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows, "mse", ["problem", "method", "candidate"])
        groups = table.groupby(["problem", "method"], sort=False)
        best = table.assign(candidates=groups["mean"].transform("size")).loc[groups["mean"].idxmin()]
        best = best[["problem", "method", "repetitions", "candidates", "mean", "stderr", "candidate"]]
        yield Table("best", "Selected settings and their pilot MSE", best, _NOTE)
        yield Table("by_setting", "The lowest pilot MSE with each value of each argument", _by_setting(table))
        errors = best.pivot(index="method", columns="problem", values="mean").dropna(axis=1)
        overall = np.exp(np.log(errors).mean(axis=1)).sort_values().reset_index(name="mse")
        note = f"The geometric mean of the selected settings' pilot MSE, on the {errors.shape[1]} problems in common."
        yield Table("overall", "All problems together", overall, note)
        tuning: dict[str, dict[str, Any]] = {}
        for line in best.itertuples():
            tuning.setdefault(line.method, {})[line.problem] = json.loads(line.candidate)
        text = yaml.safe_dump(tuning, default_flow_style=None, sort_keys=False, width=200)
        yield Document("tuning.yaml", "pass it to other studies with `--tuning`.", f"# {_NOTE}\n{text}")


def _by_setting(table: pd.DataFrame) -> pd.DataFrame:
    """Only the arguments that a method's grid varies."""
    lines = [
        (line.problem, line.method, argument, json.dumps(value), line.mean)
        for line in table.itertuples()
        for argument, value in json.loads(line.candidate).items()
    ]
    each = pd.DataFrame(lines, columns=[*(keys := ["problem", "method", "argument"]), "value", "mse"])
    lowest = each.groupby([*keys, "value"], sort=False)["mse"].min().reset_index()
    return lowest[lowest.duplicated(keys, keep=False)].sort_values(keys, kind="stable")


class Sweep(NamedTuple):
    """Arguments of a grid whose points together cost little more than one.

    ``run`` takes an estimator, a task and a grid over some of the ``axes``, in their order. It gives the
    ``[points, m]`` values of the task's states, in the order of ``itertools.product``.
    """

    axes: tuple[str, ...]
    run: Callable[[Any, Task, Grid], Tensor]


def _run(sweep: Sweep, trial: Trial, method: Method, grid: Grid) -> Tensor:
    return sweep.run(method.build(), task_for(trial, method), grid)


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
    scale = torch.tensor(
        [[1.0] * recipe.fourier + [eta] * recipe.tanh for eta in etas], dtype=torch.float64, device="cpu"
    )
    value, critics = _AgainstUnits(features, task.gamma, 0.0, published=True), []
    for width in widths:
        critic = ConditionalMeanModule(features, width, epochs=recipe.epochs, seed=task.seed)
        critics.append(_Critics(critic, data, scale, decays))
    value.critics, batches = critics, data.tuples("fit")
    value.normalize_ratios(ratio_statistics(batches, Dashboard(), "ratios"))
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
        theta = solver_of(recipe.solver, published=True).solve(moments, means.new_tensor(ridges)[:, None])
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
