"""Predicted chances beside observed frequencies, as ``[rows, 3]`` tables of predicted, observed and count."""

import torch
from torch import Tensor


def reliability(chance: Tensor, happened: Tensor, weight: Tensor) -> Tensor:
    """Group events of one shape by predicted chance, into ten bins of about equal weight. Ties share a bin.

    >>> reliability(torch.tensor([0.25, 0.25, 0.5]), torch.tensor([0, 1, 1]), torch.ones(3)).tolist()
    [[0.25, 0.5, 2.0], [0.5, 1.0, 1.0]]
    """
    chance, happened, weight = (part.flatten().double() for part in torch.broadcast_tensors(chance, happened, weight))
    # A chance and 1 less its complement are a tie. Apart, they would sort the steps by what happened.
    levels, level = chance.round(decimals=6).unique(return_inverse=True)
    mass = torch.zeros_like(levels).index_add(0, level, weight)
    place = ((mass.cumsum(0) - mass / 2) / mass.sum() * 10).nan_to_num().long().clamp(0, 9)[level]
    sums = chance.new_zeros(10, 3).index_add(0, place, torch.stack([chance * weight, happened * weight, weight], 1))
    sums = sums[sums[:, 2] >= 1]
    return torch.cat([sums[:, :2] / sums[:, 2:], sums[:, 2:]], 1)


def quantile_coverage(lower: Tensor, upper: Tensor, weight: Tensor) -> Tensor:
    """How often values fall below each predicted decile.

    ``lower`` and ``upper`` are the predicted chances of a smaller value and of one no larger. They differ where the
    value has mass of its own, which is then spread evenly between them.
    """
    lower, upper, weight = (part.flatten().double() for part in torch.broadcast_tensors(lower, upper, weight))
    levels = torch.arange(1, 10, device="cpu").to(lower) / 10
    below = torch.stack([((level - lower) / (upper - lower + 1e-300)).clamp(0, 1) @ weight for level in levels])
    table = torch.stack([levels, below / weight.sum(), weight.sum().expand(9)], 1)
    return table[table[:, 2] >= 1]


def inverse_weight_balance(action: Tensor, logprob: Tensor) -> Tensor:
    """A row for each action, where only the chance of the action taken is known.

    If every action is possible in every state, an action's frequency estimates the harmonic mean of the chances
    logged with it.
    """
    count, inverse = action.bincount().to(logprob), action.bincount((-logprob).exp())
    table = torch.stack([count / inverse, count / len(action), torch.full_like(count, len(action))], 1)[count > 0]
    return table[table[:, 0].argsort()]


def label_forecasts(chance: Tensor, action: Tensor, weight: Tensor) -> list[Tensor]:
    """The arguments of ``reliability`` for ``[A, n]`` chances. Of two actions, one says it all."""
    happened = action == torch.arange(len(chance), device=action.device)[:, None]
    first = 1 if len(chance) == 2 else 0
    return [chance[first:], happened[first:], weight.expand_as(chance)[first:]]
