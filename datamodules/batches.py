"""What the data modules hand to the modules."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes

__all__ = ["Decisions", "Queries", "StateSummary", "Tuples"]


class Tuples:
    """Whole episodes, seen as two-step tuples: row ``i`` is a tuple's first step and row ``i + 1`` its second.

    An episode's last step has no second one. Keeping steps in a row, and not in pairs, computes each feature once.

    Attributes:
        episodes: The steps.
        log_ratio: ``[n]``, the target's log-probability of each logged action less the logger's.
        counted: ``[n]`` bool, the steps that begin a tuple.
    """

    # Not a dataclass, because Lightning takes those apart to convert their precision.
    def __init__(self, episodes: Episodes, log_ratio: Tensor, counted: Tensor) -> None:
        self.episodes, self.log_ratio, self.counted = episodes, log_ratio, counted

    def __len__(self) -> int:
        return int(self.counted.sum())

    def evaluate(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """A function of the state before and after each step. After a terminal step it is 0."""
        episodes = self.episodes
        before = function(episodes.state)
        after = episodes.following(before, function(episodes.last_state))
        after[episodes.is_terminal.nonzero()[:, 0]] = 0
        return before, after

    def to(self, device: torch.device | str, **_: bool) -> "Tuples":
        """Move to a device."""
        return Tuples(self.episodes.to(device), self.log_ratio.to(device), self.counted.to(device))


class Decisions(NamedTuple):
    """Steps as a behavior model sees them; every field has ``n`` rows."""

    state: Tensor
    action: Tensor
    target_logprob: Tensor
    group: Tensor
    target_probs: Tensor

    @classmethod
    def of(cls, episodes: Episodes) -> "Decisions":
        """The decisions in some episodes. What the log lacks of the target is NaN, or has no columns."""
        target = episodes.target_logprob
        target = torch.full_like(episodes.reward, torch.nan) if target is None else target
        probs = episodes.state[:, :0] if episodes.target_probs is None else episodes.target_probs
        return cls(episodes.state, episodes.action, target, episodes.group[episodes.episode], probs)


class Queries(NamedTuple):
    """``[m, d]`` states to value, with ``[m]`` reference values that are NaN where unknown."""

    state: Tensor
    reference: Tensor

    @classmethod
    def of(cls, state: Tensor, reference: Any = None) -> "Queries":
        """Pair states with their true values, if there are any."""
        if reference is None:
            return cls(state, state.new_full((len(state),), torch.nan))
        try:
            return cls(state, torch.as_tensor(reference, dtype=state.dtype).clone().reshape(len(state)))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"reference_value must hold one number for each of the {len(state)} queries.") from error


class StateSummary(NamedTuple):
    """What is needed to scale states, the same on every rank.

    Attributes:
        mean: ``[d]``.
        std: ``[d]``, exactly 0 for a constant column.
        sample: ``[m, d]``, states drawn without replacement.
    """

    mean: Tensor
    std: Tensor
    sample: Tensor

    @property
    def inverse_std(self) -> Tensor:
        """The factors that standardize, 0 for a constant column."""
        return torch.where(self.std > 0, 1 / self.std, 0)
