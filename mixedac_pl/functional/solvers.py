"""The exact minimizer of the critic-moment loss."""

import torch
from torch import Tensor

from mixedac_pl.functional.moments import Moments

__all__ = ["ridge_inverse", "solve_exact"]


def ridge_inverse(a: Tensor, ridge: Tensor | float) -> Tensor:
    """The ``[..., D, J]`` matrix that takes ``b`` to the minimizer of ``|b - a theta|^2 + sum_d ridge_d theta_d^2``.

    ``ridge`` broadcasts to ``[..., D]``. Where zeros in it leave several minimizers, this gives the shortest.
    """
    rows, size = a.shape[-2:]
    root = torch.diag_embed(torch.as_tensor(ridge, dtype=a.dtype, device=a.device).sqrt() * a.new_ones(size))
    batch = torch.broadcast_shapes(a.shape[:-2], root.shape[:-2])
    # Stacking keeps the condition number of a; the normal equations would square it.
    stacked = torch.cat([a.expand(*batch, -1, -1), root.expand(*batch, -1, -1)], -2)
    return torch.linalg.pinv(stacked)[..., :rows]


def solve_exact(moments: Moments, ridge: Tensor | float) -> Tensor:
    """The ``[..., D]`` coefficients that minimize ``moment_loss``.

    >>> solve_exact(Moments(a=torch.tensor([[2.0]]), b=torch.tensor([5.0])), ridge=1.0)
    tensor([2.0000])
    """
    return (ridge_inverse(moments.a, ridge) @ moments.b.unsqueeze(-1)).squeeze(-1)
