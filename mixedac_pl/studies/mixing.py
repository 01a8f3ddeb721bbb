"""What alpha does: to bias and variance, to the worth of the adaptive critic, and how well it can be selected."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from mixedac_pl.functional.ranking import rank_correlation
from mixedac_pl.studies.outputs import Output, Plot, Table, lines, number
from mixedac_pl.studies.protocol import answer, recipe_of, squared_error
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, paired, summarize, with_interval

_KEYS = ["problem", "method", "alpha"]


@dataclass(frozen=True)
class AlphaSweep(Study):
    """Squared bias, variance and MSE at each alpha, with all other settings held."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        recipe_of(method)
        found = answer(trial, method)
        errors = found.values - trial.reference(truncated=True).values
        for alpha, error in zip(found.alphas, errors, strict=True):
            yield {"alpha": alpha, "mse": error.square().mean(), "errors": error}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows, "mse", _KEYS)
        parts = [bias_and_variance(np.array(list(group))) for _, group in rows.groupby(_KEYS, sort=False)["errors"]]
        table[["squared_bias", "variance"]] = parts
        yield Table("mse", "Pointwise MSE", table, "Mean ± standard error.", across(table, _KEYS[:2], "alpha"))
        split = table[[*_KEYS, "repetitions", "squared_bias", "variance", "mean"]].rename(columns={"mean": "mse"})
        note = "Over R repetitions, mse = squared_bias + variance (R - 1) / R."
        yield Table("bias_variance", "Squared bias and variance", split, note)
        gaps = pd.concat(
            paired(own, "mse", own["alpha"].min(), by="alpha").assign(method=method)
            for method, own in rows.groupby("method", sort=False)
        )
        if len(gaps):
            note = "Mean [95% paired t interval]. Positive favors the higher alpha."
            view = across(gaps, _KEYS[:2], "against", with_interval)
            yield Table("paired", "MSE at the lowest alpha, less that at each other", gaps, note, view)
        for method, own in split.groupby("method", sort=False):
            long = own.melt(["problem", "alpha"], ["squared_bias", "variance", "mse"], var_name="part")
            figure = lines(long, "alpha", "value", by="part", label="mean over evaluation states")
            yield Plot(f"bias_variance_{method}", f"Squared bias, variance and MSE of {method}", figure)


def bias_and_variance(errors: np.ndarray) -> tuple[float, float]:
    """The squared bias and the variance of ``[repetitions, states]`` errors, each averaged over states.

    >>> bias_and_variance(np.array([[1.0], [3.0]]))
    (4.0, 2.0)
    """
    variance = errors.var(0, ddof=1).mean() if len(errors) > 1 else np.nan
    return float(np.square(errors.mean(0)).mean()), float(variance)


@dataclass(frozen=True)
class CriticAblation(Study):
    """G(alpha): the percentage by which the adaptive critic lowers the MSE of the current-state critic."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        alphas = sorted(recipe_of(method).alphas)
        errors = [squared_error(answer(trial, method, adaptive=adaptive).values, trial) for adaptive in (True, False)]
        for alpha, adaptive, current in zip(alphas, *errors, strict=True):
            yield {"alpha": alpha, "adaptive": adaptive, "current": current}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows.assign(gain=rows["current"] - rows["adaptive"]), "gain", _KEYS)
        means = rows.groupby(_KEYS, sort=False)[["current", "adaptive"]].mean().reset_index(drop=True)
        scaled = ["mean", "stderr", "low", "high"]
        table[scaled] = 100 * table[scaled].div(means["current"], axis=0)
        table = table.join(means)
        note = "Positive favors the adaptive critic. The 95% interval is the paired difference's, on the same scale."
        yield Table("gain", "G(alpha), in percent", table, note, across(table, _KEYS[:2], "alpha", with_interval))
        yield Plot("gain", "G(alpha)", lines(table, "alpha", "mean", label="G, in percent"))


@dataclass(frozen=True)
class Selection(Study):
    """How each method's rule for selecting alpha compares with the best alpha of the same repetition."""

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        recipe_of(method)
        found = answer(trial, method)
        errors = squared_error(found.values, trial)
        scores = torch.tensor(found.scores or [0.0] * len(errors), dtype=errors.dtype, device="cpu")
        yield {
            "alpha": found.alphas[found.selected],
            "selected": errors[found.selected],
            "lowest_alpha": errors[0],
            "oracle": errors.min(),
            "excess": errors[found.selected] - errors.min(),
            "agreement": float(found.selected == int(errors.argmin())),
            "spearman": rank_correlation(scores, errors),
        }

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        measures = ("selected", "lowest_alpha", "oracle", "excess", "agreement", "spearman", "alpha")
        table = summarize(rows.melt(_KEYS[:2], measures, "measure"), "value", ["method", "problem", "measure"])
        view = across(
            table,
            ["method", "problem"],
            "measure",
            lambda line: with_interval(line) if line["measure"] == "excess" else number(line["mean"]),
        )
        note = (
            "The first four are mean pointwise MSEs; the oracle picks with the truth. Agreement is the share of logs"
            " on which the rule picks the oracle's alpha, and spearman the mean rank correlation of scores and errors."
        )
        yield Table("rules", "Selection rules", table, note, view)
