"""State columns with long tails, such as money, in a form that a few large values do not flatten."""

import torch
from torch import Tensor, nn

from mixedac_pl.modules.features.levels import MOST_LEVELS
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

_QUANTILES = 512


class TamedColumns(nn.Module, Portable):
    """Winsorizes each long-tailed column, and appends its normal score. For a lognormal, that is its logarithm.

    Args:
        features: A map to apply to the result.

    Attributes:
        columns: ``[L]``, the places of those columns.
        quantiles: ``[L, Q]``, evenly spaced.
    """

    columns: Tensor
    quantiles: Tensor

    def __init__(self, features: nn.Module | None = None) -> None:
        super().__init__()
        self.features = features
        self.register_buffer("columns", torch.zeros(0, dtype=torch.long, device="cpu"))
        self.register_buffer("quantiles", placeholder())

    def fit(self, state: Tensor, kurtosis: float) -> "TamedColumns":
        """Find the columns of ``[n, d]`` states that are measures, and have more than this kurtosis."""
        centered = state - state.mean(0)
        squares = (centered / centered.abs().amax(0)).square()
        suspects = (squares.square().mean(0) > kurtosis * squares.mean(0).square()).nonzero()[:, 0]
        ordered = state[:, suspects].T.sort().values
        is_measure = ordered.diff().count_nonzero(1) >= MOST_LEVELS
        places = (2 * torch.arange(_QUANTILES, device=state.device) + 1) * len(state) // (2 * _QUANTILES)
        self.columns, self.quantiles = suspects[is_measure], ordered[is_measure][:, places].contiguous()
        return self

    def then(self, features: nn.Module) -> "TamedColumns":
        """The same columns, as the inputs of a map."""
        other = TamedColumns(features)
        other.columns, other.quantiles = self.columns, self.quantiles
        return other

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to ``[n, d + L]`` columns, or to the features of those."""
        if len(self.columns):
            own, quantiles = state[:, self.columns].T.contiguous(), self.quantiles
            ranks = torch.searchsorted(quantiles, own) + torch.searchsorted(quantiles, own, right=True)
            scores = torch.special.ndtri((ranks + 1).to(state) / (2 * quantiles.shape[1] + 2))
            clipped = own.clamp(quantiles[:, :1], quantiles[:, -1:])
            state = torch.cat([state.index_copy(1, self.columns, clipped.T), scores.T], 1)
        return state if self.features is None else self.features(state)
