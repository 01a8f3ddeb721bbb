"""The self-tuning estimator's fitted value function, free of Lightning and of the log."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.auto.neighbors import Support
from mixedac_pl.estimates import Prediction, t_quantile
from mixedac_pl.functional.intervals import effective_dof, standard_error, unseen_jumps
from mixedac_pl.functional.pieces import joined
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

_ROWS, _CELLS = 2048, 2**20
# Even on an exact log, a value is only known to this share of itself.
ROUNDING = 1e-7


class Valued(NamedTuple):
    """``[m]`` values with their standard errors and degrees of freedom, and ``support`` as in ``Prediction``."""

    value: Tensor
    error: Tensor
    dof: Tensor
    support: Tensor


class MixtureValue(nn.Module, Portable):
    """``V(s) = theta . phi(s)`` over several feature maps side by side, each with its constant.

    Args:
        features: The maps. They take states with their memory.
        history: Appends that memory.
        support: Measures how far states lie from the log.
        clusters: How many clusters have steps.
        level: The coverage that intervals aim at.
        chosen: What was selected, as JSON values.

    Attributes:
        theta: ``[D]``.
        influence: ``[C, D]``, each cluster's share of the sampling error of ``theta``.
        doubts: ``[K, D]``, other errors that ``theta`` may have, each the size of a standard error.
        margin: An error of unknown shape that any value may have.
        spread: The standard deviation of logged states' values, which is all that is known far from the log.
        weighting: ``[1 + L, D]``. The first row gives the sum of the steps' weights in a value, and the squares of
            the others the sum of their squares.
        jump: The size of a rare residual. The first stored format has neither this nor ``weighting``.
    """

    theta: Tensor
    influence: Tensor
    doubts: Tensor
    margin: Tensor
    spread: Tensor
    weighting: Tensor
    jump: Tensor

    def __init__(
        self,
        features: Sequence[nn.Module],
        history: ActionHistory,
        support: Support,
        clusters: int,
        level: float,
        chosen: dict[str, Any],
    ) -> None:
        super().__init__()
        self.features, self.history, self.support = nn.ModuleList(features), history, support
        self.clusters, self.level, self.chosen = clusters, level, chosen
        for name in ("theta", "influence", "doubts", "margin", "spread", "weighting", "jump"):
            self.register_buffer(name, placeholder())

    def forward(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states."""
        parts = self.history(state.to(self.theta), history).split(self._rows)
        return joined((self.basis(part) @ self.theta for part in parts), len(state))

    def basis(self, extended: Tensor) -> Tensor:
        """The ``[m, D]`` features of states with their memory."""
        return torch.cat([with_intercept(features(extended)) for features in self.features], 1)

    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states. Without a ``history``, each counts as a start."""
        return self.prediction(self.assess(self.history(state.to(self.theta), history)))

    @torch.no_grad()
    def assess(self, extended: Tensor) -> Valued:
        """Value states with their memory. The answer is on the CPU."""
        return Valued(*joined(map(self._assess, extended.split(self._rows)), len(extended)).cpu().T.contiguous())

    def prediction(self, valued: Valued) -> Prediction:
        """Put intervals around values."""
        # The quantile is slow, and whole degrees of freedom are few.
        whole, index = valued.dof.round().unique(return_inverse=True)
        reach = valued.error * whole.new_tensor([t_quantile(self.level, dof) for dof in whole.tolist()])[index]
        return Prediction(valued.value, torch.stack([valued.value - reach, valued.value + reach], 1), valued.support)

    def far_error(self, distance: Tensor) -> Tensor:
        """What states at some distances from the log add to the error."""
        return self.spread.to(distance) * (distance - 1).clamp(0, 3)

    @property
    def _rows(self) -> int:
        return min(_ROWS, _CELLS // (len(self.support.center) + 1) + 1)

    def _assess(self, extended: Tensor) -> Tensor:
        basis, (support, distance) = self.basis(extended), self.support(extended[:, : len(self.support.center)])
        value, influence = basis @ self.theta, self.influence @ basis.T
        unknown = self.margin.hypot(self.far_error(distance) + ROUNDING * value.abs())
        if self.jump.numel():
            weights = self.weighting @ basis.T
            unknown = unknown.hypot(unseen_jumps(weights[1:].square().sum(0), weights[0], self.jump))
        allowance = standard_error(self.doubts @ basis.T, unknown)
        error, dof = standard_error(influence, allowance), effective_dof(influence, self.clusters, allowance)
        return torch.stack([value, error, dof, support], 1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any, **options: Any) -> None:
        for name in ("weighting", "jump"):
            state_dict.setdefault(prefix + name, getattr(self, name))
        super()._load_from_state_dict(state_dict, prefix, *arguments, **options)
