"""Small networks, one for each fold, held in batched tensors and trained as one."""

import math

import torch
from torch import Tensor, nn

from mixedac_pl.modules.behavior.inputs import EncodedSteps
from mixedac_pl.modules.behavior.linear import ALL, LinearModels


class FoldNetworks(nn.Module):
    """Two hidden layers whose outputs change those of a linear model.

    Each state column has a gain of its own, so that weight decay can switch off the columns that do not matter.
    """

    pace: Tensor
    whitener: Tensor

    def __init__(self) -> None:
        super().__init__()
        empty = (nn.Parameter(torch.zeros(0, device="cpu")) for _ in range(6))
        self.gain, self.first, self.second, self.last, self.offset, self.bias = empty
        self.register_buffer("pace", torch.zeros(0, device="cpu"))
        self.register_buffer("whitener", torch.zeros(0, device="cpu"))

    def initialize(
        self, linear: LinearModels, prior: slice, steps: EncodedSteps, basis: Tensor, width: int, seed: int
    ) -> None:
        """Begin with the same change in every state, and with high gains where the linear model has slopes."""
        generator, features, folds = torch.Generator().manual_seed(seed), steps.features, len(linear.weight)
        start, pace = linear.first_change(steps, prior)
        self.pace = torch.cat([torch.tensor([0.2], device="cpu"), pace])[:, None].to(features)
        # Whitened in part: a small difference between columns, such as a hand's distance to its goal, often decides.
        spread, basis = (features.square().mean(1) + 0.05).sqrt(), basis.to(features)
        turn = torch.block_diag(basis.new_ones(1, 1), basis)
        self.whitener = turn / spread
        effect = ((linear.slopes()[:, 0] * spread) @ turn.T)[..., 1:].square().sum(1, True) + 20 * linear.error**2
        gain = torch.cat([effect.new_ones(folds, 1, 1), (0.1 + 0.9 * effect / effect.mean(-1, True)).sqrt()], -1)
        first = (
            torch.randn(folds, width, len(turn), dtype=torch.float32, generator=generator, device="cpu")
            * 0.5
            / math.sqrt(len(turn))
        )
        second = torch.randn(folds, width, width, dtype=torch.float32, generator=generator, device="cpu") / math.sqrt(
            width
        )
        bias = torch.cat([torch.zeros(1, device="cpu"), start])[:, None].repeat(folds, 1, 1)
        values = (
            gain,
            first,
            second,
            torch.zeros(folds, len(self.pace), width, device="cpu"),
            torch.zeros(folds, width, 1, device="cpu"),
            bias,
        )
        for parameter, value in zip(self.parameters(), values, strict=True):
            parameter.data, parameter.grad = value.to(features), None

    def forward(self, steps: EncodedSteps, fold: slice = ALL) -> Tensor:
        """The changes, for a ``Pick``."""
        first = (self.first[fold] * self.gain[fold]) @ self.whitener
        hidden = (first.flatten(0, 1) @ steps.features).unflatten(0, (len(first), -1)).relu()
        hidden = torch.baddbmm(self.offset[fold], self.second[fold], hidden).relu()
        return torch.baddbmm(self.bias[fold], self.pace * self.last[fold], hidden)[:, None]
