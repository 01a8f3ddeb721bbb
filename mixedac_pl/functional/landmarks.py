"""Kernel features from a few landmark states (Nystrom's method), and the metric that they are measured in."""

import torch
from torch import Tensor


def squared_distances(points: Tensor, others: Tensor, factor: float = 1.0) -> Tensor:
    """``factor`` times the ``[n, m]`` squared distances between ``[n, d]`` and ``[m, d]`` points of about unit size.

    It is one product, with no pass over the result. Rounding may leave a distance of 0 on either side of it.
    """
    mine, theirs = (torch.linalg.vecdot(rows, rows)[:, None] for rows in (points, others))
    left = torch.cat([points, mine, torch.ones_like(mine)], 1)
    return left @ (factor * torch.cat([-2 * others, torch.ones_like(theirs), theirs], 1)).T


def distinct_rows(points: Tensor) -> Tensor:
    """The index of each distinct row's first appearance, in order.

    >>> distinct_rows(torch.tensor([[5.0], [1.0], [5.0], [0.0]]))
    tensor([0, 1, 3])
    """
    distinct, kind = points.unique(dim=0, return_inverse=True)
    place = torch.arange(len(points), device=points.device)
    return place.new_full((len(distinct),), len(points)).scatter_reduce(0, kind, place, "amin").sort().values


def inverse_root(gram: Tensor, tolerance: float = 1e-11) -> Tensor:
    """An ``[m, r]`` matrix ``T`` with ``T T' = gram^+``, without the directions that rounding would swamp.

    With ``gram`` the kernel among landmarks, the features ``k(s, landmarks) T`` reproduce that kernel.
    """
    size, direction = torch.linalg.eigh(gram)
    kept = size > tolerance * size[-1]
    return direction[:, kept] / size[kept].sqrt()


def gradient_metric(gradients: Tensor, rank: int) -> Tensor:
    """A ``[d, r]`` projection that stretches the directions in which a function with ``[n, d]`` gradients changes.

    Its square is the root of the gradients' mean outer product. The root keeps directions that a first fit underrated.
    """
    _, size, direction = torch.linalg.svd(gradients, full_matrices=False)
    size = torch.where(size[0] > 0, size / size[0], 1)
    return (direction.T * size.sqrt())[:, :rank]


def column_relevance(gradients: Tensor) -> Tensor:
    """``[d]`` factors, the largest 1, that all but remove the columns in which ``[n, d]`` gradients are small."""
    size = gradients.square().sum(0)
    return torch.where(size.max() > 0, size / size.max(), 1)


def inverse_spread(points: Tensor) -> Tensor:
    """The factor that gives ``[n, d]`` points a total variance of 1, or 1 if they are all the same."""
    spread = (points - points[0]).var(0, correction=0).sum().sqrt()
    return torch.where(spread > 1e-12, 1 / spread, 1)
