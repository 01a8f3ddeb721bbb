"""The sums that make up a value's moment equations."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.functional.moments import Moments, whitener
from mixedac_pl.functional.residuals import mixed_residual


class System(NamedTuple):
    """Sums over tuples that give the moment ``offset - slope theta`` at both ends of alpha, for any ``theta``.

    There are ``J`` critic coordinates, ``D`` features and ``K`` reward columns. Leading axes may run over folds.

    Attributes:
        steps: How many tuples there are.
        weight: Their total weight.
        slope: ``[ends, J, D]``. Where both ends are the same there is one.
        offset: ``[ends, J, K]``.
        gram: ``[J, J]``, the critic's weighted products with itself. Empty where the moments are not whitened.
    """

    steps: Tensor
    weight: Tensor
    slope: Tensor
    offset: Tensor
    gram: Tensor

    def weighting(self) -> Tensor:
        """The ``[J, J]`` matrix that turns sums into the mean moments whose length is minimized."""
        total = torch.where(self.weight > 0, self.weight, 1)[..., None, None]
        if not self.gram.numel():
            return torch.eye(self.slope.shape[-2], dtype=total.dtype, device=total.device) / total
        return whitener(self.gram / total) / total

    def moments(self, alphas: Sequence[float]) -> Moments:
        """The ``[K, J, D]`` and ``[K, J]`` mean moments of the first reward, at each of ``K`` alphas."""
        mixing, weighting = self.slope.new_tensor(alphas)[:, None, None], self.weighting()
        return Moments(weighting @ at_alpha(self.slope, mixing), (weighting @ at_alpha(self.offset, mixing))[..., 0])


def at_alpha(ends: Tensor, alpha: Tensor | float) -> Tensor:
    """Mix ``[..., ends, J, K]`` sums."""
    return mixed_residual(ends[..., 0, :, :], ends[..., -1, :, :], alpha)
