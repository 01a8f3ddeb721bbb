"""The paper's pilot tuning. It picks settings by their error against the true values."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
import torch
import yaml
from torch import Tensor

from mixedac_pl.baselines import FQE, KernelBRM
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Task
from mixedac_pl.modules.solvers import NAMED_SOLVERS
from mixedac_pl.studies.outputs import Document, Output, Table
from mixedac_pl.studies.protocol import PaperRecipe, answer, squared_error, task_for
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import summarize

_NOTE = "Chosen with the true values, which no user has. The error of the best of many candidates is optimistic."


@dataclass(frozen=True)
class Pilot(Study):
    """Scores every point of each method's ``options.grid``, which maps its arguments to lists of values."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        grid = dict(method.options.get("grid", {}))
        if not all(isinstance(values, list) and values for values in grid.values()):
            raise InputError(f"The grid of {method.name} must give a list of values for each argument.")
        method = replace(method, options={name: value for name, value in method.options.items() if name != "grid"})
        axis, sweep = _SWEEPS.get(type(method.build()), ("", None))
        along = grid.pop(axis, None)
        for values in product(*grid.values()):
            point = replace(method, init_args=method.init_args | dict(zip(grid, values, strict=True)))
            if sweep is None or along is None:
                found = answer(trial, point)
                candidates, estimates = [point.init_args], found.values[found.selected][None]
            else:
                candidates = [point.init_args | {axis: value} for value in along]
                estimates = trial.shared(["sweep", point.settings, along], partial(_run, sweep, trial, point, along))
            errors = squared_error(estimates, trial).nan_to_num(torch.inf, torch.inf)
            for candidate, error in zip(candidates, errors.tolist(), strict=True):
                yield {"candidate": json.dumps(candidate, sort_keys=True), "mse": error}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows, "mse", ["problem", "method", "candidate"])
        groups = table.groupby(["problem", "method"], sort=False)
        best = table.assign(candidates=groups["mean"].transform("size")).loc[groups["mean"].idxmin()]
        best = best[["problem", "method", "repetitions", "candidates", "mean", "stderr", "candidate"]]
        yield Table("best", "Selected settings and their pilot MSE", best, _NOTE)
        tuning: dict[str, dict[str, Any]] = {}
        for line in best.itertuples():
            tuning.setdefault(line.method, {})[line.problem] = json.loads(line.candidate)
        text = yaml.safe_dump(tuning, default_flow_style=None, sort_keys=False, width=200)
        yield Document("tuning.yaml", "pass it to other studies with `--tuning`.", f"# {_NOTE}\n{text}")


def _run(sweep: Callable[..., Tensor], trial: Trial, method: Method, along: Sequence[Any]) -> Tensor:
    return sweep(method.build(), task_for(trial, method), along)


def _ridges(recipe: PaperRecipe, task: Task, ridges: Sequence[float]) -> Tensor:
    """The paper tunes at alpha 0. One critic and one set of moments serve every ridge."""
    # Only the moments of this fit are used, so it takes the quicker solver.
    model, _ = replace(recipe, alphas=(0.0,), selection=None, solver="exact").estimator(task.seed).fit(task)
    theta = NAMED_SOLVERS[recipe.solver]().solve(model.value.moments, task.states.new_tensor(ridges)[:, None, None])
    with torch.no_grad():
        return theta[:, 0] @ model.value.basis(task.states).T


def _path(estimator: FQE | KernelBRM, task: Task, along: Sequence[Any]) -> Tensor:
    return torch.stack([found.prediction.values for found in estimator.path(task, along) if found.prediction])


# The argument of which one fit gives every value, and how.
_SWEEPS: dict[type, tuple[str, Callable[..., Tensor] | None]] = {
    PaperRecipe: ("ridge", _ridges),
    FQE: ("iterations", _path),
    KernelBRM: ("ridge", _path),
}
