"""A short memory of past actions, and the time, for states that leave something out."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from mixedac_pl.errors import InputError
from mixedac_pl.functional.traces import carry_forward
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.portable import Portable

# Wider actions are projected at random to this many numbers.
_WIDTH = 16


class ActionHistory(nn.Module, Portable):
    """Decaying averages of the actions so far, as further state columns.

    Actions are measured from their mean. An empty memory is then a typical one, and does not merely mark a start.

    Args:
        decays: One average for each; the share of it that outlasts a step.
        time: Add the step's number as a last column.
        last: Where that number stops. Later steps count as this one.
    """

    mean: Tensor
    projection: Tensor

    def __init__(self, decays: Sequence[float] = (0.4, 0.8), time: bool = False, last: int | None = None) -> None:
        super().__init__()
        if not all(0 <= decay < 1 for decay in decays):
            raise InputError(f"The history's decays are {list(decays)}. Each must lie from 0 to below 1.")
        self.decays, self.time, self.last = tuple(decays), time, last
        self.register_buffer("mean", placeholder())
        self.register_buffer("projection", placeholder())

    @property
    def width(self) -> int:
        """How many columns it adds."""
        return len(self.decays) * len(self.mean) + self.time

    def fit(self, action: Tensor, labels: Sequence[str] | None) -> None:
        """Take the scales from a sample of actions, laid out as in ``Episodes``."""
        parts = action.shape[1] if labels is None else len(labels)
        noise = torch.randn(
            parts, _WIDTH, dtype=torch.float64, generator=torch.Generator().manual_seed(0), device="cpu"
        )
        self.projection = (noise if parts > _WIDTH else torch.eye(parts, dtype=torch.float64, device="cpu")).to(
            action.device
        )
        if labels is None:
            spread = (action - action[0]).std(0, correction=0)
            self.projection = self.projection * torch.where(spread > 0, 1 / spread, 0)[:, None]
        self.mean = self.projection.new_zeros(self.projection.shape[1])
        encoded = self.encode(action)
        self.mean = encoded[0] + (encoded - encoded[0]).mean(0)

    def encode(self, action: Tensor) -> Tensor:
        """Labels' indices or vectors, as ``[..., k]`` centered numbers."""
        return (action @ self.projection if action.is_floating_point() else self.projection[action]) - self.mean

    def extend(self, episodes: Episodes) -> Episodes:
        """The same episodes, with the memory appended to every state."""
        action, begun = self.encode(episodes.action), episodes.position > 0
        after = [carry_forward((1 - decay) * action, decay * begun.to(action)) for decay in self.decays]
        memory = torch.cat([action[:, :0], *after], 1)
        at_end = memory.new_zeros(len(episodes), memory.shape[1])
        at_end[episodes.length > 0] = memory[episodes.is_last]
        state, last_state = [episodes.state, memory.roll(1, 0) * begun[:, None]], [episodes.last_state, at_end]
        if self.time:
            state.append(self._clock(episodes.first_step[episodes.episode] + episodes.position))
            last_state.append(self._clock(episodes.first_step + episodes.length))
        return replace(episodes, state=torch.cat(state, 1), last_state=torch.cat(last_state, 1))

    def forward(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        """Append the memory to ``[m, d]`` states. ``history`` is laid out like ``Task.query_history``."""
        if history is None:
            return nn.functional.pad(state, (0, self.width))
        if history.dim() != 3 or (len(history), history.shape[2]) != (len(state), len(self.projection)):
            expected = f"[{len(state)}, steps, {len(self.projection)}]"
            raise InputError(f"The action history has shape {list(history.shape)}, where {expected} is needed.")
        action = self.encode(history.to(state)).nan_to_num()
        age = torch.arange(history.shape[1], device="cpu").flip(0).to(state)
        clock = [self._clock(history[..., 0].isfinite().sum(1)).to(state)] * self.time
        return torch.cat([state, *((1 - decay) * decay**age @ action for decay in self.decays), *clock], 1)

    def _clock(self, step: Tensor) -> Tensor:
        return step.clamp(0, self.last)[:, None]
