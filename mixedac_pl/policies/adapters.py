"""Target policies made from constants, functions, Q-values and deterministic controllers."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, Normal

from mixedac_pl.errors import InputError
from mixedac_pl.policies.calling.functions import Caller, Output
from mixedac_pl.policies.distributions import ClippedNormal
from mixedac_pl.policies.saved import as_function


class Part(NamedTuple):
    """``size`` numbers of an observation, under a Dict's key if it has one. ``counts`` marks discrete ones."""

    key: str | None
    size: int
    counts: bool


class FunctionPolicy:
    """A function or module as a policy, with the names that tie it to a log.

    Args:
        function: Takes ``[n, d]`` states, or one state, as a tensor, a NumPy array or a table with the log's column
            names. Returns probabilities (an array, or a dict by action), the chosen actions, or a distribution.
        actions: The action that each output column stands for. By default, column ``j`` is action ``j``.
        columns: The state columns that the function takes, in its order. By default, all of them.
        bounds: ``(low, high)``, if the function returns continuous actions or a ``Normal``, and these are clipped.

    >>> policy = FunctionPolicy(lambda state: state.softmax(-1), actions=["wait", "call"])
    >>> policy(torch.zeros(1, 2))
    array([[0.5, 0.5]], dtype=float32)
    """

    # The parts of a Gymnasium observation, where the function takes one.
    observes: tuple[Part, ...] = ()

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        actions: Sequence[object] | None = None,
        columns: Sequence[str] | None = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        self.bounds = None if bounds is None else [_vector(bound) for bound in bounds]
        if self.bounds and (len(self.bounds[0]) != len(self.bounds[1]) or not (self.bounds[0] < self.bounds[1]).all()):
            raise InputError(f"The bounds are {bounds}. Give (low, high), of one size, with low below high.")
        function = as_function(function)
        self._call = Caller(function)
        self.actions = None if actions is None else tuple(actions)
        self.columns = None if columns is None else tuple(columns)
        self.name = _name_of(function)
        self.observes = function.observes if isinstance(function, FunctionPolicy) else ()

    def __str__(self) -> str:
        return self.name

    def __call__(self, state: Tensor, /) -> Output:
        return self._bounded(self._call(state), len(state))

    def _bounded(self, output: Output, rows: int) -> Output:
        if self.bounds is None:
            return output
        if isinstance(output, np.ndarray):
            action = _numbers(output, "actions that are numbers").reshape(rows, -1)
            return self._clipped(action, _vector(1)).confine(action).numpy()
        normal = output.base_dist if isinstance(output, Independent) else output
        if not isinstance(normal, Normal):
            raise InputError(f"Bounds clip a Normal, and the target returns a {type(normal).__name__}. Leave them out.")
        mean = normal.loc.double().cpu().reshape(rows, -1)
        return self._clipped(mean, normal.scale.double().cpu().reshape(mean.shape))

    def _clipped(self, mean: Tensor, std: Tensor) -> ClippedNormal:
        low, high = self.bounds or (_vector(-np.inf), _vector(np.inf))
        if not {std.shape[-1], len(low)} <= {1, mean.shape[1]}:
            raise InputError(f"Actions have {mean.shape[1]} parts. Give one std and bound, or one for each part.")
        return ClippedNormal(mean, std, low, high)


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
        bounds: tuple[Any, Any] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        super().__init__(function, columns=columns, bounds=bounds)
        self.std = _vector(std)
        if not ((self.std > 0) & self.std.isfinite()).all():
            raise InputError(f"The smoothing's standard deviation is {std}. Give a positive number.")
        self.name += f" plus normal noise of standard deviation {'/'.join(f'{part:g}' for part in self.std)}"

    def __call__(self, state: Tensor, /) -> Distribution:
        mean = _numbers(self._call(state), "the actions of a deterministic policy").reshape(len(state), -1)
        return self._clipped(mean, self.std)


@dataclass(frozen=True)
class TargetColumns:
    """The policy in other columns of the log: ``name`` itself, or ``<name>_prob``, ``_logprob`` or ``_action``."""

    name: str


class Constant(FunctionPolicy):
    """The same action, probabilities or distribution in every state.

    Attributes:
        uniform: Whether it stands for every action alike, on a log with no action of that name.
    """

    def __init__(self, choice: Any, *, literal: bool = False) -> None:
        self.choice = choice = _checked_choice(choice)
        self.uniform = not literal and isinstance(choice, str) and choice.strip().casefold() == "uniform"
        self.name = choice if self.uniform else f"always {choice}"
        if isinstance(choice, Mapping):
            self.name = "probabilities " + ", ".join(f"{action}: {chance}" for action, chance in choice.items())
        elif isinstance(choice, list | tuple) and min(choice) >= 0 and abs(sum(choice) - 1) < 0.02:
            self.name = f"probabilities {choice}"
        super().__init__(self)

    def refuse_file(self) -> None:
        """For a choice that is no action of the log: refuse it if it looks like the name of a file."""
        if isinstance(self.choice, str) and re.search(r"\.[A-Za-z]\w*$", self.choice):
            raise InputError(
                f"The target {self.choice!r} is no action of the log, and "
                f"{'no policy loads from that file' if Path(self.choice).is_file() else 'there is no such file'}. Give "
                "an .onnx or .pt2 file, or a spec such as policy.py:name or ppo:model.zip (in Python, to parse_target)."
            )

    def __call__(self, state: Tensor, /) -> Output:
        if isinstance(self.choice, Distribution):
            return self.choice
        if isinstance(self.choice, Mapping):
            return {action: np.full(len(state), chance) for action, chance in self.choice.items()}
        if isinstance(self.choice, list | tuple):
            return np.tile(self.choice, (len(state), 1))
        return np.full(len(state), str(self.choice))


def _checked_choice(choice: Any) -> Any:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else value

    choice = plain(choice)
    if isinstance(choice, Real) and not math.isfinite(choice):
        raise InputError(f"target is {choice}. Give an action.")
    if not isinstance(choice, Mapping | list | tuple):
        return choice
    if isinstance(choice, list) and len(choice) == 1 and isinstance(choice[0], list):
        choice = choice[0]
    numbers = [plain(one) for one in (choice.values() if isinstance(choice, Mapping) else choice)]
    if not numbers or not all(isinstance(number, Real) for number in numbers):
        found = next((f"that holds a {type(n).__name__}" for n in numbers if not isinstance(n, Real)), "of nothing")
        raise InputError(
            f"target is a {type(choice).__name__} {found}. Give one probability for each action, or one continuous "
            "action. Several policies go to compare, and one entry for each row goes in a column of the log."
        )
    return dict(zip(choice, numbers, strict=True)) if isinstance(choice, Mapping) else type(choice[:0])(numbers)


def _vector(numbers: Any) -> Tensor:
    return torch.tensor(np.asarray(numbers, float), device="cpu").flatten()


def _name_of(function: Any) -> str:
    owner = getattr(function, "__self__", function)
    return owner.name if isinstance(owner, FunctionPolicy) else getattr(owner, "__name__", type(owner).__name__)


def _numbers(output: Output, expected: str) -> Tensor:
    if not isinstance(output, np.ndarray) or output.dtype.kind not in "fiub":
        raise InputError(f"The target returns a {type(output).__name__} where an array should hold {expected}.")
    return torch.from_numpy(output.astype(np.float64))
