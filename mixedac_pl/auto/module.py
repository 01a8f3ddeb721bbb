"""The self-tuning method, stage by stage."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.auto.large_refit import LargeRefitModule
from mixedac_pl.auto.mixture_value import MixtureValue
from mixedac_pl.auto.outlook import Outlook
from mixedac_pl.auto.refit import RefitModule
from mixedac_pl.auto.review import Review, choices, review
from mixedac_pl.auto.search import Search
from mixedac_pl.callbacks.ratios import RatioWatch
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimates import Diagnostics
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.metrics.cautions import log_cautions
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.behavior.checks import logged_behavior_report
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.runner import StageRunner
from mixedac_pl.modules.whole_fit import StagedModule

__all__ = ["SelfTuningMixedAC"]

FOLDS, SAMPLE, HISTORY = 5, 12_000, (0.4, 0.8)
# How many pairs of feature map and recipe are refitted: usually, and to a log of more than so many steps.
_FITS, _LARGE_LOG_FITS, _LARGE_LOG = 5, 2, 200_000


class SelfTuningMixedAC(StagedModule):
    """Cross-fits many candidates on a sample of the log, averages the best, and refits those to all of it.

    Args:
        gamma: The discount.
        search: The candidates and the rule that weights them, ``Search()`` by default.
        history: The decays of the action history. None are kept if it is empty.
        behavior: A model of the logger. None takes the log's probabilities, or without any, ``CrossFitBehavior``.
        folds: How many folds of episodes to hold out in turn.
        sample: About the most steps to select on.
        level: The coverage that intervals aim at.

    Attributes:
        fitted: The value function, which also gives intervals and support.
        diagnostics: After a fit, what a report draws.
        cautions: After a fit, the reasons to doubt it.
    """

    def __init__(
        self,
        gamma: float = 0.9,
        search: Search | None = None,
        history: Sequence[float] = HISTORY,
        behavior: BehaviorModel | None = None,
        folds: int = FOLDS,
        sample: int = SAMPLE,
        level: float = 0.95,
    ) -> None:
        super().__init__()
        if not 0 <= gamma <= 1 or not 0 < level < 1 or folds < 2 or sample < 1:
            raise InputError(
                "gamma must lie in [0, 1] and level in (0, 1); folds must be at least 2 and sample at least 1. Got"
                f" {gamma=}, {level=}, {folds=} and {sample=}."
            )
        self.gamma, self.search, self.history, self.behavior = gamma, search or Search(), tuple(history), behavior
        self.folds, self.sample, self.level = folds, sample, level
        self.diagnostics = Diagnostics()
        self.cautions: tuple[Caution, ...] = ()

    @property
    def value(self) -> MixtureValue:
        """The fitted value function."""
        if not isinstance(self.fitted, MixtureValue):
            raise InputError("The model has not been fitted.")
        return self.fitted

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log and the states to be valued. Their reference values play no part."""
        data.ranks = runner.ranks
        behavior = self.behavior
        if behavior is None and data.layout.behavior_logprob is None:
            behavior = CrossFitBehavior(seed=data.seed)
        if behavior is not None:
            runner.fit("behavior", behavior, data)
        data.use_behavior(None if behavior is None else behavior.log_prob)
        if self.gamma == 1 and not _terminates(data):
            raise InputError("gamma is 1, but no episode ends in a terminal step. Give a gamma below 1.")

        steps, query = int(data.source.length.sum()), data.queries.state
        with torch.no_grad():
            folds = Folds(data, self.folds, self.sample)
            outlook = Outlook(folds, ActionHistory(self.history), query, self.gamma, steps)
            searched = self.search.run(runner, outlook)
            mixture = searched.mixture(_LARGE_LOG_FITS if steps > _LARGE_LOG else _FITS)
            refit = RefitModule(mixture, outlook, data.clusters)
            if steps > _LARGE_LOG:
                runner.train("sample-refit", refit, Batches(*folds.chunks))
                refit = LargeRefitModule(refit, steps)
            ratios = RatioWatch()
            runner.fit("refit", refit, data, [ratios])
            found = review(searched, refit)

        report = _behavior_report(behavior, data)
        chosen = choices(mixture, folds, steps)
        self.fitted = self._assemble(refit, found, chosen, 0.0 if behavior is None else ratios.miscalibration)
        self.diagnostics = Diagnostics(
            chosen, found.candidates, found.ratio, ratios.statistics, found.fitted, found.residual, report
        )
        # With only the taken action's chance among many, an action that is barred in some states would look wrong.
        is_complete = data.layout.behavior_probs is not None or len(data.layout.action_labels or ()) == 2
        calibration, episodes = report.get("calibration", ()) if is_complete else (), len(data.groups("all"))
        self.cautions = (
            *getattr(behavior, "cautions", ()),
            *log_cautions(ratios.statistics, episodes, estimated=behavior is not None, calibration=calibration),
            *found.cautions,
        )

    def chosen(self) -> dict[str, Any]:
        """What the fit selected."""
        return self.value.chosen

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states, each taken as a start."""
        return self.value(state)

    def _assemble(
        self, refit: RefitModule, found: Review, chosen: dict[str, Any], miscalibration: float
    ) -> MixtureValue:
        outlook = refit.outlook
        features = [space.features for space in refit.recipes]
        value = MixtureValue(features, outlook.history, outlook.support, refit.present, self.level, chosen)
        value.theta, value.influence = refit.theta, refit.influence
        disagreement = refit.weights.sqrt()[:, None] * (refit.members - refit.theta)
        value.doubts = torch.cat([disagreement, refit.shrinkage[None], miscalibration * refit.sensitivity[None]])
        value.margin, value.spread = refit.theta.new_tensor(found.margin), refit.theta.new_tensor(found.spread)
        return value


def _terminates(data: EpisodesDataModule) -> bool:
    sample = data.episodes(data.bounded("all", _LARGE_LOG, least=100))
    return bool(sample.total(lambda episodes: [episodes.is_terminal.sum()])[0])


def _behavior_report(behavior: BehaviorModel | None, data: EpisodesDataModule) -> dict[str, Any]:
    if behavior is not None:
        return getattr(behavior, "report", {})
    # States play no part in the report, and would be most of what is sent.
    chunks = data.episodes(data.bounded("all", 20_000))
    mine = [replace(part, state=part.state[:, :0], last_state=part.last_state[:, :0]).to("cpu") for part in chunks]
    return logged_behavior_report(Episodes.concatenate([part for rank in data.ranks.gather(mine) for part in rank]))
