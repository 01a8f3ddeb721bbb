"""Targets as people state them: an action wherever it is available, and usual care with a change."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs.parsing.cells import is_whole
from mixedac_pl.logs.parsing.vocabulary import match_label
from mixedac_pl.policies.adapters import FunctionPolicy
from mixedac_pl.policies.calling.functions import Output, module_of
from mixedac_pl.policies.calling.labels import listing, number_of, suggestion

_Edit = Callable[[np.ndarray], np.ndarray]  # A change of ours, which needs no state and takes a batch of actions.


@dataclass(frozen=True)
class WhereAvailable:
    """One discrete action wherever it is available, and otherwise another.

    Attributes:
        action: An action, or any other target.
        otherwise: What takes its place. Any target, so also another ``WhereAvailable`` or ``UsualCare()``.
        available: The name of a yes/no column, or a function of the state that answers yes or no. By default, an
            action is available where the logger gave it a chance above 0.
    """

    action: Any
    otherwise: Any
    available: str | Callable[..., Any] | None = None


class UsualCare(FunctionPolicy):
    """What the logger would do, changed.

    Args:
        change: Takes the state, as any target does, and the logged action: its number or numbers, or else its label.
            Returns the action to take in its place, or anything else that a target may return. None changes nothing.
        columns: The state columns that ``change`` takes, in its order.
        bounds: ``(low, high)``, to clip changed actions that are numbers.

    >>> UsualCare.shifted(10, bounds=(0, 25))(np.zeros((2, 1)), np.array([5.0, 20.0])).flatten()
    array([15., 25.])
    """

    def __init__(
        self,
        change: Callable[..., Any] | None = None,
        *,
        columns: Sequence[str] | None = None,
        bounds: tuple[Any, Any] | None = None,
    ) -> None:
        super().__init__(np.asarray if change is None else change, columns=columns, bounds=bounds)
        self._replaced: Sequence[object] = ()
        self._edited(*((np.asarray, "") if change is None else (None, f", changed by {self.name}")))

    @classmethod
    def shifted(cls, amount: float | Sequence[float], *, bounds: tuple[Any, Any] | None = None) -> "UsualCare":
        """The logger's action plus ``amount``: one number, or one for each part of the action."""
        return cls(bounds=bounds)._edited(_arithmetic(np.add, amount), f" plus {_written(amount)}")

    @classmethod
    def scaled(cls, factor: float | Sequence[float], *, bounds: tuple[Any, Any] | None = None) -> "UsualCare":
        """The logger's action times ``factor``."""
        return cls(bounds=bounds)._edited(_arithmetic(np.multiply, factor), f" times {_written(factor)}")

    @classmethod
    def replacing(cls, actions: Mapping[Any, Any]) -> "UsualCare":
        """The logger's discrete action, but each key of ``actions`` gives way to its value."""
        old, new = [str(action) for action in actions], [str(action) for action in actions.values()]

        def replace(action: np.ndarray) -> np.ndarray:
            labels, index = np.unique(action.astype(str), return_inverse=True)
            places = [match_label(label, old) for label in labels]
            return np.array([label if at is None else new[at] for label, at in zip(labels, places, strict=True)])[index]

        policy, swaps = cls(), [f"{b} in place of {a}" for a, b in zip(old, new, strict=True)]
        policy._replaced = old
        return policy._edited(replace, f", with {', '.join(swaps)}")

    def __call__(self, state: Any, action: np.ndarray | None = None, /) -> Output:
        if action is None:
            raise InputError(f"The target ({self}) needs the logger's action, which only the log's rows have.")
        return self._bounded(self._call(state, action) if self._edit is None else self._edit(action), len(state))

    def check_actions(self, labels: Sequence[str] | None) -> None:
        """Refuse to replace an action that the log lacks, which would change nothing in silence."""
        for action in self._replaced:
            if labels is None:
                raise InputError("The target replaces one action by another, and the log's are continuous. Shift them.")
            if match_label(action, labels) is None:
                hint = suggestion(action, labels)
                raise InputError(f"The log has no action {action!r} to replace. It has {listing(labels)}.{hint}")

    def _edited(self, edit: _Edit | None, words: str) -> "UsualCare":
        limits = "" if self.bounds is None else ", within {} and {}".format(*map(_written, self.bounds))
        self._edit, self.name = edit, f"the logger's action{words}{limits}"
        return self


def takes_an_action(function: Any) -> bool:
    """Whether a plain function needs two arguments. A module that does is more likely a Q-network than a change."""
    if module_of(function) is not None:
        return False
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(one.default is one.empty and one.kind <= one.POSITIONAL_OR_KEYWORD for one in parameters) == 2


def action_values(labels: Sequence[str]) -> np.ndarray:
    """Discrete actions as a change gets them: as numbers if each is written as a different one, else as labels."""
    numbers = [number_of(label) if any(map(str.isdigit, label)) else None for label in labels]
    if None in numbers or len(set(numbers)) < len(labels):
        return np.array(labels, object)
    values = np.array(numbers, np.float64)
    return values.astype(np.int64) if is_whole(values) else values


def _arithmetic(operation: np.ufunc, operand: Any) -> _Edit:
    try:
        numbers = np.asarray(operand, np.float64).flatten()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not (len(numbers) and np.isfinite(numbers).all()):
        raise InputError(f"The change to the logger's action is {operand!r}. Give a number, or one for each part.")

    def change(action: np.ndarray) -> np.ndarray:
        if action.dtype.kind == "O":
            raise InputError(
                f"The target does arithmetic on actions, and the log's are words, such as {listing([action[0]])}. "
                "Replace one by another: UsualCare.replacing({old: new}), or replace:OLD=NEW on the command line."
            )
        parts = action.reshape(len(action), -1)
        if len(numbers) not in (1, parts.shape[1]):
            raise InputError(f"Actions have {parts.shape[1]} parts. Change them by one number, or by one for each.")
        return operation(parts, numbers)

    return change


def _written(numbers: Any) -> str:
    return "/".join(f"{number:g}" for number in np.asarray(numbers, np.float64).flatten())
