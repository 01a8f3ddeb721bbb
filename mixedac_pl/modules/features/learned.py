"""Features that a network learns from the rewards. ``FeatureLearner`` trains them."""

import copy

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.networks import placeholder

__all__ = ["LearnedFeatures"]

# A row this many standard deviations out counts as no farther, so that it cannot take over the training.
_REACH = 10.0


class LearnedFeatures(FeatureMap):
    """The last hidden layer of a value network, or of several side by side. Inputs are standardized.

    Inside ``ActionFeatures`` it is a network of the state and the action.

    Args:
        network: Your own module from ``[n, d]`` to ``[n, D]``. None takes two layers of SiLU units.
        hidden: The width of those layers.
        steps: How many minibatches to train on.
        batch_size: Their size.
        lr: AdamW's highest learning rate.
        weight_decay: AdamW's weight decay.
        copies: How many networks to train as one batch. ``auto`` sets one for each fold.
        seed: Fixes the first weights and the minibatches.
    """

    center: Tensor
    scale: Tensor
    offset: Tensor
    factor: Tensor

    def __init__(
        self,
        network: nn.Module | None = None,
        hidden: int = 64,
        steps: int = 500,
        batch_size: int = 256,
        lr: float = 0.01,
        weight_decay: float = 0.03,
        copies: int = 1,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if min(hidden, steps, batch_size, copies) < 1 or not lr > 0:
            raise InputError(f"These must be positive: {hidden=}, {steps=}, {batch_size=}, {copies=} and {lr=}.")
        self.network, self.hidden, self.steps, self.batch_size = network, hidden, steps, batch_size
        self.lr, self.weight_decay, self.copies, self.seed = lr, weight_decay, copies, seed
        self.networks = nn.ModuleList(copy.deepcopy(network) for _ in range(copies) if network is not None)
        self.layers = nn.ParameterList(placeholder() for _ in range(4 * (network is None)))
        for name in ("center", "scale", "offset", "factor"):
            self.register_buffer(name, placeholder())

    @property
    def fitted(self) -> bool:
        """Whether it has its scales and first weights."""
        return self.center.numel() > 0

    @property
    def trained(self) -> bool:
        """Whether training has ended."""
        return self.factor.numel() > 0

    def fit(self, states: StateSummary) -> None:
        """Take the scales, and draw the first weights."""
        self.center, self.scale = states.mean, states.inverse_std
        generator, used = torch.Generator().manual_seed(self.seed), max(int(states.std.count_nonzero()), 1)
        shapes = (len(self.center), used), (1, used), (self.hidden, self.hidden), (1, self.hidden)
        for place, (rows, inputs) in enumerate(shapes[: len(self.layers)]):
            drawn = torch.empty(self.copies, rows, self.hidden).uniform_(-1, 1, generator=generator) / inputs**0.5
            self.layers[place] = nn.Parameter(drawn.to(self.center.device))

    def resized(self, copies: int, seed: int) -> "LearnedFeatures":
        """An unfitted map with the same settings, but for these."""
        settings = self.network, self.hidden, self.steps, self.batch_size, self.lr, self.weight_decay
        return LearnedFeatures(*settings, copies, seed)

    def standardized(self, inputs: Tensor) -> Tensor:
        """What the networks see of ``[n, d]`` inputs."""
        return ((inputs - self.center) * self.scale).clamp_(-_REACH, _REACH)

    def units(self, standardized: Tensor, copies: slice = slice(None)) -> Tensor:
        """The ``[copies, n, D]`` outputs."""
        if self.networks:
            return torch.stack([network(standardized) for network in self.networks[copies]])
        first, shift, second, bias = (layer[copies] for layer in self.layers)
        hidden = nn.functional.silu(torch.baddbmm(shift, standardized.expand(len(first), -1, -1), first))
        return nn.functional.silu(torch.baddbmm(bias, hidden, second))

    def freeze(self, standardized: Tensor) -> None:
        """End the training. Each copy's features get a mean of 0 and a total variance of 1 on these inputs."""
        self.double().requires_grad_(False).eval()
        variance, self.offset = torch.var_mean(self.units(standardized.double()), 1, correction=0, keepdim=True)
        total = variance.sum(2, keepdim=True)
        self.factor = torch.where(total > 1e-24, total.rsqrt(), 1)

    def forward(self, inputs: Tensor, copies: slice = slice(None)) -> Tensor:
        """Map ``[n, d]`` inputs to the features of some copies, by default all."""
        if not self.trained:
            raise InputError("LearnedFeatures have not been trained. Use MixedAC, or fit a FeatureLearner first.")
        units = self.units(self.standardized(inputs), copies) - self.offset[copies]
        return units.mul_(self.factor[copies] / len(units) ** 0.5).transpose(0, 1).flatten(1)


class OneCopy(nn.Module):
    """The features of one of the networks."""

    def __init__(self, features: LearnedFeatures, place: int) -> None:
        super().__init__()
        self.features, self.place = features, place

    def forward(self, inputs: Tensor) -> Tensor:
        return self.features(inputs, slice(self.place, self.place + 1))
