"""A policy's actions in each state, as a few weighted choices however many actions there are."""

from typing import NamedTuple

import torch
from torch import Tensor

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

        A row with more than eight possible actions is sampled at evenly spaced quantiles, offset by its ``luck``.

        >>> Choices.of_probabilities(torch.tensor([[0.25, 0.75]]), torch.zeros(1))
        Choices(action=tensor([[0, 1]]), weight=tensor([[0.2500, 0.7500]]))
        """
        probs = probs.nan_to_num(0)
        return cls(torch.arange(probs.shape[1], device=probs.device).expand_as(probs), probs).thinned(_MOST, luck)

    def thinned(self, most: int, luck: Tensor) -> "Choices":
        """At most so many choices in each state, with the same mean over ``[n]`` ``luck`` that is uniform in [0, 1)."""
        if self.weight.shape[1] <= most:
            return self
        weight, place = self.weight.topk(most, 1)
        spread = (self.weight.count_nonzero(1) > most)[:, None]
        quantiles = (luck[:, None] + torch.arange(most, device="cpu").to(luck)) / most
        drawn = torch.searchsorted(self.weight.cumsum(1), quantiles, right=True).clamp(max=self.weight.shape[1] - 1)
        rows = torch.arange(len(luck), device=luck.device)[:, None]
        return Choices(self.action[rows, torch.where(spread, drawn, place)], torch.where(spread, 1 / most, weight))

    def take(self, rows: Tensor) -> "Choices":
        """Keep some states."""
        return Choices(self.action[rows], self.weight[rows])


def scrambled(group: Tensor, time: Tensor, salt: int = 0) -> Tensor:
    """A number in [0, 1) that looks random, and is the same for a step in any chunk and on any rank."""
    key = (group << 32) + time + 1 + (salt << 58)
    for factor in (0x2545F4914F6CDD1D, 0x369DEA0F31A53F85, 0x1C69B3F74AC4AE35):
        key = (key ^ (key >> 29)) * factor
    return ((key >> 11) & (2**52 - 1)).double() / 2**52
