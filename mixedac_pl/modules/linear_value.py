"""A fitted linear value function, free of Lightning and of the log."""

import torch
from torch import Tensor, nn

from mixedac_pl.estimates import Prediction, t_quantile
from mixedac_pl.functional.intervals import standard_error
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable


class LinearValue(nn.Module, Portable):
    """``V(s) = theta . phi(s)``, with intervals from the ``[C, D]`` cluster influences on ``theta``."""

    theta: Tensor
    influence: Tensor

    def __init__(self, features: nn.Module, intercept: bool, dof: float, level: float) -> None:
        super().__init__()
        self.features, self.intercept, self.dof, self.level = features, intercept, dof, level
        self.register_buffer("theta", placeholder())
        self.register_buffer("influence", placeholder())

    @torch.no_grad()
    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states. History plays no part."""
        values, errors = [], []
        for part in state.split(16_384):
            basis = with_intercept(self.features(part), self.intercept)
            values.append(basis @ self.theta)
            errors.append(standard_error(self.influence @ basis.T))
        value, reach = torch.cat(values), t_quantile(self.level, self.dof) * torch.cat(errors)
        return Prediction(value, torch.stack([value - reach, value + reach], 1), torch.full_like(value, torch.nan))
