"""From a stack to an estimate, through the correction, the error and the checks."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks import cautions
from mixedac_pl.auto.checks.against_log import Checked, checked
from mixedac_pl.auto.checks.overlap import narrow_group, with_overlap, without_verdict
from mixedac_pl.auto.checks.ratios import RatioWatch
from mixedac_pl.auto.estimate import error
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.estimate.correction import Correction, Sums
from mixedac_pl.auto.estimate.steps import Steps, steps_of
from mixedac_pl.auto.estimate.stored import StoredModel
from mixedac_pl.auto.search.account import candidate_rows
from mixedac_pl.auto.search.stack import Stack
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.estimates import Diagnostics, Estimate
from mixedac_pl.modules.features.table import keys_of
from mixedac_pl.modules.training.runner import StageRunner


class _WholeLog(NamedTuple):
    """What holds for each group as for the whole. One in which nothing rare happened is no safer from it."""

    jump: float
    misfit: float
    unseen: float
    hidden_state: float
    miscalibration: float
    limits: tuple[float, float]


def corrected_estimate(
    stack: Stack, data: EpisodesDataModule, asked: Asked, runner: StageRunner, groups: int = 0, level: float = 0.95
) -> Estimate:
    """Correct a stack in one pass over the whole log, and check it against that log.

    Args:
        stack: The values.
        data: The log, with its behavior probabilities.
        asked: The states that the mean is over.
        runner: Shows the pass.
        groups: How many groups to value besides the whole.
        level: The coverage that intervals aim at.
    """
    answer, ratios, behavior = _Answer(stack, data, asked, groups, level), RatioWatch(), data.behavior_model
    chunks = answer.correction.batches(data)
    batches = ratios.watch(chunks, runner.board()) if data.has_ratios else chunks
    with runner.timed("correction"):
        totals = data.ranks.total(map(answer.correction.sums, runner.bar("correction", batches, len(chunks))))
    estimate = answer.estimate(totals, 0.0 if behavior is None else ratios.miscalibration)
    return with_overlap(estimate, data, stack.sample.folds, ratios.statistics, behavior, stack.sample.equations.span)


class _Answer:
    """Sets up the pass that a question needs, and then turns its totals into an estimate."""

    def __init__(self, stack: Stack, data: EpisodesDataModule, asked: Asked, groups: int, level: float) -> None:
        self.stack, self.sample, self.asked, self.stored = stack, stack.sample, asked, StoredModel(stack, level)
        self.correction = Correction(stack, self.stored.at(asked), asked.everywhere, groups)
        most = data.affordable(constants.CHECKED_STEPS, constants.SAMPLE_CELLS)
        self._checked = Folds(data, self.sample.folds.count, most)
        self._is_part = self._checked.steps < self.sample.steps

    def estimate(self, sums: Sequence[Sums], miscalibration: float) -> Estimate:
        """From the sums of the whole log and of each group. ``miscalibration`` is that of an estimated logger."""
        sample, data, (totals, *of_groups) = self.sample, self._checked.data, sums
        fit = self.correction.solve(totals)
        steps, hidden = steps_of(self.correction, fit, self._checked, None), cautions.hidden_state(sample)
        whole = _WholeLog(
            jump=_jump(steps),
            misfit=self.stack.misfit.size,
            unseen=self.stack.unseen.mean,
            hidden_state=math.hypot(fit.value - fit.plain, self.stack.memory_effect()) if hidden else 0.0,
            miscalibration=0.0 if self.stack.given_action else miscalibration,
            limits=error.limits(steps, sample.equations, self.asked.query is None and not self.asked.everywhere),
        )
        found = checked(self.correction, fit, steps, self._is_part, whole.jump, constants.CHECK_LEVEL)
        model = self.stored.completed(
            totals, fit, _estimate(found, steps, totals, whole), whole.jump, self.correction.pays
        )
        distance = self.asked.distance(model, data)
        # A state's own error averages out over the starts, but not over a few queries.
        query = self.asked.query
        own = 0.0 if query is None else self.stored.state_error / math.sqrt(len(keys_of(query).unique()))
        estimate = _estimate(found, steps, totals, whole, math.hypot(model.far_error(distance).mean(), own))
        warnings = (
            *estimate.warnings,
            *hidden,
            *cautions.beyond_the_log(sample, sample.columns),
            *cautions.extrapolated(steps),
            *cautions.out_of_range(estimate.value, *whole.limits),
            *(cautions.rare_states(found.mean, sample) if self.asked.query is None else cautions.far_queries(distance)),
        )
        return replace(
            estimate,
            prediction=self.asked.centered(model, data, estimate.value),
            model=model,
            warnings=warnings,
            diagnostics=self._diagnostics(Steps(*(field[: constants.DRAWN].clone() for field in steps))),
            groups=tuple(self._group(group, own, whole) for group, own in enumerate(of_groups)),
        )

    def _group(self, group: int, totals: Sums, whole: _WholeLog) -> Estimate:
        level = constants.CHECK_LEVEL ** (1 / self.correction.groups)
        fit = self.correction.solve(totals)
        steps = steps_of(self.correction, fit, self._checked, group)
        whole = whole._replace(jump=max(whole.jump, _jump(steps)))
        found = checked(self.correction, fit, steps, self._is_part, whole.jump, level)
        estimate = _estimate(found, steps, totals, whole)
        ratio = steps.ratio * steps.sampling / steps.sampling.mean()
        narrow = narrow_group(ratio) if self.sample.labels or not self.stack.given_action else ()
        return without_verdict(estimate, narrow, (1 - float(ratio.mean())) * self.sample.equations.span)

    def _diagnostics(self, steps: Steps) -> Diagnostics:
        return Diagnostics(
            chosen=self.stored.model.chosen,
            candidates=candidate_rows(self.stack),
            ratio=None if steps.ratio.isnan().any() else steps.ratio,
            fitted=steps.fitted,
            residual=steps.residual if self.stack.given_action else steps.residual * steps.ratio,
            occupancy=steps.weight / steps.weight.mean().abs().clamp(min=1e-300),
        )


def _jump(steps: Steps) -> float:
    return error.jump_size(steps.reward, steps.residual, bool(steps.terminal.any()))


def _estimate(found: Checked, steps: Steps, totals: Sums, whole: _WholeLog, more: float = 0.0) -> Estimate:
    """A checked mean with the parts of its error. ``more`` is what its queries add, by being far or few."""
    uncertainty = found.mean.uncertainty(
        totals.steps.cpu(),
        rare_events=found.mean.rare_events(whole.jump),
        extrapolation=math.hypot(error.extrapolation(steps, whole.misfit), whole.unseen, more),
        hidden_state=whole.hidden_state,
        logger_model=error.logger_model(steps, whole.miscalibration),
        check=found.widening,
    )
    return Estimate(
        found.mean.value,
        uncertainty,
        warnings=found.cautions,
        answerable=not found.widening,
        checks=found.checks,
        limits=whole.limits,
    )
