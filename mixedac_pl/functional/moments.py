"""The critic moment of a linear value function, and its loss."""

from typing import NamedTuple

import torch
from torch import Tensor


class Moments(NamedTuple):
    """The critic moment as a function of the coefficients: ``m(theta) = b - a theta``.

    ``a`` is ``[..., J, D]`` and ``b`` is ``[..., J]``, for ``J`` critic coordinates and ``D`` features.
    """

    a: Tensor
    b: Tensor

    def at(self, theta: Tensor) -> Tensor:
        """The ``[..., J]`` moment at ``[..., D]`` coefficients."""
        return self.b - (self.a @ theta.unsqueeze(-1)).squeeze(-1)


def adaptive_critic(features: Tensor, one_ahead: Tensor, two_ahead: Tensor, *, gamma: float) -> Tensor:
    """``z = [phi, gamma m_1, gamma^2 m_2]``, from features and their predicted means, each ``[n, D]``."""
    return torch.cat([features, gamma * one_ahead, gamma**2 * two_ahead], -1)


def critic_moment(critic: Tensor, residual: Tensor) -> Tensor:
    """``sum_i z_i r_i`` of ``[n, J]`` critic features and ``[..., n, K]`` residuals, as ``[..., J, K]``.

    It is a sum and not a mean, so that the parts of a sample can be added before the one division.
    """
    if residual.dim() > 2:
        return torch.stack([critic_moment(critic, part) for part in residual])
    # With few residuals, the product is several times faster this way round.
    return (residual.T @ critic).T.contiguous()


def moment_loss(moment: Tensor, theta: Tensor, ridge: Tensor | float) -> Tensor:
    """``|m|^2 + sum_d ridge_d theta_d^2`` over the last axis. ``moment`` is a mean over the whole sample."""
    return moment.square().sum(-1) + (ridge * theta.square()).sum(-1)


def weighted_gram(critic: Tensor, weight: Tensor) -> Tensor:
    """``sum_i weight_i z_i z_i'`` of ``[n, J]`` critic features."""
    return critic.T @ (critic * weight[:, None])


def whitener(gram: Tensor, jitter: float = 1e-8) -> Tensor:
    """A matrix ``W`` with ``W'W = (gram + eps I)^-1``, where ``eps`` is ``jitter`` times the mean of the diagonal."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    scale = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    scale = torch.where(scale > 0, scale, 1)
    root = torch.linalg.cholesky_ex(gram + jitter * scale * identity).L
    return torch.linalg.solve_triangular(root, identity, upper=False)
