"""Weights that spend a fit of action values on the steps that the target would take.

Features that cannot be right everywhere are best made right there, as errors elsewhere never reach the target's value.
"""

from typing import Any

from torch import Tensor

from mixedac_pl.auto.candidates import Mixture
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.folds import FoldBatch

__all__: list[str] = []

# In units of the mean weight: the most that a step gets, and what all get besides, so that few steps cannot take over.
_MOST, _BESIDES = 5.0, 0.2


class TargetWeights:
    """A first estimate of the occupancy ratio, from the sample and a mixture's main basis. It uses no reward.

    Attributes:
        fit: That basis.
    """

    def __init__(self, mixture: Mixture, sample: SelectionSample, ridge: float) -> None:
        self.fit, (self._recipe,) = mixture.main, mixture.main.basis.recipes

        def sums(batch: FoldBatch) -> list[Any]:
            basis, weight = self.fit.basis.evaluate(batch.tuples), batch.weight(self._recipe.focus)
            near = (sample.asked(batch) * basis.tuples.counted) @ basis.expected
            return [self.fit.sum(batch, basis)[self._recipe], near, (weight * basis.tuples.counted) @ basis.before]

        own, near, seen = sample.folds.ranks.total(map(sums, sample.batches))
        beta = near @ sample.equations.balance(own.system, own.asked, ridge).sum(0)
        mean = beta @ seen / sample.folds.steps
        self._beta = (beta / mean).nan_to_num(0, 0, 0) * (mean > 0)

    def __call__(self, batch: FoldBatch, features: Tensor) -> Tensor:
        """The ``[n]`` weights of a batch's steps, from their ``[n, D]`` features in ``fit``."""
        ratio = (features @ self._beta * batch.weight(self._recipe.focus)).clamp(0, _MOST)
        return (ratio + _BESIDES) * batch.tuples.counted
