"""Methods side by side on the same logs: their error at each state, and in the mean value."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from mixedac_pl.studies.outputs import Output, Plot, Table, lines
from mixedac_pl.studies.protocol import answer, squared_error, task_for
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, paired, summarize, with_interval

_CELLS = "Mean ± standard error (repetitions)."
_PAIRED = "Mean [95% paired t interval] (repetitions). Negative favors the method on the left."
_STARTS = (
    "Importance sampling and the logger's return value the logged starts, and that number stands for every evaluation"
    " state. Where those are not drawn like the starts, as on Env I and II, it answers another question."
)


@dataclass(frozen=True)
class Pointwise(Study):
    """The mean squared error of V at the evaluation states.

    Args:
        pair: The methods whose differences from every other are given.
    """

    pair: tuple[str, ...] = ("mixed_ac", "auto")

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        found = answer(trial, method)
        cut, uncut = squared_error(found.values, trial), squared_error(found.values, trial, truncated=False)
        for index, alpha in enumerate(found.alphas or [None]):
            yield {"alpha": alpha, "selected": index == found.selected, "mse": cut[index], "uncut_mse": uncut[index]}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        rows = pd.concat([rows[rows["selected"]], _at_best_alpha(rows)])
        notes = {
            "mse": "against references that stop at the horizon, as the paper's do",
            "uncut_mse": "against the whole discounted sum, which all methods aim at",
        }
        for column, against in notes.items():
            table = summarize(rows, column)
            note = f"{_CELLS} `_best_alpha` is picked afterwards with the truth. {_STARTS}"
            yield Table(column, f"Pointwise MSE, {against}", table, note, across(table))
            yield from _differences(rows, column, self.pair, f"Paired differences, {against}")


@dataclass(frozen=True)
class Scalar(Study):
    """The squared error of J, the mean value of the evaluation states.

    Args:
        pair: The methods whose differences from every other are given.
        other_starts: The problems whose evaluation states are not drawn like their starts. On these, methods that
            value only the starts are also scored against the starts' own true value.
    """

    pair: tuple[str, ...] = ("mixed_ac", "auto")
    other_starts: tuple[str, ...] = ("env1", "env2")

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        found = answer(trial, method)
        value = float(found.values[found.selected].mean())
        row = {"value": value, "error": (value - float(trial.reference(truncated=True).values.mean())) ** 2}
        row["uncut_error"] = (value - float(trial.reference().values.mean())) ** 2
        if found.starts_only and trial.setup.name in self.other_starts:
            row["start_error"] = (value - trial.problem.start_value().value) ** 2
        yield row

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        titles = {
            "error": "Squared error of J, against references that stop at the horizon",
            "uncut_error": "Squared error of J, against the whole discounted sum",
            "start_error": "Squared error of the value of the starts",
        }
        for column in [column for column in titles if column in rows]:
            table = summarize(rows, column)
            yield Table(column, titles[column], table, f"{_CELLS} {_STARTS}", across(table))
        yield from _differences(rows, "error", self.pair, "Paired differences in squared error")


@dataclass(frozen=True)
class Updates(Study):
    """How the error of a DICE method changes as it trains, to show what a shorter run costs."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        truth = float(trial.reference(truncated=True).values.mean())
        for updates, value in method.build().trace(task_for(trial, method)).items():
            yield {"updates": updates, "value": value, "error": (value - truth) ** 2}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows, "error", ["problem", "method", "updates"])
        leading = table["updates"].astype(str).str.rstrip("0")
        shown = table[leading.isin(["1", "2", "5"]) | (table["updates"] == table["updates"].max())]
        shown = shown.sort_values("updates", kind="stable")
        view = across(shown, ["problem", "method"], "updates")
        yield Table("error", "Squared error of J by the number of updates", table, _CELLS, view)
        figure = lines(table, "updates", "mean", label="squared error of J", log=True)
        yield Plot("updates", "Squared error of J by the number of updates", figure)


def _at_best_alpha(rows: pd.DataFrame) -> pd.DataFrame:
    swept = rows.dropna(subset="alpha")
    means = swept.groupby(["problem", "method", "alpha"], sort=False)["mse"].mean().reset_index()
    best = means.loc[means.groupby(["problem", "method"], sort=False)["mse"].idxmin()].drop(columns="mse")
    kept = swept.merge(best)
    return kept.assign(method=kept["method"] + "_best_alpha")


def _differences(rows: pd.DataFrame, column: str, firsts: Iterable[str], title: str) -> Iterable[Output]:
    tables = [table for first in firsts if len(table := paired(rows, column, first))]
    if tables:
        table = pd.concat(tables)
        yield Table(f"paired_{column}", title, table, _PAIRED, across(table, ["method", "against"], cell=with_interval))
