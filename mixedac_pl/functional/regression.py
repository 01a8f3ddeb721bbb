"""Cross-validated ridge regressions, from the sums of ``F`` folds."""

import torch
from torch import Tensor

from mixedac_pl.functional.solvers import regress

# In rows, for features with a total variance of about 1.
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4)
_DEPARTURE_RIDGES = (1e-3, 0.1, 1.0, 10.0, 100.0, 1e4)


def sums_by_cell(left: Tensor, right: Tensor, cell: Tensor, cells: int) -> Tensor:
    """The ``[cells, L, R]`` sums of the outer products of ``[n, L]`` and ``[n, R]`` rows, by their ``[n]`` cell."""
    parts = cell.argsort(stable=True).split(cell.bincount(minlength=cells).tolist())
    return torch.stack([left[rows].T @ right[rows] for rows in parts])


def cross_validated_ridge(gram: Tensor, cross: Tensor) -> Tensor:
    """Fit without each fold, at the ridge with the least held-out squared error. The last feature is a constant.

    Args:
        gram: ``[F, D, D]``, each fold's own sum.
        cross: ``[F, D, 1]`` likewise, or ``[F, D, F]`` where each fit has an outcome of its own.

    Returns:
        The ``[F, D]`` coefficients.
    """
    held, seen = _held_and_seen(torch.cat([gram, cross.expand(-1, -1, len(cross))], -1))
    thetas = _path(seen)
    return thetas[_excess(thetas, held).argmin(), ..., 0]


def pooled_ridge(
    basis: Tensor, outcome: Tensor, weight: Tensor, fold: Tensor, block: Tensor, blocks: int, own: int
) -> Tensor:
    """Fit ``basis . (shared + departure[block])`` without each fold, with a cross-validated ridge on either part.

    The departures are eliminated by their Schur complement, so the time is linear in the number of blocks.

    Args:
        basis: ``[n, D]``. The last feature is a constant.
        outcome: ``[n, F]``, that of the fit without each fold.
        weight: ``[n]``.
        fold: ``[n]``.
        block: ``[n]``.
        blocks: Their number, ``A``.
        own: Only so many of the last features depart.

    Returns:
        The ``[F, A, D]`` coefficients.
    """
    width, folds = basis.shape[1], outcome.shape[1]
    weighted, columns = basis * weight[:, None], torch.cat([basis, outcome], 1)
    held, seen = _held_and_seen(sums_by_cell(weighted, columns, fold, folds))
    by_block = sums_by_cell(weighted[:, -own:], columns, fold * blocks + block, folds * blocks)
    held_own, seen_own = _held_and_seen(by_block.unflatten(0, (folds, blocks)))
    square, identity, tried = slice(width - own, width), torch.eye(own, dtype=basis.dtype, device=basis.device), []
    for ridge in _DEPARTURE_RIDGES[-1 if blocks == 1 else 0 :]:
        solved = torch.linalg.solve_ex(seen_own[..., square] + ridge * identity, seen_own).result
        shared = _path(seen - seen_own[..., :-1].flatten(1, 2).mT @ solved.flatten(1, 2))
        # From here on, the path's ridges run along the last axis.
        along = shared[..., 0].permute(1, 2, 0)[:, None]
        departure, left = (sums[..., -1:] - sums[..., :-1] @ along for sums in (solved, held_own))
        errors = _excess(shared, held) + (departure * (held_own[..., square] @ departure - 2 * left)).sum((0, 1, 2))
        best = int(errors.nan_to_num(torch.inf).argmin())
        theta = along[..., best] + torch.nn.functional.pad(departure[..., best], (width - own, 0))
        tried.append((float(errors[best]), theta))
    return min(tried, key=lambda pair: pair[0])[1]


def _held_and_seen(sums: Tensor) -> list[Tensor]:
    """From ``[F, ..., D + F]`` sums, each fold's own and the others', as ``[F, ..., D + 1]`` with its outcome last."""
    width = sums.shape[-1] - len(sums)
    each = (part.tensor_split([width], -1) for part in (sums, sums.sum(0) - sums))
    return [torch.cat([gram, cross.diagonal(0, 0, -1).movedim(-1, 0)[..., None]], -1) for gram, cross in each]


def _path(sums: Tensor) -> Tensor:
    return torch.stack([regress(sums[..., :-1], sums[..., -1:], ridge) for ridge in _RIDGES])


def _excess(thetas: Tensor, sums: Tensor) -> Tensor:
    """The ``[R]`` squared errors of ``[R, F, D, 1]`` coefficients, less that of 0. A solve that failed loses."""
    return (thetas * (sums[..., :-1] @ thetas - 2 * sums[..., -1:])).sum((1, 2, 3)).nan_to_num(torch.inf)
