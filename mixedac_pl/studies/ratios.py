"""How much Mixed-AC depends on the way its ratios are formed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product

import pandas as pd
import torch

from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.value import MixedACValueModule
from mixedac_pl.studies.outputs import Output, Table, number
from mixedac_pl.studies.protocol import answer, fitted_logprob, recipe_of, squared_error
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, paired, summarize


@dataclass(frozen=True)
class RatioSensitivity(Study):
    """The MSE with ratios self-normalized or not, and with the target's density exact or estimated.

    The weights of the fit to the whole log are described too.

    Args:
        alpha: The weight of the two-step residual.
        steps: The four variants are fitted to the first episodes that hold about this many steps.
    """

    alpha: float = 0.5
    steps: int = 2000

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        recipe = replace(recipe_of(method), alphas=(self.alpha,), selection=None)
        task = trial.task()
        episodes = task.episodes.select((task.episodes.offset < self.steps).nonzero()[:, 0])
        episodes = replace(episodes, behavior_logprob=fitted_logprob(trial, episodes, episodes))
        imitated = replace(episodes, action=trial.problem.target(episodes.state).sample())
        estimated = replace(episodes, target_logprob=fitted_logprob(trial, imitated, episodes))
        # The critic sees no ratio, so one serves all four.
        model, _ = replace(recipe, solver="exact").estimator(trial.seed).fit(replace(task, episodes=episodes))
        logs = {"estimated": estimated, "exact": episodes}
        for normalize, (target, log) in product((False, True), logs.items()):
            value = MixedACValueModule(
                model.features, task.gamma, self.alpha, model.value.critic, recipe.ridge, recipe.solver, published=True
            )
            value.at_once = True
            data = InMemoryDataModule(log, tuples_per_episode=recipe.tuples_per_episode, seed=trial.seed)
            StageRunner().fit("value", value, data, [SelfNormalizedRatios(normalize)])
            with torch.no_grad():
                error = squared_error(value(task.states), trial)
            yield {"variant": f"{'normalized' if normalize else 'plain'}_{target}", "mse": error}
        for horizon, statistics in answer(trial, method).weights.items():
            yield {"horizon": horizon, **statistics}

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        table = summarize(rows, "mse", ["problem", "method", "variant"])
        note = (
            "Mean ± standard error. `exact` and `estimated` describe the target's density; the logger's is estimated."
        )
        yield Table("mse", "Pointwise MSE", table, note, across(table, ["problem", "method"], "variant"))
        gaps = pd.concat(
            paired(own.dropna(subset="variant"), "mse", "normalized_exact", by="variant").assign(method=method)
            for method, own in rows.groupby("method", sort=False)
        )
        yield Table("paired", "Paired differences", gaps, "With 95% t intervals. Negative favors the first variant.")
        measures = ["count", "mean", "effective_sample_size", "largest_weight", "top_share"]
        long = rows.dropna(subset="horizon").melt(["problem", "method", "horizon"], measures, "measure")
        table = summarize(long, "value", ["problem", "method", "horizon", "measure"])
        view = across(table, ["problem", "method", "horizon"], "measure", lambda line: number(line["mean"]))
        note = "Means over logs, on the value-fitting split. `top_share` is the weight on the heaviest 1% of tuples."
        yield Table("weights", "Weights", table, note, view)
