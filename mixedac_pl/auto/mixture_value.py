"""The self-tuning estimator's fitted value function, free of Lightning and of the log."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from scipy.special import stdtrit
from torch import Tensor, nn

from mixedac_pl.auto.neighbors import Support
from mixedac_pl.estimates import Prediction, Uncertainty
from mixedac_pl.functional.intervals import effective_dof, standard_error
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.linear_value import with_intercept
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable
from mixedac_pl.ranks import Ranks

__all__: list[str] = []

_ROWS = 2048
# Even on an exact log, a value is only known to this share of itself.
_ROUNDING = 1e-7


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
    """

    theta: Tensor
    influence: Tensor
    doubts: Tensor
    margin: Tensor
    spread: Tensor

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
        for name in ("theta", "influence", "doubts", "margin", "spread"):
            self.register_buffer(name, placeholder())

    def forward(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states."""
        return torch.cat([basis @ self.theta for _, basis in self._parts(state, history)])

    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states. Without a ``history``, each counts as a start."""
        return self.assess(state, history)[0]

    @torch.no_grad()
    def assess(
        self, state: Tensor, history: Tensor | None = None, ranks: Ranks | None = None
    ) -> tuple[Prediction, Uncertainty, Tensor]:
        """The prediction, the error of its mean, and each state's distance as ``Support`` gives it.

        ``ranks`` that all ask about the same states share the work, and each gets the whole answer.
        """
        ranks, columns, mean = ranks or Ranks(), [], torch.zeros_like(self.theta)
        mine = slice(len(state) * ranks.rank // ranks.size, len(state) * (ranks.rank + 1) // ranks.size)
        for part, basis in self._parts(state, history, mine):
            influence, (support, distance) = self.influence @ basis.T, self.support(part)
            value = basis @ self.theta
            unknown = self.spread * (distance - 1).clamp(0, 3) + _ROUNDING * value.abs()
            allowance = standard_error(self.doubts @ basis.T, self.margin.hypot(unknown))
            error, dof = standard_error(influence, allowance), effective_dof(influence, self.clusters, allowance)
            columns.append(torch.stack([value, error, dof, support, distance, unknown]).cpu())
            mean += basis.sum(0) / max(len(state), 1)
        mean = ranks.sum(mean)
        value, error, dof, support, distance, unknown = torch.cat(ranks.gather(torch.cat(columns, 1)), 1)
        # The quantile is slow, and whole degrees of freedom are few.
        whole, index = dof.round().unique(return_inverse=True)
        reach = torch.from_numpy(stdtrit(whole.numpy(), (1 + self.level) / 2))[index] * error
        prediction = Prediction(value, torch.stack([value - reach, value + reach], 1), support)
        influence = (self.influence @ mean).cpu()
        allowance = standard_error(self.doubts @ mean, float(self.margin.cpu().hypot(unknown.mean())))
        dof = effective_dof(influence, self.clusters, float(allowance))
        return prediction, Uncertainty(influence, float(dof), float(allowance)), distance

    def _parts(self, state: Tensor, past: Tensor | None, rows: slice = slice(None)) -> Iterator[tuple[Tensor, Tensor]]:
        state = state.to(self.theta)
        for part, extended in zip(state[rows].split(_ROWS), self.history(state, past)[rows].split(_ROWS), strict=True):
            yield part, torch.cat([with_intercept(features(extended), True) for features in self.features], 1)
