"""The self-tuning method, stage by stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.decisions.answer import DoublyRobustFit, has_overlap
from mixedac_pl.auto.decisions.logger import fitted_logger
from mixedac_pl.auto.decisions.scores import Scorer
from mixedac_pl.auto.estimate.answer import corrected_estimate
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.estimate.mixture_value import MixtureValue
from mixedac_pl.auto.missing_rewards import RewardModel
from mixedac_pl.auto.sample import Sample, growth_of, require_endings
from mixedac_pl.auto.search import Search
from mixedac_pl.auto.search.stack import MainFit, Stack
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.datamodules.groups import Grouping
from mixedac_pl.errors import InputError
from mixedac_pl.estimand import Estimand
from mixedac_pl.estimates import Estimate, Peers
from mixedac_pl.functional.equations import Discounted, equations_for
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.portable import describe, foreign
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.risk.backups import Fit
from mixedac_pl.risk.questions import with_risks

FOLDS, SAMPLE, HISTORY = 5, 12_000, (0.4, 0.8)


@cache
def default_search() -> Search:
    """One ``Search()`` that is never changed. Building it takes as long as a small fit."""
    return Search()


class SelfTuningMixedAC(WholeFit):
    """Cross-fits many candidates on a sample of the log, stacks them, and corrects their mean on all of it.

    Args:
        gamma: The discount. With a ``horizon`` it may be 1, and ``per_step`` does without.
        search: The candidates and the rule that weights them, ``Search()`` by default.
        history: The decays of the action history. None are kept if it is empty.
        behavior: A model of the logger. None takes the log's probabilities, or without any, ``CrossFitBehavior``.
        folds: How many folds of episodes to hold out in turn.
        sample: About the most steps to select on. Past 100,000 steps it grows with the log, up to 2.5 times.
        level: The coverage that intervals aim at.
        horizon: Sum only this many rewards.
        per_step: Give the long-run mean reward of a decision.
        over: Without a query, whether the mean is over the logged starts or over the states of all decisions.
        distribution: Also learn the distribution of the return, as ``estimate.distribution``.
        confounding: Also bound the value, if something unlogged changed each action's odds up to this many times.
        missing_reward: ``model`` uses the steps whose reward is NaN.

    Attributes:
        fitted: The value function, which also gives intervals and support.
        grouping: After a fit to a log that was read with ``by``, the groups of ``estimate.groups``.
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
        missing_reward: Literal["model"] | None = None,
    ) -> None:
        super().__init__()
        self.gamma, self.search, self.history, self.behavior = gamma, search or Search(), tuple(history), behavior
        self.folds, self.sample, self.level = folds, sample, level
        self.horizon, self.per_step, self.over = horizon, per_step, over
        self.distribution, self.confounding, self.missing_reward = distribution, confounding, missing_reward
        Estimand.of(self)  # Refuses options that do not go together.
        if folds < 2 or sample < 1:
            raise InputError(f"folds must be at least 2 and sample at least 1. Got {folds=} and {sample=}.")
        if missing_reward and (distribution or confounding is not None):
            raise InputError(
                "A model of missing rewards gives only their mean, and distribution and confounding need their spread."
                " Leave those out, or use a log whose rewards are all recorded."
            )
        self.grouping: Grouping | None = None

    @property
    def value(self) -> MixtureValue:
        """The fitted value function."""
        if not isinstance(self.fitted, MixtureValue):
            raise InputError("The model has not been fitted.")
        return self.fitted

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log and the states to be valued. Their reference values play no part."""
        data, everywhere = data.with_ranks(runner.ranks), self.over == "decisions"
        asked = Asked(data.queries.state if data.has_queries and not everywhere else None, None, everywhere)
        is_immediate = Estimand.of(self).is_immediate
        self.grouping = data.load_grouping(over=self.over, per_step=self.per_step, is_immediate=is_immediate)
        if self.grouping is not None and asked.query is not None:
            raise InputError("Groups are those of the logged states. Leave out by or the query.")
        groups = 0 if self.grouping is None else len(self.grouping.counts)
        self.answer(runner, data.with_grouping(self.grouping), asked, groups, data.encoder.slices)

    def answer(
        self,
        runner: StageRunner,
        data: EpisodesDataModule,
        asked: Asked,
        groups: int = 0,
        columns: Mapping[str, slice] | None = None,
        shared: dict[Any, Any] | None = None,
        memo: dict[Any, Any] | None = None,
        peers: Peers | None = None,
    ) -> Estimate:
        """Model what the log lacks, and take the five steps. The last five arguments are as in ``Task``."""
        equations = equations_for(self.gamma, self.horizon, self.per_step)
        self._require_answerable(data, equations, asked)
        keeps, is_again = memo is not None, bool(memo)
        shared, memo, columns = {} if shared is None else shared, {} if memo is None else memo, columns or {}
        peers, steps = peers or Peers(), round(self.sample * growth_of(data.steps()))
        is_direct = self._is_direct(data, asked)
        steps = data.affordable(
            constants.DECISION_SAMPLES * self.sample if is_direct else steps, constants.SAMPLE_CELLS
        )
        with torch.inference_mode(False):
            if "behavior" not in shared:
                known = "behavior" in memo
                shared["behavior"] = (
                    memo["behavior"] if known else self._logger(runner, data, steps * is_direct, groups, peers)
                )
        behavior = memo["behavior"] = shared["behavior"]
        data = data.with_behavior(None if behavior is None else behavior.log_prob)
        with torch.inference_mode(False), torch.no_grad():
            if self.missing_reward:
                memo["rewards"] = memo.get("rewards") or RewardModel(data, self.folds)
                # The peers' missing rewards would each need a model of their own.
                data, peers = data.with_rewards(memo["rewards"]), Peers()
            if "fit" not in memo:
                folds = Folds(data, self.folds, steps)
                if is_direct and has_overlap(folds):
                    memo["fit"] = DoublyRobustFit(
                        Scorer(folds, groups, peers), asked, runner, groups, self.level, keeps
                    )
                else:
                    folds = Folds(data, self.folds, steps // constants.DECISION_SAMPLES) if is_direct else folds
                    sample = Sample(folds, self.history, equations, asked, columns, peers)
                    memo["fit"] = Stack(self.search.run(runner, sample), sample)
            if isinstance(found := memo["fit"], Stack):
                estimate = corrected_estimate(found, data, asked, runner, groups, self.level)
                estimate = replace(estimate, warnings=(*estimate.warnings, *self.search.cautions(found.sample)))
                fit: Fit = MainFit(found)
            else:
                estimate, fit = found.regrouped(data, groups) if is_again else found.estimate, found.values
            estimate = memo["rewards"].judged(estimate, data) if self.missing_reward else estimate
            risks: Any = {"distribution": self.distribution, "confounding": self.confounding, "columns": columns}
            self.estimate = estimate = with_risks(estimate, fit, data, asked[:3], **risks)
        self.fitted = estimate.model  # type: ignore[assignment]
        return estimate

    def chosen(self) -> dict[str, Any]:
        """What the fit selected."""
        return self.value.chosen

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states, each taken as a start."""
        return self.value(state)

    def _require_answerable(self, data: EpisodesDataModule, equations: Discounted, asked: Asked) -> None:
        require_endings(data, equations)
        if asked.query is not None and self.per_step:
            raise InputError("The long-run mean reward does not depend on the state. Leave the query out.")
        if data.layout.weight is not None and not isinstance(self.behavior, CrossFitBehavior | None):
            raise InputError(
                "Of the logger's models, only CrossFitBehavior takes sampling weights. Leave behavior out."
            )
        if self.confounding is not None and not data.layout.discrete:
            raise InputError("confounding bounds the odds of discrete actions, and this log's are continuous.")

    def _is_direct(self, data: EpisodesDataModule, asked: Asked) -> bool:
        """Whether the answer is a mean of every row's own reward, which ratios can weight, with the default search."""
        source: Any = data.source
        is_immediate, is_one_step = Estimand.of(self).is_immediate, bool((source.length == 1).all())
        if is_one_step and not getattr(source, "first_step", source.length).any():
            is_single = is_immediate or bool(source.terminal.all())
        else:
            is_single = is_immediate and asked.everywhere
        is_default = self.search is default_search() or describe(self.search, foreign) == describe(
            default_search(), foreign
        )
        return is_single and is_default and data.has_ratios and data.tuples_per_episode is None

    def _logger(self, runner: StageRunner, data: EpisodesDataModule, rows: int, groups: int, peers: Peers) -> Any:
        """The fitted model of the logger, if one is needed. That of single decisions is tried on so many ``rows``."""
        if not data.has_ratios or (self.behavior is None and data.layout.behavior_logprob is not None):
            return None
        if self.behavior is None and rows:
            return fitted_logger(data, self.folds, rows, groups, runner, peers)
        behavior = self.behavior or CrossFitBehavior(seed=data.seed)
        runner.fit("behavior", behavior, data)
        return behavior
