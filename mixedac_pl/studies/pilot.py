"""The paper's pilot tuning. It picks settings by their error against the true values."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.studies.outputs import Document, Output, Table
from mixedac_pl.studies.protocol import answer, squared_error, task_for
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import summarize
from mixedac_pl.studies.sweeps import SWEEPS, Grid, Sweep, points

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
        errors = best.pivot(index="method", columns="problem", values="mean").dropna(axis=1)
        overall = np.exp(np.log(errors).mean(axis=1)).sort_values().reset_index(name="mse")
        note = f"The geometric mean of the selected settings' pilot MSE, on the {errors.shape[1]} problems in common."
        yield Table("overall", "All problems together", overall, note)
        tuning: dict[str, dict[str, Any]] = {}
        for line in best.itertuples():
            tuning.setdefault(line.method, {})[line.problem] = json.loads(line.candidate)
        text = yaml.safe_dump(tuning, default_flow_style=None, sort_keys=False, width=200)
        yield Document("tuning.yaml", "pass it to other studies with `--tuning`.", f"# {_NOTE}\n{text}")


def _run(sweep: Sweep, trial: Trial, method: Method, grid: Grid) -> Tensor:
    return sweep.run(method.build(), task_for(trial, method), grid)
