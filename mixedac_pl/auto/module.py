"""The self-tuning method, stage by stage."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from mixedac_pl.auto import constants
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
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.risk.questions import with_risks

FOLDS, SAMPLE, HISTORY = 5, 12_000, (0.4, 0.8)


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
        shared, memo, columns = {} if shared is None else shared, {} if memo is None else memo, columns or {}
        if "behavior" not in shared:
            if (behavior := self._logger_model(data)) is not None:
                runner.fit("behavior", behavior, data)
            shared["behavior"] = behavior
        behavior = shared["behavior"]
        data = data.with_behavior(None if behavior is None else behavior.log_prob)
        with torch.inference_mode(False), torch.no_grad():
            if self.missing_reward:
                memo["rewards"] = memo.get("rewards") or RewardModel(data, self.folds)
                data = data.with_rewards(memo["rewards"])
            if "stack" not in memo:
                steps = data.affordable(round(self.sample * growth_of(data.steps())), constants.SAMPLE_CELLS)
                # The peers' missing rewards would each need a model of their own.
                peers = Peers() if peers is None or self.missing_reward else peers
                sample = Sample(Folds(data, self.folds, steps), self.history, equations, asked, columns, peers)
                memo["stack"] = Stack(self.search.run(runner, sample), sample)
            stack = memo["stack"]
            estimate = corrected_estimate(stack, data, asked, runner, groups, self.level)
            estimate = memo["rewards"].judged(estimate, data) if self.missing_reward else estimate
            estimate = replace(estimate, warnings=(*estimate.warnings, *self.search.cautions(stack.sample)))
            risks: Any = {"distribution": self.distribution, "confounding": self.confounding, "columns": columns}
            self.estimate = estimate = with_risks(estimate, MainFit(stack), data, asked, **risks)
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

    def _logger_model(self, data: EpisodesDataModule) -> BehaviorModel | None:
        if not data.has_ratios:
            return None
        lacks = self.behavior is None and data.layout.behavior_logprob is None
        return CrossFitBehavior(seed=data.seed) if lacks else self.behavior
