"""How well estimated values order a set of policies. The last dimension runs over policies."""

import torch
from torch import Tensor


def rank_correlation(estimated: Tensor, true: Tensor) -> Tensor:
    """Spearman's correlation, with tied values sharing their mean rank. It is 0 where one side is all ties.

    >>> rank_correlation(torch.tensor([1.0, 3.0, 2.0]), torch.tensor([10.0, 20.0, 30.0])).item()
    0.5
    """
    _check(estimated, true)
    first, second = _centered_ranks(estimated), _centered_ranks(true)
    scale = (first.square().sum(-1) * second.square().sum(-1)).sqrt()
    return (first * second).sum(-1) / scale.clamp(min=1)


def regret_at_k(estimated: Tensor, true: Tensor, k: int = 1) -> Tensor:
    """The true value lost by keeping only the ``k`` policies that look best. Tied estimates fall the worst way.

    >>> regret_at_k(torch.tensor([1.0, 3.0, 2.0]), torch.tensor([10.0, 20.0, 30.0])).item()
    10.0
    """
    _check(estimated, true)
    if k < 1:
        raise ValueError(f"k must be at least 1, not {k}.")
    true, worst_first = true.double().sort(-1)
    kept = estimated.gather(-1, worst_first).argsort(dim=-1, descending=True, stable=True)[..., :k]
    return true[..., -1] - true.gather(-1, kept).amax(-1)


def _centered_ranks(values: Tensor) -> Tensor:
    # The number of values below, less the number above: twice the mean rank, centered.
    own, other = values.unsqueeze(-1), values.unsqueeze(-2)
    return ((own > other).sum(-1) - (own < other).sum(-1)).to(torch.float64)


def _check(estimated: Tensor, true: Tensor) -> None:
    if estimated.shape != true.shape or estimated.ndim == 0 or estimated.shape[-1] == 0:
        raise ValueError(f"Need one estimate for each true value, not {list(estimated.shape)} for {list(true.shape)}.")
    if estimated.isnan().any() or true.isnan().any():
        raise ValueError("Values that are NaN cannot be ranked.")
