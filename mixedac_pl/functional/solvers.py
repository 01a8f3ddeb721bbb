"""The exact minimizer of the critic-moment loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.functional.moments import Moments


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


def ridge_path(a: Tensor, b: Tensor, ridges: Tensor) -> Tensor:
    """The ``[..., R, D, K]`` minimizers for ``[..., J, D]`` slopes, ``[..., J, K]`` offsets and ``[..., R, D]`` ridges.

    It is many times faster than ``ridge_inverse``, and suits whitened moments.
    """
    return _solve_steadied((a.mT @ a).unsqueeze(-3), (a.mT @ b).unsqueeze(-3), ridges)


class Preconditioned(NamedTuple):
    """A moment loss in coordinates ``u`` with ``theta = origin + axes u``, less its least value.

    Attributes:
        moments: Give the loss ``|u - u*|^2``, with no further ridge. ``u*`` has length 1 at most.
        origin: ``[..., D]``, the best constant value.
        axes: ``[..., D, D]``.
    """

    moments: Moments
    origin: Tensor
    axes: Tensor

    def theta(self, coordinates: Tensor) -> Tensor:
        """The ``[..., D]`` coefficients at some coordinates."""
        return self.origin + (self.axes @ coordinates[..., None])[..., 0]


def preconditioned(moments: Moments, ridge: Tensor) -> Preconditioned:
    """Whiten a loss by its Hessian, so that gradient steps take equally long for any units, offset and discount.

    Args:
        moments: ``[..., J, D]`` and ``[..., J]``, of features that end in a constant.
        ridge: ``[..., D]``, which is 0 for that constant.
    """
    a, b = moments
    hessian, constant = a.mT @ a, a[..., -1]
    level = (constant * b).sum(-1, keepdim=True) / constant.square().sum(-1, keepdim=True).clamp(min=1e-300)
    origin = torch.nn.functional.pad(level, (a.shape[-1] - 1, 0))
    identity = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device).expand_as(hessian)
    whitening = torch.linalg.solve_triangular(_steadied_root(hessian, ridge), identity, upper=False)
    pull = whitening @ (a.mT @ moments.at(origin)[..., None])
    length = pull.norm(dim=-2, keepdim=True).clamp(min=1e-300)
    return Preconditioned(Moments(identity, (pull / length)[..., 0]), origin, whitening.mT * length)


def regress(gram: Tensor, cross: Tensor, ridge: Tensor | float) -> Tensor:
    """Ridge regression's ``[..., D, K]`` coefficients from its sums. The last feature is a constant, and goes free.

    >>> regress(torch.tensor([[2.0, 0.0], [0.0, 2.0]]), torch.tensor([[4.0], [4.0]]), ridge=2.0).flatten()
    tensor([1., 2.])
    """
    penalized = torch.nn.functional.pad(gram.new_ones(1, gram.shape[-1] - 1), (0, 1))
    return _solve_steadied(gram, cross, (ridge * penalized)[..., 0, :])


def _solve_steadied(hessian: Tensor, pull: Tensor, ridge: Tensor) -> Tensor:
    return torch.cholesky_solve(pull, _steadied_root(hessian, ridge))


def _steadied_root(hessian: Tensor, ridge: Tensor) -> Tensor:
    """Cholesky's factor, with each ridge raised to where rounding in the normal equations does no harm."""
    diagonal = hessian.diagonal(dim1=-2, dim2=-1)
    ridge = ridge + (1e-13 * diagonal.amax(-1, keepdim=True)).clamp(min=1e-200)
    steadied = hessian.expand(*ridge.shape, -1).clone()
    steadied.diagonal(dim1=-2, dim2=-1).add_(ridge)
    # Unlike cholesky, this does not wait for the device to report an error.
    return torch.linalg.cholesky_ex(steadied).L
