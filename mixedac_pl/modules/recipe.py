"""One way to fit a value function to given features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.errors import InputError
from mixedac_pl.functional.moments import weighted_gram, whitener
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.residuals import mixed_residual
from mixedac_pl.functional.solvers import ridge_path
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import Residual, TracedResidual

__all__ = ["Recipe"]


class Recipe(Portable):
    """One way to fit a value function to given features, with an intercept and whitened moments.

    Args:
        focus: How far the steps' weights lean toward the queries, from 0 (not at all) to 1.
        residual: Its two ends. By default the centered one-step residual is both.
        alphas: The weights of the far end to try.
    """

    def __init__(self, focus: float = 0.0, residual: Residual | None = None, alphas: Sequence[float] = (0.0,)) -> None:
        if not alphas or not all(0 <= share <= 1 for share in (focus, *alphas)):
            raise InputError(f"focus and each alpha must lie in [0, 1]. Got {focus=} and {alphas=}.")
        self.focus, self.residual, self.alphas = focus, residual or TracedResidual(horizon=1), tuple(alphas)

    def sums(self, batch: FoldBatch, critic: Tensor, features: Tensor, following: Tensor, gamma: float) -> list[Tensor]:
        """A batch's steps, total weight, moments and critic's Gram matrix."""
        tuples, weight = batch.tuples, batch.weight(self.focus)
        ratios = step_ratios(tuples.log_ratio, tuples.episodes.is_last)
        a, b = self.residual.moment_sums(tuples, ratios, critic * weight[:, None], features, following, gamma)
        return [weight.new_tensor(len(tuples)), weight.sum(), a, b, weighted_gram(critic, weight * ratios[0])]

    def solve(self, sums: Sequence[Tensor], alpha: float, ridges: Tensor, offsets: Tensor | None = None) -> Tensor:
        """The ``[R, D, 1]`` coefficients for ``[R]`` ridges, or their response to ``[ends, J, K]`` other offsets.

        A ridge is set against the sum over steps, like a prior, so it counts for less in a larger log.
        """
        steps, total, a, b, gram = sums
        b = b if offsets is None else offsets
        total = torch.where(total > 0, total, 1)
        weighting = whitener(gram / total) / total
        penalized = nn.functional.pad(a.new_ones(a.shape[-1] - 1), (0, 1))
        a, b = (weighting @ mixed_residual(ends[0], ends[-1], alpha) for ends in (a, b))
        return ridge_path(a, b, ridges[:, None] * penalized / steps.clamp(min=1))
