"""Choosing among candidate value functions without the truth."""

from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from mixedac_pl.callbacks.board import log_scalars, metric_for
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.stacking import excess_error, stable_mixture
from mixedac_pl.metrics.stacking import StackingSums
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import TracedResidual

__all__ = ["SelectionRule", "SquaredResidualRule"]

_BLOCKS = 20


class Choice(NamedTuple):
    """The ``[J]`` weights of the candidates, which sum to 1, and their ``[J]`` scores. Lower scores are better."""

    weights: Tensor
    scores: Tensor


class SelectionRule(Portable):
    """Finds the mixture that held-out residuals have no quarrel with, and averages the candidates nearest to it.

    Args:
        nearest: How many candidates to average.
        resamples: The choice is averaged over this many random reweightings of the episodes. 0 takes them as they are.
    """

    def __init__(self, nearest: int = 8, resamples: int = 16) -> None:
        self.nearest, self.resamples = nearest, resamples

    def tested(self, value: Tensor, residual: Tensor) -> Tensor:
        """What the ``[n, J]`` residuals are multiplied by."""
        # Only differences between candidates count, and a large common part would swamp them in rounding.
        return value - value.mean(1, keepdim=True)

    def scores(self, cross: Tensor, gram: Tensor, gamma: float) -> Tensor:
        """The ``[R, J]`` scores from ``[R, J, J]`` cross sums."""
        floor = max(1 - gamma, 1e-3)
        return excess_error(stable_mixture(cross, gram, floor), cross, gram, floor)

    def choose(self, cross: Tensor, gram: Tensor, gamma: float) -> Choice:
        """Weight the candidates, from the sums of ``StackingSums``."""
        shares = torch.ones(max(self.resamples, 1), len(cross), dtype=cross.dtype)
        if self.resamples:
            shares.exponential_(generator=torch.Generator().manual_seed(0))
        scores = self.scores(torch.einsum("rb,bjk->rjk", shares.to(cross), cross), gram, gamma)
        best = scores.argsort(dim=1, stable=True)[:, : max(self.nearest, 1)]
        weights = best.flatten().bincount(minlength=len(gram)).to(gram)
        return Choice(weights / weights.sum(), scores.mean(0))


class SquaredResidualRule(SelectionRule):
    """Scores by the mean squared residual. It is the common rule, and favors flat values where gamma is near 1."""

    def tested(self, value: Tensor, residual: Tensor) -> Tensor:
        """The residuals themselves."""
        return residual

    def scores(self, cross: Tensor, gram: Tensor, gamma: float) -> Tensor:
        """The ``[R, J]`` mean squares."""
        return cross.diagonal(dim1=1, dim2=2)


class CandidateSelection(Callback):
    """Over a validation run of a ``CandidateModule``, sums what a rule needs to choose among its candidates."""

    def __init__(self, rule: SelectionRule, folds: Folds) -> None:
        self.rule, self.folds = rule, folds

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
        self._cross, self._gram = self._sums.compute()
        self.choice = self.rule.choose(self._cross, self._gram, self._gamma)
        for space in pl_module.spaces if trainer.loggers else ():
            mine = [index for index, candidate in enumerate(pl_module.candidates) if candidate.space is space]
            score, weight = self.choice.scores[mine].min(), self.choice.weights[mine].sum()
            log_scalars(trainer, {f"score/{space.name}": float(score), f"weight/{space.name}": float(weight)})

    def among(self, allowed: list[int]) -> Tensor:
        """The ``[J]`` weights, had there been only the candidates at ``allowed``."""
        weights = torch.zeros_like(self.choice.weights)
        cross, gram = self._cross[:, allowed][..., allowed], self._gram[allowed][:, allowed]
        weights[allowed] = self.rule.choose(cross, gram, self._gamma).weights
        return weights


def long_residual(batch: FoldBatch, value: Tensor, next_value: Tensor, gamma: float) -> Tensor:
    """The ``[n, J]`` residuals of values, traced to the end of each episode."""
    tuples = batch.tuples
    ratios = step_ratios(tuples.log_ratio, tuples.episodes.is_last)
    return TracedResidual(horizon=None)(tuples, ratios, tuples.episodes.reward[:, None], value, next_value, gamma)[-1]
