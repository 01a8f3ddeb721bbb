"""The modules' default feature map, and the scaling that gives a ridge the same meaning for any map."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.functional.landmarks import inverse_spread
from mixedac_pl.functional.ratios import effective_sample_size
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.basis import sees_action
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import KernelFeatures, MaternKernel
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

if TYPE_CHECKING:
    from mixedac_pl.datamodules.base import EpisodesDataModule

# Ratios whose effective sample size is below this share of the steps cost state values more than they gain.
_ENOUGH_OVERLAP = 0.2
_MEASURED_STEPS, _SAMPLE = 20_000, 4096

OnSteps = Callable[[Tuples], tuple[Tensor, ...]]


class AutoFeatures(FeatureMap):
    """Matern kernel features beside the state's own columns. The columns' units do not matter.

    Where the ratios are too uneven for state values, or the target has none, they are of the state and the action.
    """

    def __init__(self) -> None:
        super().__init__()
        self.forget()

    def forget(self) -> None:
        """Be unfitted again."""
        self.of_states, self.of_actions = KernelFeatures(MaternKernel(), linear=True), ActionFeatures()

    @property
    def fitted(self) -> bool:
        """Whether it has chosen, and has its landmarks."""
        return self.of_states.fitted or self.of_actions.fitted

    @property
    def on_steps(self) -> OnSteps | None:
        """That of ``ActionFeatures``, if it sees the action."""
        return self.of_actions.on_steps if self.of_actions.fitted else None

    def fit(self, states: StateSummary) -> None:
        """Fix a map of the state alone."""
        self.of_states.fit(states)

    def fit_to(self, data: "EpisodesDataModule", groups: Tensor) -> None:
        """Measure the ratios of some episodes, and fix the map that suits them."""
        if _lacks_overlap(data, groups):
            self.of_actions.fit_to(data, groups)
        else:
            self.fit(data.summarize_states(groups, data.affordable(_SAMPLE)))

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to features."""
        return self.of_actions(state) if self.of_actions.fitted else self.of_states(state)


def _lacks_overlap(data: "EpisodesDataModule", groups: Tensor) -> bool:
    """Whether action values are both possible and better."""
    layout = data.layout
    if layout.target_probs is None and layout.target_draws is None:
        return False
    if not data.has_ratios or (layout.behavior_logprob is None and data.behavior_model is None):
        return True
    some = data.bounded(groups, _MEASURED_STEPS, least=10)
    ratios = (chunk.log_ratio.exp() for chunk in data.tuples(some))
    total, squares = data.ranks.total([ratio.sum(), ratio @ ratio] for ratio in ratios)
    return bool(effective_sample_size(total, squares) < _ENOUGH_OVERLAP * data.steps(some))


class Standardized(nn.Module, Portable):
    """A frozen map of a state's first columns, centered and with a total variance of 1.

    A ``FeatureMap`` has its own notion of smoothness, so its features share one factor. Any other module's may each
    come in a unit of their own.
    """

    center: Tensor
    scale: Tensor
    # Empty, with as many columns as the map takes. A shape is read without waiting for a device.
    layout: Tensor

    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        self.features = features
        for name in ("center", "scale", "layout"):
            self.register_buffer(name, placeholder())

    @torch.no_grad()
    def fit(self, states: Tensor) -> None:
        """Take the scales from ``[n, d]`` states."""
        found = StateSummary.of(self.features(states))
        self.center, self.scale, self.layout = found.mean, torch.ones_like(found.mean), states[:0].clone()
        if not sees_action(self.features):
            self.scale = self.scale if isinstance(self.features, FeatureMap) else 1 / found.std.where(found.std > 0, 1)
            self.scale = self.scale * inverse_spread((found.sample - self.center) * self.scale)

    @property
    def on_steps(self) -> OnSteps | None:
        """That of the map, if it sees the action."""
        return self._on_steps if sees_action(self.features) else None

    def forward(self, state: Tensor) -> Tensor:
        """Map ``[n, d]`` states to features."""
        return self.apply_to(self.features(state[:, : self.layout.shape[1]]))

    def apply_to(self, features: Tensor) -> Tensor:
        """Standardize the map's own ``[..., D]`` outputs."""
        return (features - self.center) * self.scale

    def undo(self, standardized: Tensor) -> Tensor:
        """The inverse of ``apply_to``."""
        return standardized / self.scale + self.center

    def _on_steps(self, tuples: Tuples) -> tuple[Tensor, ...]:
        log, width = tuples.episodes, self.layout.shape[1]
        log = replace(log, state=log.state[:, :width], last_state=log.last_state[:, :width])
        parts = self.features.on_steps(Tuples(log, tuples.log_ratio, tuples.counted, tuples.choices, True))  # type: ignore[operator]
        return tuple(map(self.apply_to, parts))
