"""Importance-weighted Bellman residuals.

Arguments broadcast against each other. Every residual is linear in rewards and values together, so passing features
for the values and 0 for the rewards gives its slope in ``theta``. A value after a terminal step is passed as 0.
"""

import torch
from torch import Tensor


def td_error(reward: Tensor, value: Tensor, next_value: Tensor, *, gamma: float) -> Tensor:
    """``d_t = R_t + gamma V(S_t+1) - V(S_t)``."""
    return torch.add(reward - value, next_value, alpha=gamma)


def one_step_residual(reward: Tensor, value: Tensor, next_value: Tensor, ratio: Tensor, *, gamma: float) -> Tensor:
    """``rho_t (R_t + gamma V(S_t+1)) - V(S_t)``."""
    return ratio * torch.add(reward, next_value, alpha=gamma) - value


def two_step_residual(
    reward: Tensor,
    next_reward: Tensor,
    value: Tensor,
    later_value: Tensor,
    ratio: Tensor,
    pair_ratio: Tensor,
    *,
    gamma: float,
) -> Tensor:
    """``rho_t R_t + gamma rho_t rho_t+1 (R_t+1 + gamma V(S_t+2)) - V(S_t)``; ``pair_ratio`` is the product."""
    return ratio * reward + gamma * pair_ratio * torch.add(next_reward, later_value, alpha=gamma) - value


def mixed_residual(one_step: Tensor, two_step: Tensor, alpha: Tensor | float) -> Tensor:
    """``(1 - alpha) one_step + alpha two_step``. Sums of residuals mix in the same way."""
    return one_step + alpha * (two_step - one_step)
