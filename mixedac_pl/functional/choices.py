"""A policy's actions in each state, as a few weighted choices however many actions there are."""

from typing import NamedTuple

import torch
from torch import Tensor

__all__: list[str] = []

_MOST = 8


class Choices(NamedTuple):
    """``[n, M]`` labels' indices or ``[n, M, k]`` vectors, and ``[n, M]`` weights that sum to 1, or to 0 if unknown."""

    action: Tensor
    weight: Tensor

    @classmethod
    def of_draws(cls, draws: Tensor) -> "Choices":
        """From ``[n, M, k]`` equally likely actions, NaN where unknown."""
        known = ~draws.isnan().flatten(1).any(1, keepdim=True)
        return cls(draws.nan_to_num(), known.to(draws).expand(draws.shape[:2]) / draws.shape[1])

    @classmethod
    def of_probabilities(cls, probs: Tensor, luck: Tensor) -> "Choices":
        """From ``[n, A]`` probabilities, NaN where unknown.

        A row with more than eight possible actions is sampled at evenly spaced quantiles, offset by its ``luck`` in
        [0, 1). Means over the choices are then unbiased.

        >>> Choices.of_probabilities(torch.tensor([[0.25, 0.75]]), torch.zeros(1))
        Choices(action=tensor([[1, 0]]), weight=tensor([[0.7500, 0.2500]]))
        """
        probs = probs.nan_to_num(0)
        weight, action = probs.topk(min(probs.shape[1], _MOST), 1)
        if probs.shape[1] <= _MOST:
            return cls(action, weight)
        spread = (probs.count_nonzero(1) > _MOST)[:, None]
        quantiles = (luck[:, None] + torch.arange(_MOST).to(luck)) / _MOST
        drawn = torch.searchsorted(probs.cumsum(1), quantiles, right=True).clamp(max=probs.shape[1] - 1)
        return cls(torch.where(spread, drawn, action), torch.where(spread, 1 / _MOST, weight))

    def take(self, rows: Tensor) -> "Choices":
        """Keep some states."""
        return Choices(self.action[rows], self.weight[rows])


def scrambled(group: Tensor, time: Tensor) -> Tensor:
    """A number in [0, 1) that looks random, and is the same for a step in any chunk and on any rank."""
    key = (group << 32) + time + 1
    for factor in (0x2545F4914F6CDD1D, 0x369DEA0F31A53F85, 0x1C69B3F74AC4AE35):
        key = (key ^ (key >> 29)) * factor
    return ((key >> 11) & (2**52 - 1)).double() / 2**52
