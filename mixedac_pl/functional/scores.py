"""The two validation scores by which the paper selects alpha. Lower is better."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.residuals import mixed_residual


class ScoreSums(NamedTuple):
    """All that the scores need of a validation sample, for ``J`` critic coordinates and ``K`` fitted candidates.

    Attributes:
        tuples: How many tuples there are.
        critic_squares: ``[J]``, the sum of ``z^2``.
        products: ``[2, J, K]``, the sum of ``z r`` for the one-step and the two-step residual.
        product_squares: ``[2, J, K]``, the sum of ``(z r)^2``.
    """

    tuples: Tensor
    critic_squares: Tensor
    products: Tensor
    product_squares: Tensor


def score_sums(critic: Tensor, residuals: Tensor) -> ScoreSums:
    """Sum up ``[n, J]`` critic features and ``[2, n, K]`` one-step and two-step residuals."""
    squares = critic.square()
    return ScoreSums(
        critic.new_tensor(len(critic)),
        squares.sum(0),
        critic_moment(critic, residuals),
        critic_moment(squares, residuals.square()),
    )


def active_coordinates(critic_squares: Tensor) -> Tensor:
    """Mark the critic coordinates whose mean square is above 1e-14 of the largest."""
    return critic_squares > 1e-14 * critic_squares.max()


def critic_scaled_score(sums: ScoreSums, alphas: Tensor) -> Tensor:
    """Each candidate's own mixed moment, squared and scaled by the critic's mean square: ``[K]``."""
    active = active_coordinates(sums.critic_squares)
    one_step, two_step = sums.products[:, active] / sums.tuples
    scale = sums.critic_squares[active, None] / sums.tuples
    return (mixed_residual(one_step, two_step, alphas).square() / scale).mean(0)


def studentized_score(sums: ScoreSums) -> Tensor:
    """The mean squared t statistic of the one-step and two-step moments, the same for all candidates: ``[K]``."""
    active, n = active_coordinates(sums.critic_squares), sums.tuples
    mean = sums.products[:, active] / n
    variance = (sums.product_squares[:, active] - n * mean.square()).clamp(min=0) / (n - 1).clamp(min=1)
    floor = torch.finfo(torch.float64).eps * (sums.critic_squares[active, None] / n).clamp(min=1)
    return (n * mean.square() / (variance + floor)).mean((0, 1))
