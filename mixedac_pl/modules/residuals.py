"""The residuals that a value module can drive toward zero."""

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.ratios import second_step
from mixedac_pl.functional.residuals import one_step_residual, td_error, two_step_residual
from mixedac_pl.modules.portable import Portable

__all__ = ["CenteredResidual", "MixedResidual", "Residual"]


class Residual(Portable):
    """The two ends between which alpha mixes."""

    def __call__(
        self, tuples: Tuples, ratios: Tensor, reward: Tensor, value: Tensor, next_value: Tensor, gamma: float
    ) -> Tensor:
        """The ``[2, n, K]`` residuals at alpha 0 and 1. They must be linear in reward and values together.

        ``ratios`` is ``[2, n]``, of one step and of two. ``reward`` is ``[n, 1]``, and the values are ``[n, K]``.
        """
        raise NotImplementedError


class MixedResidual(Residual):
    """The paper's residuals, in which the ratios multiply rewards and next values."""

    def __call__(
        self, tuples: Tuples, ratios: Tensor, reward: Tensor, value: Tensor, next_value: Tensor, gamma: float
    ) -> Tensor:
        """The one-step and two-step residuals. Where there is no second step, both are the first."""
        is_last, (ratio, pair_ratio) = tuples.episodes.is_last, ratios[..., None]
        next_reward, later_value = second_step(reward, is_last), second_step(next_value, is_last)
        one_step = one_step_residual(reward, value, next_value, ratio, gamma=gamma)
        two_step = two_step_residual(reward, next_reward, value, later_value, ratio, pair_ratio, gamma=gamma)
        two_step[is_last] = one_step[is_last]
        return torch.stack([one_step, two_step])


class CenteredResidual(Residual):
    """Residuals with the paper's conditional means, in which the ratios multiply TD errors.

    TD errors are small where values are large, so far less of the ratios' noise gets through.
    """

    def __call__(
        self, tuples: Tuples, ratios: Tensor, reward: Tensor, value: Tensor, next_value: Tensor, gamma: float
    ) -> Tensor:
        """``rho_t d_t``, and that plus ``gamma rho_t rho_t+1 d_t+1``."""
        ratio, pair_ratio = ratios[..., None]
        td = td_error(reward, value, next_value, gamma=gamma)
        return torch.stack([ratio * td, ratio * td + gamma * pair_ratio * second_step(td, tuples.episodes.is_last)])
