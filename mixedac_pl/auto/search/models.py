"""The family of learned models of the process, in which the target is rolled out.

A start's value is the mean of its rollouts. A step's is the model's reward, plus an earlier family's value of the state
that the model expects. So its residual is the model's own error, weighted by what that does to the value, and the
earlier family's misfit plays no part in it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample, single_steps
from mixedac_pl.auto.search.action_values import ActionValues, action_values_in
from mixedac_pl.auto.search.candidates import Family, Fit, Mixture, Need, Unseen
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.errors import InputError
from mixedac_pl.functional.choices import Choices, scrambled
from mixedac_pl.functional.equations import Discounted, Solution
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.features.basis import Basis, given_action, with_intercept
from mixedac_pl.modules.features.refined import RefinedValues
from mixedac_pl.modules.features.table import Table, first_of, keys_of, place_of
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.policies.scoring.draws import draw_actions


class Models(Family):
    """The target in a model that is made once for a log, and then serves every policy and outcome."""

    name = "model"

    def __init__(self, models: Sequence[DynamicsModule]) -> None:
        self.models = models

    def need(self, sample: Sample) -> Need:
        """Rollouts need the target's code. They cannot win on a table or a large log, or among many idle columns."""
        asks = sample.equations.is_discounted and sample.discount > 0 and not sample.asked.everywhere
        suits = sample.steps >= constants.NETWORK_STEPS and not (sample.is_large or sample.is_table)
        if sample.folds.data.scored_policy is None or not (asks and suits):
            return Need.UNFIT
        columns = int(sample.forgetful.std.count_nonzero())
        if (
            sample.folds.steps < columns**2 * constants.STEPS_EACH
            or not 0 < len(sample.valued) <= constants.ROLLED_STATES
        ):
            return Need.UNFIT
        return ActionValues([], ()).need(sample)

    def suffices(self, sample: Sample, runner: StageRunner) -> bool:
        """Whether some model is all but exact on held-out episodes."""
        models, outcome = self._trained(sample, runner)
        certain = (one for one in models if not (one.can_end or len(one.moving.codes)))
        return any(
            one.unexplained[[*range(len(one.free)), len(one.free) + outcome]].max() < constants.EXACT_MODEL
            for one in certain
        )

    def fit(self, sample: Sample, runner: StageRunner, rule: SelectionRule, earlier: Sequence[Mixture]) -> list[Fit]:
        """A target goes without if its code fails on a simulated state, or if the log's range holds it back."""
        if (base := action_values_in(earlier, sample)) is None:
            return []
        fits: list[Fit] = []
        models, outcome = self._trained(sample, runner)
        for dynamics in models:
            stored = base.stored(sample.equations)
            try:
                fit = _ModelFit(dynamics, outcome, base, stored, sample)
            except InputError:
                fit = None
            if all(runner.ranks.gather(fit is not None)) and fit:
                fits.append(fit)
        return fits

    def _trained(self, sample: Sample, runner: StageRunner) -> tuple[list[DynamicsModule], int]:
        """The models, and the place of the sample's reward among those that they give."""

        def train() -> tuple[list[DynamicsModule], list[float]]:
            outcomes, folds = sample.outcomes(), sample.wider(constants.MODEL_STEPS)
            each = (sample.dealt(folds.chunks_of(data)) for data in outcomes.values())
            steps = [_with_rewards(*batches) for batches in zip(*each, strict=True)]
            models = [one.for_folds(folds.count, folds.seed).to(runner.ranks.device) for one in self.models]
            for dynamics in models:
                dynamics.take(steps, runner.ranks, sample.labels, sample.columns, sample.present)
                runner.train("dynamics", dynamics, dynamics.batches())
            return models, list(outcomes)

        models, outcomes = sample.once(("dynamics", sample.history.width), train)
        return models, outcomes.index(sample.outcome)


def _with_rewards(batch: FoldBatch, *others: FoldBatch) -> tuple[Tuples, int]:
    tuples, rewards = batch.tuples, [other.tuples.episodes.reward for other in others]
    log = replace(tuples.episodes, outcomes=torch.column_stack(rewards) if others else None)
    return Tuples(log, tuples.log_ratio, tuples.counted), batch.fold


