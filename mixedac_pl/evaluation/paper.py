"""The paper's method as an estimator."""

import copy
from typing import Any

import torch

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Diagnostics, Estimate, Task, Uncertainty
from mixedac_pl.functional.intervals import mean_influence
from mixedac_pl.metrics.cautions import log_cautions, narrow_logger
from mixedac_pl.metrics.ratios import mean_ratio_error
from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.fixed import RandomFeatures
from mixedac_pl.modules.linear_value import LinearValue
from mixedac_pl.modules.mixed_ac import MixedAC
from mixedac_pl.modules.training.runner import StageRunner

_UNTUNED = Caution(
    "untuned",
    "The paper's method has settings that it tunes with true values, and the interval covers sampling error alone."
    " With settings that do not suit this log, the estimate can lie far outside it.",
    "Use the method auto, which tunes itself from the log.",
)


class PaperEstimator:
    """``MixedAC`` on a task. Where the log has no behavior probabilities, the paper's model of them is fitted.

    Args:
        tuples_per_episode: Count only each episode's first tuples. None counts every step.
        settings: Arguments of ``MixedAC`` other than ``gamma``. Modules among them are copied, not trained in place.
    """

    streams = True

    def __init__(self, tuples_per_episode: int | None = None, **settings: Any) -> None:
        self.tuples_per_episode, self.settings = tuples_per_episode, settings

    def fit(self, task: Task) -> tuple[MixedAC, EpisodesDataModule]:
        """Run every stage, and return the fitted modules with the data as they saw it."""
        data = InMemoryDataModule(task.episodes, tuples_per_episode=self.tuples_per_episode, seed=task.seed)
        behavior: BehaviorModel | None = None
        if data.layout.behavior_logprob is None:
            behavior = SoftmaxBehavior() if data.layout.discrete else MixtureBehavior(seed=task.seed)
        seeded = {"features": RandomFeatures(seed=task.seed), "critic": ConditionalMeanModule(seed=task.seed)}
        model = MixedAC(task.gamma, **{**seeded, "behavior": behavior, **copy.deepcopy(self.settings)})
        with StageRunner.for_task(task) as runner:
            model.run_stages(runner, data)
        return model, model.view_of(data.with_ranks(runner.ranks))

    def estimate(self, task: Task) -> Estimate:
        """Answer the task. The paper gives no intervals; these are first-order and clustered by episode."""
        model, data = self.fit(task)
        value, states = model.value, task.states
        dof = max(min(len(data.groups("fit")), data.clusters) - 1, 1)
        fitted = LinearValue(value.features, value.intercept, dof, task.level)
        fitted.theta = value.theta[int(value.selected)].clone()
        fitted.influence = value.influence(data, self_normalized=model.self_normalize)
        sample = data.tuples(data.bounded("all", 5000))
        ratio = torch.cat(data.ranks.gather(torch.cat([chunk.log_ratio.exp().cpu() for chunk in sample])))
        model.cpu()
        prediction = fitted.cpu().predict(states)
        with torch.no_grad():
            basis = value.basis(states).mean(0)
        influence = fitted.influence @ basis
        if task.query is None:
            groups = task.episodes.group[task.episodes.first_step == 0]
            influence = influence + mean_influence(prediction.values, groups, data.clusters)
        scores = model.scores.tolist() or [None] * len(value.alphas)
        candidates = [
            {
                "name": f"alpha {alpha:g}",
                "alpha": alpha,
                "score": score,
                "weight": float(alpha == value.alpha),
                "value": j,
            }
            for alpha, score, j in zip(value.alphas, scores, (value.theta @ basis).tolist(), strict=True)
        ]
        weights, estimated = model.ratio_diagnostics["one_step"], model.behavior is not None
        diagnostics, uncertainty = Diagnostics(model.chosen(), candidates, ratio, weights), Uncertainty(influence, dof)
        narrow = narrow_logger(weights["mean"], mean_ratio_error(weights))
        cautions = (_UNTUNED, *narrow, *log_cautions(weights, len(data.groups("all")), estimated=estimated))
        mean = float(prediction.values.mean())
        return Estimate(mean, uncertainty, prediction, fitted, cautions, diagnostics, answerable=not narrow)
