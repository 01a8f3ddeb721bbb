"""``MixedAC`` as an estimator."""

import copy
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.estimates import Diagnostics, Estimate, Task, Uncertainty
from mixedac_pl.functional.intervals import centered_shares, cluster_sums, mean_influence
from mixedac_pl.functional.solvers import ridge_inverse
from mixedac_pl.functional.system import at_alpha
from mixedac_pl.metrics.cautions import log_cautions, narrow_logger
from mixedac_pl.metrics.ratios import mean_ratio_error
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.basis import sees_action, with_intercept
from mixedac_pl.modules.features.fixed import RandomFeatures
from mixedac_pl.modules.linear_value import LinearValue
from mixedac_pl.modules.mixed_ac import MixedAC
from mixedac_pl.modules.training.runner import StageRunner


class PaperEstimator:
    """``MixedAC`` on a task.

    Args:
        tuples_per_episode: Count only each episode's first tuples. None counts every step.
        settings: Arguments of ``MixedAC`` other than ``gamma``. Modules among them are copied, not trained in place.
            With ``published=True`` the interval covers sampling error alone, and not that of settings which do not
            suit the log.
    """

    streams = True

    def __init__(self, tuples_per_episode: int | None = None, **settings: Any) -> None:
        self.tuples_per_episode, self.settings = tuples_per_episode, settings

    def fit(self, task: Task) -> tuple[MixedAC, EpisodesDataModule]:
        """Run every stage, and return the fitted modules with the data as they saw it."""
        data = InMemoryDataModule(task.episodes, tuples_per_episode=self.tuples_per_episode, seed=task.seed)
        data = data.for_task(task)
        seeded: dict[str, Any] = {"critic": ConditionalMeanModule(seed=task.seed)}
        if self.settings.get("published"):
            seeded["features"] = RandomFeatures(seed=task.seed)
        model = MixedAC(task.gamma, **seeded | copy.deepcopy(self.settings))
        model.value.level = task.level
        with StageRunner.for_task(task) as runner:
            model.run_stages(runner, data)
        return model, model.view_of(data.with_ranks(runner.ranks))

    def estimate(self, task: Task) -> Estimate:
        """Answer the task."""
        model, data = self.fit(task)
        if model.estimate is None:
            return _published_estimate(model, data, task)
        model.cpu()
        return model.estimate


def _published_estimate(model: MixedAC, data: EpisodesDataModule, task: Task) -> Estimate:
    """The paper gives no intervals. These are first-order, and clustered by episode."""
    value, states = model.value, task.states
    dof = max(min(len(data.groups("fit")), data.clusters) - 1, 1)
    fitted = LinearValue(value.features, value.intercept, dof, task.level)
    fitted.theta, fitted.influence = value.theta[int(value.selected)].clone(), _influence(model, data)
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
        {"name": f"alpha {alpha:g}", "alpha": alpha, "score": score, "weight": float(alpha == value.alpha), "value": j}
        for alpha, score, j in zip(value.alphas, scores, (value.theta @ basis).tolist(), strict=True)
    ]
    weights = model.ratio_diagnostics["one_step"]
    diagnostics, uncertainty = Diagnostics(model.chosen(), candidates, ratio, weights), Uncertainty(influence, dof)
    narrow = narrow_logger(weights["mean"], mean_ratio_error(weights))
    cautions = (*narrow, *log_cautions(weights, len(data.groups("all")), estimated=data.behavior_model is not None))
    mean = float(prediction.values.mean())
    return Estimate(mean, uncertainty, prediction, fitted, cautions, diagnostics, answerable=not narrow)


@torch.no_grad()
def _influence(model: MixedAC, data: EpisodesDataModule) -> Tensor:
    """Each cluster's first-order share of the sampling error of the selected ``theta``, as ``[C, D]``.

    It takes the critic, the behavior probabilities and alpha as given, and the solver as exact.
    """
    value, selected = model.value, int(model.value.selected)
    theta = value.theta[selected][None]

    def sums(batch: Tuples) -> list[Tensor]:
        basis, terms = value.basis_on(batch), []
        counted, values = basis.tuples.counted[:, None], basis.times(theta.T)
        critic = value.critic_features(basis) * counted
        for kept in ((1, 1), (0, 1), (1, 0)):
            residuals = value.residuals(values._replace(ratios=basis.ratios * theta.new_tensor(kept)[:, None]))
            terms.append(critic * at_alpha(residuals, value.alpha))
        weights = with_intercept(basis.ratios.T) * counted
        through_ratios = torch.stack([(terms[0] - without).sum(0) for without in terms[1:]])
        return [*(cluster_sums(part, batch.group, data.clusters) for part in (terms[0], weights)), through_ratios]

    moment, weights, through_ratios = data.tuples("fit").total(sums)
    size = weights[:, 2:]
    if model.self_normalize and not sees_action(value.features):
        # A cluster with large ratios also raises the normalizers, which takes much of its effect back.
        moment = moment - (weights[:, :2] - size) @ through_ratios / size.sum()
    inverse = ridge_inverse(value.moments.a[selected], value.penalty) @ value.system.weighting()
    return centered_shares(moment, size[:, 0]) @ inverse.T