class _ModelFit(Fit):
    """Rolls the target out, and forecasts every step by the network that has not met it.

    Only the constructor calls the target's code. No rank waits for another there, so any of them may fail.
    """

    name, settings = "Model of the process", ({"model": 1, "action_values": 1, "focus": 0.5},)
    shares_features = True
    base: Mixture

    def __init__(
        self, dynamics: DynamicsModule, outcome: int, base: Mixture, stored: RefinedValues, sample: Sample
    ) -> None:
        self.dynamics, self.outcome, self.base, self.stored, self.sample = dynamics, outcome, base, stored, sample
        count, columns, batches = len(sample.valued), sample.present, sample.dealt(sample.folds.data.tuples("all"))
        states = torch.cat([sample.valued, sample.states.sample[: constants.PROBES // 4]])
        smooth = stored.smooth(states)[:, 0]
        returns, held_back = self._rolled(states, smooth)
        rows = torch.cat([self._rows(batch.tuples) for batch in batches])
        self.steps = Table().fit(rows, torch.cat([self._forecast(batch) for batch in batches]))
        gaps = returns - smooth
        gap, self.shift = gaps.mean(0), gaps[:, :count].mean()
        self.starts = Table().fit(states[:count], with_intercept(returns.mean(0)[:count, None]), columns)
        # A state keeps the share of its own gap that is not the luck of its few rollouts.
        spread = (gap - self.shift).square().mean()
        real = (spread - gaps.var(0).mean() / len(gaps)).clamp(min=0) if len(gaps) > 1 else 0 * spread
        own = (gap[:count] - self.shift) * (real / spread).nan_to_num(0)
        self.stored.table.fit(states[:count], own[:, None].expand(-1, 2), columns)
        self.stored.table.entries += self.shift
        by_copy = torch.stack([part.mean() for part in gaps.flatten().tensor_split(dynamics.copies)])
        of_a_state = float((real if len(gaps) > 1 else spread).sqrt())
        self._unseen = Unseen(math.hypot(float(by_copy.std()), held_back), of_a_state)

    def values(self, tuples: Tuples, without: int | None) -> Basis:
        """Steps that are not the log's, such as the probes, have the earlier family's values."""
        *values, is_logged = self.steps(self._rows(tuples)).split(1, 1)
        return given_action(tuples, *values) if is_logged.all() else self.base.values(tuples, without)

    def features(self, tuples: Tuples, without: int | None) -> Basis:
        """The values, then the answers, and the constant."""
        values, (returns, is_start) = self.values(tuples, without), self.starts(tuples.episodes.state).split(1, 1)
        answer = returns + (1 - is_start) * (values.expected + self.shift)
        before, after = (nn.functional.pad(part, (0, 2)) for part in (values.before, values.after))
        return values._replace(
            before=before, expected=with_intercept(torch.cat([values.expected, answer], 1)), after=after
        )

    def solve(self, weights: Tensor, without: int | None, equations: Discounted) -> Solution:
        values, answers, _ = weights * torch.eye(3, device="cpu").to(weights)
        return equations.solution(values[:, None])._replace(answer=answers)

    def portable(self) -> nn.Module:
        return self.stored

    def unseen(self, weights: Tensor) -> Unseen:
        """How far rollouts differ by their network and their range, and how far they lie from the stored values."""
        return Unseen(*(float(weights) * size for size in self._unseen))

    def _rolled(self, states: Tensor, smooth: Tensor) -> tuple[Tensor, float]:
        """The returns, and how far their mean would move if states could leave the log's range."""
        roll = partial(self.dynamics.rollouts, states, self._policy, self.sample.discount, outcome=self.outcome)
        returns, beyond = roll()
        moved = float((roll(margin=1.0).returns - returns).mean()) if beyond > constants.MINOR else 0.0
        if moved / (smooth - returns).mean() > constants.HELD_BACK:
            raise InputError("The log's range, and not the model, sets the rollouts apart from the earlier values.")
        return returns, moved

    def _policy(self, state: Tensor) -> Distribution:
        return self.sample.folds.data.scored_policy(state[:, : self.sample.width].cpu())  # type: ignore[misc]

    def _forecast(self, batch: FoldBatch) -> Tensor:
        """``[n, 4]``: the model's value of each step, the earlier family's of its state and the next, and a 1."""
        tuples, log, dynamics = batch.tuples, batch.tuples.episodes, self.dynamics
        own, pairs = slice(batch.fold, batch.fold + 1), dynamics.pairs
        forecast = dynamics(log.state, log.action, own)
        salts = torch.arange(pairs * dynamics.noises, device=log.state.device).view(pairs, 1, dynamics.noises)
        noise = torch.special.ndtri(scrambled(tuples.group[:, None], tuples.time[:, None] + (salts << 20), 7) + 2**-54)
        following = [dynamics.following(log.state, forecast, one[None], own)[0] for one in (*noise, *-noise)]
        later = self._value_at(torch.cat(following) * self.sample.present, batch.fold).view(2 * pairs, -1).mean(0)
        value = forecast.rewards[0, :, self.outcome] + self.sample.discount * (1 - forecast.ending[0]) * later
        base = self.base.values(tuples, batch.fold)
        return with_intercept(torch.column_stack([value, base.expected, base.after]))

    def _value_at(self, state: Tensor, fold: int) -> Tensor:
        if not len(state):
            return state[:, 0]
        keys, first = first_of(each := keys_of(state))
        state, kind, labels = state[first], place_of(keys, each), self.sample.labels
        if labels is None:
            choices = Choices.of_draws(draw_actions(self._policy, state, self.sample.action.shape[1], 2))
        else:
            choices = Choices.of_probabilities(self._policy(state).probs.to(state), scrambled(keys, 0 * keys))  # type: ignore[attr-defined]
        likeliest = choices.action[torch.arange(len(state), device="cpu"), choices.weight.argmax(1)]
        return self.base.values(single_steps(state, likeliest, choices, labels), fold).expected[kind, 0]

    def _rows(self, tuples: Tuples) -> Tensor:
        """What tells a step from all others. Its memory would not do, as rounding there depends on the chunk."""
        log, width = tuples.episodes, self.sample.width
        return torch.column_stack(
            [tuples.group, tuples.time, log.state[:, :width], log.action, log.next_state[:, :width]]
        )
