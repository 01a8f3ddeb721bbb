"""Importance ratios, and how concentrated they are."""

import torch
from torch import Tensor


def second_step(values: Tensor, is_last: Tensor) -> Tensor:
    """Move each step's ``[n, ...]`` values up to the step before it. An episode's last step gets 0."""
    return values.roll(-1, 0).masked_fill_(is_last.view(-1, *[1] * (values.dim() - 1)), 0)


def step_ratios(log_ratio: Tensor, is_last: Tensor) -> Tensor:
    """The one-step ratio ``rho_t`` and the two-step ratio ``rho_t rho_t+1``, as ``[2, n]``.

    ``log_ratio`` is the target's log-probability less the logger's. Where there is no second step, its ratio counts
    as 1, so that both rows keep an expectation of 1.

    >>> step_ratios(torch.tensor([2.0, 3.0]).log(), torch.tensor([False, True]))
    tensor([[2., 3.],
            [6., 3.]])
    """
    return torch.stack([log_ratio, log_ratio + second_step(log_ratio, is_last)]).exp()


def self_normalize(ratios: Tensor, mean: Tensor | None = None) -> Tensor:
    """Divide each row of ``[..., n]`` ratios by its mean.

    Pass the ``[...]`` mean of the whole sample when ``ratios`` is only a part of it. Rows of zeros stay zero.
    """
    mean = ratios.mean(-1) if mean is None else mean
    return ratios / torch.where(mean > 0, mean, 1).unsqueeze(-1)


def effective_sample_size(total: Tensor, squares: Tensor) -> Tensor:
    """Kish's effective sample size, from the sum of the weights and the sum of their squares."""
    return torch.where(squares > 0, total.square() / squares, 0)


def top_share(mass: Tensor, count: Tensor | None = None, *, fraction: float = 0.01) -> Tensor:
    """The share of all weight that the heaviest ``fraction`` of observations carry, their number rounded up.

    ``mass`` is ``[n]`` weights. With ``count``, entry ``i`` is the total of ``count[i]`` equal weights.
    """
    count = torch.ones_like(mass) if count is None else count
    weight, order = (mass / count.clamp(min=1)).sort(descending=True)
    count = count[order]
    wanted = torch.ceil(fraction * count.sum() - 1e-9)
    taken = (wanted - (count.cumsum(0) - count)).clamp(min=0).minimum(count)
    return torch.where(mass.sum() > 0, (weight * taken).sum() / mass.sum(), 0)
