"""The self-tuning method, stage by stage."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from mixedac_pl.auto.answer import Answer
from mixedac_pl.auto.asked import Asked
from mixedac_pl.auto.mixture_value import MixtureValue
from mixedac_pl.auto.ranking import Ranking
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.auto.search import Search
from mixedac_pl.callbacks.ratios import RatioWatch
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimates import Diagnostics, Estimate
from mixedac_pl.functional.equations import equations_for
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.metrics.cautions import is_answerable, log_cautions
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.behavior.checks import logged_behavior_report
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.runner import StageRunner
from mixedac_pl.modules.whole_fit import WholeFit

__all__ = ["SelfTuningMixedAC"]

FOLDS, SAMPLE, HISTORY = 5, 12_000, (0.4, 0.8)


class SelfTuningMixedAC(WholeFit):
    """Cross-fits many candidates on a sample of the log, averages the best, and refits those to all of it.

    Args:
        gamma: The discount. With a ``horizon`` it may be 1, and ``per_step`` does without.
        search: The candidates and the rule that weights them, ``Search()`` by default.
        history: The decays of the action history. None are kept if it is empty.
        behavior: A model of the logger. None takes the log's probabilities, or without any, ``CrossFitBehavior``.
        folds: How many folds of episodes to hold out in turn.
        sample: About the most steps to select on.
        level: The coverage that intervals aim at.
        horizon: Sum only this many rewards.
        per_step: Give the long-run mean reward of a decision.
        over: Without a query, whether the mean is over the logged starts or over the states of all decisions.
        distribution: Also learn the distribution of the return, as ``estimate.distribution``.
        confounding: Also bound the value, if something unlogged changed each action's odds up to this many times.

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
        horizon: int | None = None,
        per_step: bool = False,
        over: Literal["starts", "decisions"] = "starts",
        distribution: bool = False,
        confounding: float | None = None,
    ) -> None:
        super().__init__()
        if not 0 <= gamma <= 1 or not 0 < level < 1 or folds < 2 or sample < 1:
            raise InputError(
                "gamma must lie in [0, 1] and level in (0, 1); folds must be at least 2 and sample at least 1. Got"
                f" {gamma=}, {level=}, {folds=} and {sample=}."
            )
        if over not in ("starts", "decisions") or (horizon is not None and (horizon < 1 or per_step)):
            raise InputError(
                "over must be starts or decisions, and a horizon at least 1 and without per_step. Got"
                f" {over=}, {horizon=} and {per_step=}."
            )
        if distribution and per_step:
            raise InputError("A long-run mean has no spread. Leave out per_step or distribution.")
        if confounding is not None and not 1 <= confounding < math.inf:
            raise InputError(f"confounding is {confounding}. Give a factor of at least 1 on the odds, such as 2.")
        self.gamma, self.search, self.history, self.behavior = gamma, search or Search(), tuple(history), behavior
        self.folds, self.sample, self.level = folds, sample, level
        self.horizon, self.per_step, self.over = horizon, per_step, over
        self.distribution, self.confounding = distribution, confounding
        self.diagnostics = Diagnostics()
        self.cautions: tuple[Caution, ...] = ()

    @property
    def value(self) -> MixtureValue:
        """The fitted value function."""
        if not isinstance(self.fitted, MixtureValue):
            raise InputError("The model has not been fitted.")
        return self.fitted

    def trained_stages(self, data: EpisodesDataModule) -> Sequence[str]:
        """The model of the logger if there is one, and the networks among the candidates."""
        return ["behavior"] * (self._logger_model(data) is not None) + self.search.trained_stages

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log and the states to be valued. Their reference values play no part."""
        data, everywhere = data.with_ranks(runner.ranks), self.over == "decisions"
        asked = Asked(data.queries.state if data.has_queries and not everywhere else None, None, everywhere)
        self.answer(runner, *self.with_logger(runner, data), asked, columns=data.encoder.slices)

    def with_logger(
        self, runner: StageRunner, data: EpisodesDataModule
    ) -> tuple[EpisodesDataModule, BehaviorModel | None]:
        """The log with the logger's probabilities, and the model that gave them, if it needs one."""
        if (behavior := self._logger_model(data)) is not None:
            runner.fit("behavior", behavior, data)
        return data.with_behavior(None if behavior is None else behavior.log_prob), behavior

    @torch.no_grad()
    def answer(
        self,
        runner: StageRunner,
        data: EpisodesDataModule,
        behavior: BehaviorModel | None,
        asked: Asked,
        groups: int = 0,
        columns: Mapping[str, slice] | None = None,
    ) -> tuple[Estimate, SelectionSample, list[Ranking]]:
        """Search, refit and review. It also hands back the sample and the rankings, for further questions."""
        equations = equations_for(self.gamma, self.horizon, self.per_step)
        if equations.discount == 1 and not _terminates(data):
            raise InputError("gamma is 1, but no episode ends in a terminal step. Give a gamma below 1, or a horizon.")
        if asked.query is not None and self.per_step:
            raise InputError("The long-run mean reward does not depend on the state. Leave the query out.")
        folds, everywhere = Folds(data, self.folds, data.affordable(self.sample)), asked.everywhere or self.per_step
        sample = SelectionSample(folds, self.history, equations, data.steps(), asked.query, everywhere)
        rankings = self.search.run(runner, sample)
        answer, ratios = Answer(rankings, sample, data, asked, groups), RatioWatch()
        runner.fit("refit", answer.log_pass, data, [ratios] * data.has_ratios)
        estimate = answer.estimate(self.level, 0.0 if behavior is None else ratios.miscalibration)
        report, weights = _behavior_report(behavior, data), ratios.statistics if data.has_ratios else {}
        # With only the taken action's chance among many, an action that is barred in some states would look wrong.
        is_complete = data.layout.behavior_probs is not None or len(data.layout.action_labels or ()) == 2
        calibration, episodes = report.get("calibration", ()) if is_complete else (), len(data.groups("all"))
        self.cautions = (
            *getattr(behavior, "cautions", ()),
            *log_cautions(weights, episodes, estimated=behavior is not None, calibration=calibration),
            *estimate.warnings,
        )
        self.diagnostics = replace(estimate.diagnostics, weights=weights, behavior=report)
        self.fitted, self.estimate = (
            estimate.model,
            replace(  # type: ignore[assignment]
                estimate, warnings=self.cautions, diagnostics=self.diagnostics, answerable=is_answerable(weights)
            ),
        )
        self.estimate = self._with_risks(data, sample, rankings, asked, self.estimate, dict(columns or {}))
        return self.estimate, sample, rankings

    def chosen(self) -> dict[str, Any]:
        """What the fit selected."""
        return self.value.chosen

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states, each taken as a start."""
        return self.value(state)

    def _with_risks(
        self,
        data: EpisodesDataModule,
        sample: SelectionSample,
        rankings: list[Ranking],
        asked: Asked,
        estimate: Estimate,
        columns: dict[str, slice],
    ) -> Estimate:
        fit = data, sample, rankings, asked, estimate
        if self.distribution:
            from mixedac_pl.auto.returns import return_curve

            estimate = replace(estimate, distribution=return_curve(*fit))

        if self.confounding is not None:
            from mixedac_pl.auto.confounding import sensitivity

            estimate = replace(estimate, sensitivity=sensitivity(*fit, self.confounding, columns))
        return estimate

    def _logger_model(self, data: EpisodesDataModule) -> BehaviorModel | None:
        if not data.has_ratios:
            return None
        lacks = self.behavior is None and data.layout.behavior_logprob is None
        return CrossFitBehavior(seed=data.seed) if lacks else self.behavior


def _terminates(data: EpisodesDataModule) -> bool:
    return bool(data.episodes(data.bounded("all", 200_000, least=100)).total(lambda log: log.is_terminal.sum()))


def _behavior_report(behavior: BehaviorModel | None, data: EpisodesDataModule) -> dict[str, Any]:
    if behavior is not None or data.layout.behavior_logprob is None:
        return getattr(behavior, "report", {})

    def bare(log: Episodes) -> Episodes:
        # States and the target play no part in the report, and would be most of what is sent.
        states = {"state": log.state[:, :0].clone(), "last_state": log.last_state[:, :0].clone()}
        return replace(log, **states, target_probs=None, last_target_probs=None).to("cpu")  # type: ignore[arg-type]

    steps = 20_000 if data.layout.behavior_probs is None else data.affordable(20_000)
    mine = list(map(bare, data.episodes(data.bounded("all", steps))))
    return logged_behavior_report(Episodes.concatenate([part for rank in data.ranks.gather(mine) for part in rank]))
