"""Target policies made from constants, functions, Q-values and deterministic controllers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution

from mixedac_pl.errors import InputError
from mixedac_pl.policies.calling import Caller, Output
from mixedac_pl.policies.distributions import ClippedNormal

__all__ = ["EpsilonGreedy", "FunctionPolicy", "GaussianSmoothing"]


class FunctionPolicy:
    """A function or module as a policy, with the names that tie it to a log.

    Args:
        function: Takes ``[n, d]`` states, or one state, as a tensor or a NumPy array. Returns probabilities (an array,
            or a dict by action), the chosen actions, or a ``torch.distributions`` object.
        actions: The action that each output column stands for. By default, column ``j`` is action ``j``.
        columns: The state columns that the function takes, in its order. By default, all of them.

    >>> policy = FunctionPolicy(lambda state: state.softmax(-1), actions=["wait", "call"])
    >>> policy(torch.zeros(1, 2))
    array([[0.5, 0.5]], dtype=float32)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        actions: Sequence[object] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        self._call = Caller(function)
        self.actions = None if actions is None else tuple(actions)
        self.columns = None if columns is None else tuple(columns)
        self.name = _name_of(function)

    def __str__(self) -> str:
        return self.name

    def __call__(self, state: Tensor, /) -> Output:
        return self._call(state)


class EpsilonGreedy(FunctionPolicy):
    """With chance ``epsilon`` any action, and otherwise the one with the largest Q-value.

    Ties go to the first action, as with ``argmax``. A Q-value of ``-inf`` marks an action that is not available.

    >>> EpsilonGreedy(lambda state: state, epsilon=0.2)(torch.tensor([[1.0, 3.0]])).probs
    tensor([[0.1000, 0.9000]], dtype=torch.float64)
    """

    def __init__(
        self,
        q_values: Callable[..., Any],
        epsilon: float = 0.0,
        *,
        actions: Sequence[object] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        if not 0 <= epsilon <= 1:
            raise InputError(f"epsilon is {epsilon}. Give a chance between 0 and 1.")
        super().__init__(q_values, actions=actions, columns=columns)
        self.epsilon = epsilon
        self.name = f"greedy over {self.name}, epsilon {epsilon:g}"

    def __call__(self, state: Tensor, /) -> Categorical:
        q = _numbers(self._call(state), "Q-values, one column for each action")
        available = q > -torch.inf
        if q.ndim != 2 or q.shape[1] < 2:
            raise InputError(f"The Q-values have shape {list(q.shape)}. Return one column for each action.")
        if q.isnan().any() or not available.any(-1).all():
            raise InputError("The Q-values hold NaN, or a state has no finite one. Check the network's weights.")
        greedy = torch.nn.functional.one_hot(q.argmax(-1), q.shape[1]).double()
        return Categorical((1 - self.epsilon) * greedy + self.epsilon * available.double() / available.sum(-1, True))


class GaussianSmoothing(FunctionPolicy):
    """A deterministic continuous policy plus normal noise, so that it has a density.

    The result is the value of the *noisy* policy. A smaller ``std`` comes closer to the deterministic one, and leaves
    fewer logged actions near enough to count.

    Args:
        function: Maps states to actions.
        std: The noise's standard deviation in the actions' units: one number, or one for each part of the action.
        bounds: ``(low, high)``, if noisy actions are clipped before they are applied.

    >>> GaussianSmoothing(lambda state: -state, std=0.1)(torch.ones(1, 1)).log_prob(-torch.ones(1, 1))
    tensor([1.3836], dtype=torch.float64)
    """

    def __init__(
        self,
        function: Callable[..., Any],
        std: float | Sequence[float],
        *,
        bounds: tuple[Any, Any] = (-np.inf, np.inf),
        columns: Sequence[str] | None = None,
    ) -> None:
        super().__init__(function, columns=columns)
        self.std, self.low, self.high = (torch.tensor(np.array(part, float)).flatten() for part in (std, *bounds))
        if not ((self.std > 0) & self.std.isfinite()).all():
            raise InputError(f"The smoothing's standard deviation is {std}. Give a positive number.")
        if len(self.low) != len(self.high) or not (self.low < self.high).all():
            raise InputError(f"The bounds are {bounds}. Give (low, high), of one size, with low below high.")
        self.name += f" plus normal noise of standard deviation {'/'.join(f'{part:g}' for part in self.std)}"

    def __call__(self, state: Tensor, /) -> Distribution:
        mean = _numbers(self._call(state), "the actions of a deterministic policy").reshape(len(state), -1)
        if not {len(self.std), len(self.low)} <= {1, mean.shape[1]}:
            raise InputError(f"Actions have {mean.shape[1]} parts. Give one std and bound, or one for each part.")
        return ClippedNormal(mean, self.std, self.low, self.high)


class Constant(FunctionPolicy):
    """The same action, probabilities or distribution in every state."""

    def __init__(self, choice: Any) -> None:
        self.choice = choice.tolist() if hasattr(choice, "tolist") else choice
        self.name = f"always {self.choice}"
        if isinstance(self.choice, Mapping):
            self.name = "probabilities " + ", ".join(f"{action}: {chance}" for action, chance in self.choice.items())
        elif isinstance(self.choice, list | tuple):
            self.name = f"probabilities {self.choice}"
        super().__init__(self)

    def __call__(self, state: Tensor, /) -> Output:
        if isinstance(self.choice, Distribution):
            return self.choice
        if isinstance(self.choice, Mapping):
            return {action: np.full(len(state), chance) for action, chance in self.choice.items()}
        if isinstance(self.choice, list | tuple):
            return np.tile(self.choice, (len(state), 1))
        return np.full(len(state), str(self.choice))


def _name_of(function: Any) -> str:
    owner = getattr(function, "__self__", function)
    return owner.name if isinstance(owner, FunctionPolicy) else getattr(owner, "__name__", type(owner).__name__)


def _numbers(output: Output, expected: str) -> Tensor:
    if not isinstance(output, np.ndarray) or output.dtype.kind not in "fiub":
        raise InputError(f"The target returns a {type(output).__name__} where an array should hold {expected}.")
    return torch.from_numpy(output.astype(np.float64))
