"""Choosing among candidate value functions without the truth."""

import math
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from mixedac_pl.callbacks.board import log_scalars, metric_for
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.errors import InputError
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.stacking import excess_error, jackknife_covariance, stable_mixture
from mixedac_pl.metrics.stacking import StackingSums
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import TracedResidual

__all__ = ["SelectionRule", "SquaredResidualRule"]

_BLOCKS = 20


class Evidence(NamedTuple):
    """The sums of ``StackingSums``, and the ``[J, J]`` covariance of the candidates' values at the queries."""

    cross: Tensor
    gram: Tensor
    covariance: Tensor


class Choice(NamedTuple):
    """The ``[J]`` weights of the candidates, which sum to 1, and their ``[J]`` scores. Lower scores are better."""

    weights: Tensor
    scores: Tensor


class SelectionRule(Portable):
    """Finds the mixture that held-out residuals have no quarrel with, and averages the candidates nearest to it.

    Args:
        nearest: How many candidates to average, but no more than a fifth of them.
        resamples: The choice is averaged over this many random reweightings of the episodes. 0 takes them as they are.
        caution: How heavily variance at the queries counts against a mixture. Where the log is small or noisy,
            residuals alone cannot rule out a wild fit, but its swings from fold to fold do.
    """

    def __init__(self, nearest: int = 8, resamples: int = 16, caution: float = 2.0) -> None:
        if nearest < 1 or resamples < 0 or not caution >= 0:
            raise InputError(
                f"nearest must be positive, and the others not negative: {nearest=}, {resamples=}, {caution=}."
            )
        self.nearest, self.resamples, self.caution = nearest, resamples, caution

    def tested(self, value: Tensor, residual: Tensor) -> Tensor:
        """What the ``[n, J]`` residuals are multiplied by."""
        # Only differences between candidates count, and a large common part would swamp them in rounding.
        return value - value.mean(1, keepdim=True)

    def scores(self, evidence: Evidence, gamma: float) -> Tensor:
        """The ``[R, J]`` scores from ``R`` versions of the cross sums."""
        floor = max(1 - gamma, 1e-3)
        cross = evidence.cross - self.caution * floor * evidence.covariance
        return excess_error(stable_mixture(cross, evidence.gram, floor), cross, evidence.gram, floor)

    def choose(self, evidence: Evidence, gamma: float) -> Choice:
        """Weight the candidates."""
        cross, count = evidence.cross, len(evidence.gram)
        shares = torch.ones(max(self.resamples, 1), len(cross), dtype=cross.dtype)
        if self.resamples:
            shares.exponential_(generator=torch.Generator().manual_seed(0))
        scores = self.scores(evidence._replace(cross=torch.einsum("rb,bjk->rjk", shares.to(cross), cross)), gamma)
        best = scores.argsort(dim=1, stable=True)[:, : min(self.nearest, math.ceil(count / 5))]
        weights = best.flatten().bincount(minlength=count).to(cross)
        return Choice(weights / weights.sum(), scores.mean(0))


class SquaredResidualRule(SelectionRule):
    """Scores by the mean squared residual. It is the common rule, and favors flat values where gamma is near 1."""

    def tested(self, value: Tensor, residual: Tensor) -> Tensor:
        """The residuals themselves."""
        return residual

    def scores(self, evidence: Evidence, gamma: float) -> Tensor:
        """The ``[R, J]`` mean squares."""
        return evidence.cross.diagonal(dim1=1, dim2=2)


class CandidateSelection(Callback):
    """Over a validation run of a ``CandidateModule``, sums what a rule needs to choose among its candidates.

    Attributes:
        choice: The rule's choice among all of them.
        values: ``[J]``, each one's mean value over ``queries``, which are states with their memory.
    """

    def __init__(self, rule: SelectionRule, folds: Folds, queries: Tensor) -> None:
        self.rule, self.folds, self.queries = rule, folds, queries

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Begin the sums."""
        self._gamma = pl_module.gamma
        self._sums = metric_for(trainer, StackingSums, min(_BLOCKS, self.folds.groups), len(pl_module.candidates))

    def on_validation_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        """Add a batch's held-out values and their residuals."""
        residual = long_residual(batch, outputs.value, outputs.next_value, self._gamma)
        block = self.folds.place(batch.tuples.episodes) % _BLOCKS
        self._sums.update(self.rule.tested(outputs.value, residual), residual, batch.weight(1), block)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Choose among all, and log each space's best score and total weight."""
        values = torch.stack([pl_module.values(self.queries, fold) for fold in range(self.folds.count)])
        # A metric squeezes results of one element, as they are with one candidate.
        (cross, gram), covariance = self._sums.compute(), jackknife_covariance(values)
        self._evidence, self.values = Evidence(cross, gram.view_as(covariance), covariance), values.mean((0, 1))
        self.choice = self.rule.choose(self._evidence, self._gamma)
        for space in pl_module.spaces if trainer.loggers else ():
            mine = [index for index, candidate in enumerate(pl_module.candidates) if candidate.space is space]
            score, weight = self.choice.scores[mine].min(), self.choice.weights[mine].sum()
            log_scalars(trainer, {f"score/{space.name}": float(score), f"weight/{space.name}": float(weight)})

    def among(self, allowed: list[int]) -> Tensor:
        """The ``[J]`` weights, had there been only the candidates at ``allowed``."""
        weights = torch.zeros_like(self.choice.weights)
        evidence = Evidence(*(part[..., allowed, :][..., allowed] for part in self._evidence))
        weights[allowed] = self.rule.choose(evidence, self._gamma).weights
        return weights


def long_residual(batch: FoldBatch, value: Tensor, next_value: Tensor, gamma: float) -> Tensor:
    """The ``[n, J]`` residuals of values, traced to the end of each episode."""
    tuples = batch.tuples
    ratios = step_ratios(tuples.log_ratio, tuples.episodes.is_last)
    return TracedResidual(horizon=None)(tuples, ratios, tuples.episodes.reward[:, None], value, next_value, gamma)[-1]
