"""What the questions of risk need of a fit."""

from typing import Protocol

from torch import Tensor

from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.equations import Discounted
from mixedac_pl.modules.features.basis import Basis

__all__: list[str] = []


class Fit(Protocol):
    """Fitted values, and a linear basis to learn what they leave over. The last four methods take extended states.

    Attributes:
        equations: What the values mean.
        sees_action: Whether the basis is of state and action.
    """

    equations: Discounted
    sees_action: bool

    def extend(self, tuples: Tuples) -> Tuples:
        """The same steps with their memory."""

    def extend_states(self, state: Tensor, history: Tensor | None) -> Tensor:
        """``[m, d]`` states with their memory. ``history`` is as ``Task.query_history``."""

    def values(self, tuples: Tuples) -> Basis:
        """The ``[n, 1]`` values on any steps. They are 0 after a terminal step."""

    def values_at(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of states."""

    def basis(self, tuples: Tuples) -> Basis:
        """The ``[n, D]`` features on any steps. The last is the constant."""

    def basis_at(self, state: Tensor) -> Tensor:
        """The target's mean of those features in ``m`` states."""
