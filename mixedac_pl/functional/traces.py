"""Discounted running sums along episodes that are laid end to end."""

from itertools import pairwise

import torch
from torch import Tensor

_BLOCK = 16


def carry_forward(values: Tensor, carry: Tensor) -> Tensor:
    """``y_t = values_t + carry_t y_t-1`` for ``[n, ...]`` values. A 0 in the ``[n]`` carry begins an episode.

    >>> carry_forward(torch.ones(4), torch.tensor([0.0, 0.5, 0.5, 0.0]))
    tensor([1.0000, 1.5000, 1.7500, 1.0000])
    """
    return _scan(values, carry, backward=False)


def carry_back(values: Tensor, carry: Tensor) -> Tensor:
    """``y_t = values_t + carry_t y_t+1`` for ``[n, ...]`` values. A 0 in the ``[n]`` carry ends an episode.

    >>> carry_back(torch.ones(4), torch.tensor([0.5, 0.5, 0.0, 0.0]))
    tensor([1.7500, 1.5000, 1.0000, 1.0000])
    """
    return _scan(values, carry, backward=True)


def _scan(values: Tensor, carry: Tensor, *, backward: bool) -> Tensor:
    """Scan all blocks of rows at once, and then their ends, so that the time does not depend on episode lengths."""
    rows, blocks = len(values), -(-len(values) // _BLOCK)
    if not values.numel():
        return values.clone()
    padding = (0, 0, 0, blocks * _BLOCK - rows)
    total = torch.nn.functional.pad(values.reshape(rows, -1), padding).reshape(blocks, _BLOCK, -1)
    reach = torch.nn.functional.pad(carry[:, None], padding).reshape(blocks, _BLOCK, 1)
    order = range(_BLOCK)[::-1] if backward else range(_BLOCK)
    totals, reaches = total.unbind(1), reach.unbind(1)
    for source, step in pairwise(order):
        totals[step].addcmul_(totals[source], reaches[step])
        reaches[step].mul_(reaches[source])
    if blocks > 1:
        ends = _scan(totals[order[-1]], reaches[order[-1]][:, 0], backward=backward)[:, None]
        givers, takers = (slice(1, None), slice(-1)) if backward else (slice(-1), slice(1, None))
        total[takers].addcmul_(reach[takers], ends[givers])
    return total.flatten(0, 1)[:rows].reshape(values.shape)
