"""The residuals that a value module can drive toward zero."""

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.ratios import second_step
from mixedac_pl.functional.residuals import one_step_residual, td_error, two_step_residual
from mixedac_pl.functional.traces import carry_back
from mixedac_pl.modules.portable import Portable


class Residual(Portable):
    """The two ends between which alpha mixes."""

    def __call__(
        self, tuples: Tuples, ratios: Tensor, reward: Tensor, value: Tensor, next_value: Tensor, gamma: float
    ) -> Tensor:
        """The ``[2, n, K]`` residuals at alpha 0 and 1. They must be linear in reward and values together.

        ``ratios`` is ``[2, n]``, of one step and of two. ``reward`` is ``[n, 1]``, and the values are ``[n, K]``.
        Where both ends are the same, ``[1, n, K]`` will do.
        """
        raise NotImplementedError

    def moment_sums(
        self, tuples: Tuples, ratios: Tensor, critic: Tensor, features: Tensor, following: Tensor, gamma: float
    ) -> tuple[Tensor, Tensor]:
        """The ``[2, J, D]`` and ``[2, J, 1]`` sums ``a`` and ``b`` that make the moment ``b - a theta`` at each end."""
        reward = tuples.episodes.reward[:, None]
        zero = torch.zeros_like(reward)
        slope = self(tuples, ratios, zero, features, following, gamma)
        offset = self(tuples, ratios, reward, zero, zero, gamma)
        return -critic_moment(critic, slope), critic_moment(critic, offset)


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


class TracedResidual(Residual):
    """Centered residuals that reach past two steps: ``D_t = rho_t d_t + gamma lambda min(cap, rho_t) D_t+1``.

    The true value makes every ``rho d`` 0 on average, so neither the horizon nor the cap moves the answer in a Markov
    problem. A longer horizon leans less on the features and more on the rewards. For action values the
    ratio is the next step's, which makes it Retrace.

    Args:
        horizon: About how many steps the far end looks ahead, as ``lambda = 1 - 1 / horizon``. None is no limit.
        cap: The most that one step's ratio multiplies later steps by.
    """

    def __init__(self, horizon: float | None = 10.0, cap: float = 1.0) -> None:
        if (horizon is not None and not horizon >= 1) or not cap > 0:
            raise InputError(f"horizon must be at least 1, and cap positive. Got {horizon=} and {cap=}.")
        self.horizon, self.cap = horizon, cap

    def __call__(
        self, tuples: Tuples, ratios: Tensor, reward: Tensor, value: Tensor, next_value: Tensor, gamma: float
    ) -> Tensor:
        """``rho_t d_t`` and ``D_t``."""
        one_step = td_error(reward, value, next_value, gamma=gamma).mul_(ratios[0, :, None])
        if self.horizon == 1:
            return one_step[None]
        decay = gamma if self.horizon is None else gamma * (1 - 1 / self.horizon)
        carry = decay * ratios[int(tuples.given_action)].clamp(max=self.cap) * ~tuples.episodes.is_last
        return torch.stack([one_step, carry_back(one_step, carry)])
