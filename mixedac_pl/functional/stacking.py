"""Weights for a mixture of value functions, from their held-out values and Bellman residuals.

The squared residual would favor flat functions, because its variance shrinks with their slope. So the residual is only
ever multiplied by a value, which is known before the step and leaves no such bias. With ``V_j`` a candidate's value and
``D_k`` another's residual, all that is needed is ``cross[j, k] = sum w V_j D_k`` and ``gram[j, k] = sum w V_j V_k``.
"""

import torch
from torch import Tensor


def stable_mixture(cross: Tensor, gram: Tensor, floor: float, steps: int = 30) -> Tensor:
    """The ``[R, J]`` weights whose mixture's residual points toward no candidate, for ``[R, J, J]`` cross sums.

    This is the fixed point of the Bellman operator projected on the candidates' convex hull. Each step moves toward one
    candidate until the residual is orthogonal to that direction.

    Args:
        cross: ``R`` versions of the sums, each solved on its own.
        gram: ``[J, J]``.
        floor: The least that a residual is taken to fall for each unit that values rise, about ``1 - gamma``.
        steps: How many moves to make.

    >>> values, target = torch.tensor([[0.0, 4.0]]), 1.0
    >>> stable_mixture((values.T @ (target - values))[None], values.T @ values, floor=0.1)
    tensor([[0.7500, 0.2500]])
    """
    weights = torch.zeros_like(cross[:, 0])
    weights[:, gram.diagonal().argmin()] = 1
    for _ in range(steps):
        pull, stiffness = _toward_each(weights, cross, gram, floor)
        move = torch.where(stiffness > 0, pull / stiffness, 0).clamp(0, 1)
        best = (move * (pull - move * stiffness / 2)).argmax(1, keepdim=True)
        move = move.gather(1, best)
        weights = (weights * (1 - move)).scatter_add(1, best, move)
    return weights


def excess_error(weights: Tensor, cross: Tensor, gram: Tensor, floor: float) -> Tensor:
    """How much worse than the ``[R, J]`` mixtures each candidate is, as ``[R, J]``.

    For an error ``e`` in the values, this estimates half of ``sum w e (e - gamma P e)``, with ``P`` the transition over
    the residual's horizon.
    """
    pull, stiffness = _toward_each(weights, cross, gram, floor)
    return stiffness / 2 - pull


def jackknife_covariance(values: Tensor) -> Tensor:
    """The ``[J, J]`` sampling covariance of candidates, averaged over ``m`` states, from ``[folds, m, J]`` values."""
    folds, states, _ = values.shape
    deviation = (values - values.mean(0)).flatten(0, 1)
    return deviation.T @ deviation * (folds - 1) / (folds * states)


def _toward_each(weights: Tensor, cross: Tensor, gram: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """How hard a mixture's residual pulls toward each candidate, and how much that pull falls on the way there."""
    pull = (weights[:, None] @ cross.mT)[:, 0]
    pull = pull - (weights * pull).sum(1, keepdim=True)
    stiffness = pull - cross.diagonal(dim1=1, dim2=2) + (weights[:, None] @ cross)[:, 0]
    overlap = weights @ gram
    distance = gram.diagonal() - 2 * overlap + (weights * overlap).sum(1, keepdim=True)
    # Off policy, noise can make a wild candidate look better the wilder it is.
    return pull, stiffness.maximum(floor * distance.clamp(min=0))
