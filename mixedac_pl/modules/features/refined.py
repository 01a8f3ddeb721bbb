"""The stored form of values that a model of the process has refined."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.table import Table
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable


class RefinedValues(nn.Module, Portable):
    """``theta`` times some feature maps, each with its constant, plus ``[m, J]`` entries for single states."""

    theta: Tensor

    def __init__(self, features: Sequence[nn.Module]) -> None:
        super().__init__()
        self.features, self.table = nn.ModuleList(features), Table()
        self.register_buffer("theta", placeholder())

    def smooth(self, state: Tensor) -> Tensor:
        """The ``[m, 1]`` values of states with their memory, before the table."""
        return torch.cat([with_intercept(features(state)) for features in self.features], 1) @ self.theta[:, None]

    def forward(self, state: Tensor) -> Tensor:
        """Those with the table."""
        return self.smooth(state) + self.table(state)
