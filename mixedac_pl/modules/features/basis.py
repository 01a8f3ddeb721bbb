"""The first step of every fit: features before a step, and their mean under the target after it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.equations import Solution, Values
from mixedac_pl.functional.ratios import second_step, self_normalize, step_ratios

_PARTS = "before", "expected", "after"


class Basis(NamedTuple):
    """A feature map on ``n`` steps. State values and action values differ here, and nowhere later.

    Attributes:
        tuples: The steps. Those that the map cannot serve are not counted.
        before: ``[n, D]``, of the state, or of the state and the logged action.
        expected: ``[n, D]``, the target's mean of that in the same state.
        after: ``[n, D]``, the target's mean in the next state. It is 0 after a terminal step.
        ratios: ``[2, n]``, what weights the step, and the step with the one after it.
    """

    tuples: Tuples
    before: Tensor
    expected: Tensor
    after: Tensor
    ratios: Tensor

    def times(self, theta: Tensor) -> "Basis":
        """The values of ``[D, K]`` coefficients, in the place of the features."""
        before = self.before @ theta
        expected = before if self.expected is self.before else self.expected @ theta
        return self._replace(before=before, expected=expected, after=self.after @ theta)

    def normalized(self, ratio_mean: Tensor) -> "Basis":
        """With the ratios of state values divided by their ``[2]`` means."""
        return self if self.tuples.given_action else self._replace(ratios=self_normalize(self.ratios, ratio_mean))

    def solved(self, solution: Solution) -> Values:
        """The values of a solution to some equations."""
        now, later, answer = solution
        return Values(self.before @ now, self.expected @ now, self.after @ later, self.expected @ answer)

    def __add__(self, other: "Basis") -> "Basis":  # type: ignore[override]
        parts = {name: getattr(self, name) + getattr(other, name) for name in _PARTS}
        return self._replace(**parts)


def basis_of(features: nn.Module, tuples: Tuples, intercept: bool) -> Basis:
    """Evaluate a map of the state, or one that has ``on_steps`` because it also takes the action."""
    episodes, on_steps = tuples.episodes, getattr(features, "on_steps", None)
    if on_steps is None:
        before, after = tuples.evaluate(lambda state: with_intercept(features(state), intercept))
        return Basis(tuples, before, before, after, step_ratios(tuples.log_ratio, episodes.is_last))
    before, expected, at_end = (with_intercept(part, intercept) for part in on_steps(tuples.of_actions()))
    return given_action(tuples, before, expected, tuples.following(expected, at_end))


def given_action(tuples: Tuples, before: Tensor, expected: Tensor, after: Tensor) -> Basis:
    """Functions of the state and the action. The step's own action is given, so only the next one needs a ratio."""
    following = second_step(tuples.log_ratio.exp().nan_to_num(0), tuples.episodes.is_last)
    return Basis(tuples.of_actions(), before, expected, after, torch.stack([torch.ones_like(following), following]))


def side_by_side(bases: Sequence[Basis]) -> Basis:
    """Several maps on the same steps, as one."""
    if len(bases) == 1:
        return bases[0]
    parts: Any = {name: torch.cat([getattr(basis, name) for basis in bases], 1) for name in _PARTS}
    return bases[0]._replace(**parts)


def sees_action(features: nn.Module) -> bool:
    """Whether a map is of the state and the action."""
    return getattr(features, "on_steps", None) is not None


def with_intercept(features: Tensor, intercept: bool = True, value: float = 1.0) -> Tensor:
    """Append a constant column if asked to."""
    return nn.functional.pad(features, (0, 1), value=value) if intercept else features
