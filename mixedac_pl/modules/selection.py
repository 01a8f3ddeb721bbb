"""Choosing among candidate value functions without the truth."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.functional.stacking import excess_error, stable_mixture
from mixedac_pl.modules.portable import Portable


class Evidence(NamedTuple):
    """The ``[blocks, J, J]`` cross and ``[J, J]`` Gram sums of ``functional.stacking``, and
    the ``[J, J]`` covariance of the candidates' values at the queries."""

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

    def reweighted(self, cross: Tensor) -> Tensor:
        """``[R, J, J]`` versions of the total of ``[blocks, J, J]`` sums."""
        shares = torch.ones(max(self.resamples, 1), len(cross), dtype=cross.dtype, device="cpu")
        if self.resamples:
            shares.exponential_(generator=torch.Generator().manual_seed(0))
        return torch.einsum("rb,bjk->rjk", shares.to(cross), cross)

    def choose(self, evidence: Evidence, gamma: float) -> Choice:
        """Weight the candidates."""
        cross, count = evidence.cross, len(evidence.gram)
        scores = self.scores(evidence._replace(cross=self.reweighted(cross)), gamma)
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
