"""Feature maps: the fixed functions of the state in which the value is linear."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.functional.kernels import fourier_features, median_distance
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

if TYPE_CHECKING:
    from mixedac_pl.datamodules.base import EpisodesDataModule


class FeatureMap(nn.Module, Portable):
    """A map from ``[n, d]`` states to ``[n, D]`` features that takes its scales from the data.

    A map that needs nothing from the data can be any ``nn.Module``.
    """

    @property
    def fitted(self) -> bool:
        """Whether ``fit`` has run."""
        raise NotImplementedError

    def fit(self, states: StateSummary) -> None:
        """Fix the map."""
        raise NotImplementedError

    def fit_to(self, data: "EpisodesDataModule", groups: Tensor) -> None:
        """Fix the map from some episodes. By default it needs only their states."""
        self.fit(data.summarize_states(groups))


def fit_features(features: nn.Module, data: "EpisodesDataModule") -> int:
    """Freeze a map, fitting it first to the states outside the validation split if need be. Return its width."""
    features.to(data.ranks.device, torch.float64).requires_grad_(False).eval()
    if isinstance(features, FeatureMap) and not features.fitted:
        features.fit_to(data, data.training_groups)
    return features(torch.zeros(1, data.layout.state.shape[1], dtype=torch.float64, device=data.ranks.device)).shape[1]


class RandomFeatures(FeatureMap):
    """The paper's map: random Fourier features of an RBF kernel, beside a fixed random tanh layer times ``eta``.

    Args:
        fourier: The number of Fourier features.
        tanh: The number of tanh units.
        eta: Their scale.
        standardize: Whether to center and scale the state's columns first.
        bandwidth: The kernel's bandwidth, in units of the median distance between states.
        seed: Fixes the random weights.
        tanh_bias: Whether the tanh units have random biases.

    >>> states = torch.eye(3, dtype=torch.float64)
    >>> features = RandomFeatures(fourier=8, tanh=2)
    >>> features.fit(StateSummary(states.mean(0), states.std(0), states))
    >>> features(states).shape
    torch.Size([3, 10])
    """

    center: Tensor
    frequency: Tensor
    phase: Tensor
    weight: Tensor
    bias: Tensor

    def __init__(
        self,
        fourier: int = 128,
        tanh: int = 16,
        eta: float = 1.0,
        standardize: bool = True,
        bandwidth: float = 1.0,
        seed: int = 0,
        tanh_bias: bool = True,
    ) -> None:
        super().__init__()
        if min(fourier, tanh) < 0 or not fourier + tanh or not bandwidth > 0:
            raise InputError(f"A map needs features and a positive bandwidth. Got {fourier=}, {tanh=}, {bandwidth=}.")
        self.fourier, self.tanh, self.eta = fourier, tanh, eta
        self.standardize, self.bandwidth, self.seed, self.tanh_bias = standardize, bandwidth, seed, tanh_bias
        for name in ("center", "frequency", "phase", "weight", "bias"):
            self.register_buffer(name, placeholder())

    @property
    def fitted(self) -> bool:
        """Whether ``fit`` has run."""
        return self.center.numel() > 0

    def fit(self, states: StateSummary) -> None:
        """Draw the weights, and fold the column scales and the bandwidth into them."""
        width = len(states.mean)
        self.center = states.mean if self.standardize else torch.zeros_like(states.mean)
        scale = states.inverse_std if self.standardize else torch.ones_like(states.mean)
        bandwidth = self.bandwidth * median_distance((states.sample - self.center) * scale)
        normal, uniform = _draw(width, self.fourier, 2 * self.seed, scale.device)
        self.frequency, self.phase = scale[:, None] * normal / bandwidth, 2 * math.pi * uniform
        normal, uniform = _draw(width, self.tanh, 2 * self.seed + 1, scale.device)
        self.weight, self.bias = scale[:, None] * normal / width**0.5, (2 * uniform - 1) * self.tanh_bias

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to ``[n, fourier + tanh]`` features."""
        state = state - self.center
        layer = torch.addmm(self.bias, state, self.weight).tanh_().mul_(self.eta)
        return torch.cat([fourier_features(state, self.frequency, self.phase), layer], 1)


def _draw(inputs: int, outputs: int, seed: int, device: torch.device) -> tuple[Tensor, Tensor]:
    # On the CPU, so that every device gets the same numbers.
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(inputs, outputs, dtype=torch.float64, generator=generator, device="cpu")
    return normal.to(device), torch.rand(outputs, dtype=torch.float64, generator=generator, device="cpu").to(device)
