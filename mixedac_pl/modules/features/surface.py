"""Exact relations among state columns, which a simulated state must keep."""

import torch
from torch import Tensor, nn

from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

# A relation is exact if it holds to this share of the columns' spread, which allows for a file's rounding.
_EXACT = 1e-3
_MOST_COLUMNS, _ROWS_EACH = 32, 10


class Surface(nn.Module, Portable):
    """The equations of degree 1 or 2 that all logged states meet, as a sine and its cosine or shares of a whole do.

    A model's small errors would carry its states off that surface, where it has learned nothing.

    >>> angle = torch.linspace(0, 6, 100, dtype=torch.float64)
    >>> circle = Surface().fit(torch.stack([angle.cos(), angle.sin()], 1))
    >>> round(float(circle(torch.tensor([[0.63, 0.84]], dtype=torch.float64)).norm()), 2)
    1.0
    """

    center: Tensor
    scale: Tensor
    forms: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("center", "scale", "forms"):
            self.register_buffer(name, placeholder())

    def fit(self, state: Tensor) -> "Surface":
        """Find the symmetric ``forms`` that vanish on ``[n, d]`` states, standardized and with a constant."""
        width = state.shape[1] + 1
        first, second = torch.triu_indices(width, width, device=state.device)
        if not 1 < state.shape[1] <= _MOST_COLUMNS or len(state) < _ROWS_EACH * len(first):
            return self
        self.scale, self.center = torch.std_mean(state, 0)
        points = with_intercept((state - self.center) / self.scale)
        products = points[:, first] * points[:, second]
        size, direction = torch.linalg.eigh(products.T @ products / len(state))
        exact = direction[:, size < _EXACT**2].T
        forms = exact.new_zeros(len(exact), width, width)
        forms[:, first, second] = exact
        self.forms = (forms + forms.mT) / 2
        return self

    def forward(self, state: Tensor) -> Tensor:
        """Move ``[..., d]`` states toward the surface, by a step of Newton's along the steepest way."""
        if not len(self.forms):
            return state
        points = with_intercept((state - self.center) / self.scale)
        slopes = torch.einsum("kij,...j->...ki", self.forms, points)
        gaps = (slopes * points[..., None, :]).sum(-1, keepdim=True)
        way = 2 * (gaps * slopes[..., :-1]).sum(-2)
        return state - self.scale * way * gaps.square().sum(-2) / way.square().sum(-1, keepdim=True).clamp(min=1e-300)
