"""How near an estimator comes to the whole discounted sum, and whether its intervals and warnings tell the truth."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch

from mixedac_pl.estimates import Estimate, Prediction
from mixedac_pl.studies.outputs import Output, Table
from mixedac_pl.studies.protocol import Answer, task_for
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, paired, summarize

_CELLS = "Mean ± standard error (logs)."
_NET = "The references' own Monte Carlo variance is taken off."


@dataclass(frozen=True)
class Accuracy(Study):
    """Errors, coverage and warnings against references without a cut.

    A method with the option ``starts: true`` is asked for the value of the logged starts, and scored against the true
    value of their distribution. Its fitted model, if it has one, then values the evaluation states.

    Args:
        baseline: The method that the others are paired with, if any.
    """

    baseline: str | None = None

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        found = trial.shared(["accuracy", method.name, method.settings], lambda: _ask(trial, method))
        reference, warned = trial.reference(), "hidden_state" in found["warnings"]
        if method.options.get("starts"):
            truth, stderr = trial.problem.start_value()
        else:
            truth, stderr = float(reference.values.mean()), float(reference.stderr.norm()) / len(reference.stderr)
        error, reach = found["value"] - truth, found["half_width"]
        row = {"error": error, "j_mse": error**2 - stderr**2, "j_half_width": reach, "j_covered": abs(error) <= reach}
        row |= {"warned": warned, "covered_or_warned": row["j_covered"] or warned}
        if found["values"] is not None:
            errors, reaches = found["values"] - reference.values, found["half_widths"]
            row |= {"mse": float((errors.square() - reference.stderr.square()).mean())}
            row |= {
                "v_half_width": float(reaches.mean()),
                "v_covered": float((errors.abs() <= reaches).double().mean()),
            }
        yield row | {"warnings": " ".join(found["warnings"])}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        for column, title in {"mse": "Pointwise MSE", "j_mse": "Squared error of J"}.items():
            if column not in rows:
                continue
            table = summarize(rows, column)
            yield Table(column, title, table, f"{_CELLS} {_NET}", across(table))
            if self.baseline in set(rows["method"]) and rows["method"].nunique() > 1:
                table = paired(rows, column, str(self.baseline))
                note = f"{_CELLS} Negative favors {self.baseline}."
                yield Table(f"{column}_paired", f"{title}, paired", table, note, across(table, "against"))
        note = "Widths are mean half-widths over the RMSE. `warned` is the share of logs with `hidden_state`."
        yield Table("intervals", "Intervals and warnings", _intervals(rows), note)


def _ask(trial: Trial, method: Method) -> dict[str, Any]:
    task, states = task_for(trial, method), trial.reference().states
    starts = bool(method.options.get("starts"))
    estimate: Estimate = method.build().estimate(replace(task, query=None) if starts else task)
    prediction: Prediction | None = estimate.prediction
    if starts:
        with torch.no_grad():
            prediction = None if estimate.model is None else estimate.model.predict(states)
    elif prediction is not None:
        # The paper's comparisons ask the same question, and need not fit again.
        answer = Answer(prediction.values[None], [], 0, [], {}, False)
        trial.shared(["answer", method.settings], lambda: list(answer))
    return {
        "value": float(estimate.value),
        "half_width": math.nan if estimate.uncertainty is None else estimate.uncertainty.half_width(task.level),
        "values": None if prediction is None else prediction.values,
        "half_widths": None if prediction is None else prediction.intervals.diff()[:, 0] / 2,
        "warnings": [caution.code for caution in estimate.warnings],
    }


def _intervals(rows: pd.DataFrame) -> pd.DataFrame:
    names = ["j_covered", "j_half_width", "j_mse", "v_covered", "v_half_width", "mse", "warned", "covered_or_warned"]
    numbers = rows.reindex(columns=names).astype(float).groupby([rows["problem"], rows["method"]], sort=False)
    means = numbers.mean()
    means.insert(0, "logs", numbers.size())
    for part, error in (("j", "j_mse"), ("v", "mse")):
        means[f"{part}_half_width"] /= means.pop(error).clip(lower=0) ** 0.5
    return means.rename(columns={"j_half_width": "j_width", "v_half_width": "v_width"}).reset_index()
