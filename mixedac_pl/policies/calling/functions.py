"""Calling a user's function on states, whatever kind of array it expects."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mixedac_pl.errors import InputError

Output = Distribution | np.ndarray | dict[Any, np.ndarray]
_Convert = Callable[[Any], Any]


class _Way(NamedTuple):
    convert: _Convert
    batched: bool
    flat: bool  # Whether an action of one part comes as a number, and not as a vector.


class CallError(InputError):
    """The function itself raised."""


class Caller:
    """Finds out at the first call how a function takes states, and calls it that way from then on.

    It tries a batch before single states, and tensors before NumPy arrays; a DataFrame stays one, or becomes a dict
    for each state. Modules run in evaluation mode, on their own device and precision. The function always gets a copy,
    since some policies write into their input. Logged actions, if it takes them, come in the same form as the states.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"The target is a {type(function).__name__}, which cannot be called on states.")
        self.function, self._module = function, module_of(function)
        self._ways: dict[tuple[type, Any], _Way] = {}

    def __call__(self, state: Any, action: np.ndarray | None = None) -> Output:
        form = type(state), None if action is None else action.shape[1:]
        with torch.no_grad(), evaluating(self._module):
            if form not in self._ways:
                # What a wrong guess provokes is no concern of the user's. A warning that matters comes again below.
                with warnings.catch_warnings(action="ignore"):
                    self._ways[form] = self._discover(state, action)
            try:
                return self._run(state, action, self._ways[form])
            except InputError:
                raise
            except Exception as error:
                raise _failure(error, state) from error

    def _conversions(self, state: Any) -> list[_Convert]:
        if not isinstance(state, Tensor):
            return [lambda table: table.reset_index(drop=True)]
        module = self._module
        for weight in chain(module.parameters(), module.buffers()) if module is not None else ():
            if weight.is_floating_point():
                return [lambda state, like=weight: state.to(like, copy=True)]  # type: ignore[misc]
        tensors: list[_Convert] = [torch.clone, lambda state: state.to(torch.float32, copy=True)]
        return [*tensors, lambda state: state.cpu().numpy().copy(), lambda state: state.cpu().numpy().astype("float32")]

    def _run(self, state: Any, action: np.ndarray | None, way: _Way) -> Output:
        rows = way.convert(state) if way.batched or isinstance(state, Tensor) else state.to_dict("records")
        inputs = [rows] if action is None else [rows, _action_like(rows, action, way)]
        if way.batched:
            return _plain(self.function(*inputs))
        return _stack([_plain(self.function(*row)) for row in zip(*inputs, strict=True)])

    def _discover(self, state: Any, action: np.ndarray | None) -> _Way:
        def run(rows: np.ndarray, way: _Way) -> Output:
            probe = state[rows] if isinstance(state, Tensor) else state.iloc[rows]
            return self._run(probe, None if action is None else action[rows], way)

        # Two batch sizes, because a function of one state can return the right shape for one size by accident.
        rows = np.linspace(0, len(state) - 1, 7).astype(int)
        shapes = (True, False) if action is not None and action.shape[1:] == (1,) else (False,)
        errors: list[Exception] = []
        faults: list[str] = []
        for batched, convert, flat in product((True, False), self._conversions(state), shapes):
            way = _Way(convert, batched, flat)
            try:
                whole, part = run(rows, way), run(rows[2:], way)
            except InputError:
                raise
            except Exception as error:
                errors.append(error)
                continue
            if _follows(whole, 7) and _follows(part, 5):
                if not (fault := _inconsistency(whole, part)):
                    return way
                faults.append(fault)
        if faults:
            raise InputError(faults[0])
        if errors:
            raise _failure(errors[0], state) from errors[0]
        raise InputError("The target does not return one answer for each state. Return an array with one row a state.")


def module_of(function: Any) -> nn.Module | None:
    """The module that a function is, or is a method of."""
    owner = getattr(function, "__self__", function)
    return owner if isinstance(owner, nn.Module) else None


def _action_like(states: Any, action: np.ndarray, way: _Way) -> Any:
    action = (action[:, 0] if way.flat else action).copy()
    if not way.batched and action.ndim == 1:
        return action.tolist()
    if not isinstance(states, Tensor) or action.dtype.kind == "O":
        return action
    return torch.from_numpy(action).to(states.device, states.dtype if action.dtype.kind == "f" else None)


@contextmanager
def evaluating(module: nn.Module | None) -> Iterator[None]:
    # Each part's own flag comes back, since users freeze some layers of a module that is in training.
    modes = {part: part.training for part in (() if module is None else module.modules()) if hasattr(part, "training")}
    if module is not None and modes:
        with suppress(NotImplementedError):  # An exported module has its mode built in, as a frozen one does.
            module.eval()
    try:
        yield
    finally:
        for part, training in modes.items():
            part.training = training


def _plain(output: Any) -> Output:
    if isinstance(output, Distribution):
        return output
    if isinstance(output, Mapping) or hasattr(output, "columns"):
        return {key: _array(output[key]) for key in getattr(output, "columns", output)}
    return _array(output)


def _array(output: Any) -> np.ndarray:
    if isinstance(output, Tensor):
        output = output.detach().cpu()
        return (output.float() if output.dtype == torch.bfloat16 else output).numpy()
    if output is None:
        raise InputError("The target returns None. Return probabilities or a torch.distributions object.")
    if isinstance(output, tuple) and any(np.ndim(part) or isinstance(part, Distribution) for part in output):
        raise InputError(
            f"The target returns a tuple of {len(output)} things. "
            "Wrap it in a function that returns only the probabilities or the distribution."
        )
    return np.asarray(output)


def _stack(rows: list[Any]) -> Output:
    if isinstance(rows[0], Distribution):
        raise TypeError("a function that returns a distribution must take a batch of states")
    if isinstance(rows[0], dict):
        keys = dict.fromkeys(chain.from_iterable(rows))
        return {key: np.stack([row.get(key, 0.0) for row in rows]) for key in keys}
    return np.stack(rows)


def _follows(output: Output, size: int) -> bool:
    if isinstance(output, Distribution):
        return True  # One that ignores the state is broadcast. Its shape is checked against the log's actions.
    return all(array.shape[:1] == (size,) for array in (output.values() if isinstance(output, dict) else [output]))


def _inconsistency(whole: Output, part: Output) -> str | None:
    """What is wrong, if the answers for seven states and for the last five of them disagree."""
    if isinstance(whole, Distribution) and isinstance(part, Distribution):
        shared = whole.batch_shape[:1] != (7,) or part.batch_shape[:1] != (5,)
        whole, part = _fingerprint(whole), _fingerprint(part)
        if shared:
            same = np.array_equal(whole, part, equal_nan=True)
            return None if same else "The target's distribution must have one row for each of a batch of states."
    if isinstance(whole, dict) and isinstance(part, dict):
        pairs = [(whole.get(key, np.zeros(7)), array) for key, array in part.items()]
    else:
        pairs = [(np.asarray(whole), np.asarray(part))]
    for first, second in pairs:
        if first.shape[1:] != second.shape[1:]:
            return "The target's output has the states along its columns. Return one row for each state."
        slack = max(1e-3, 8 * float(np.finfo(first.dtype).eps)) if first.dtype.kind == "f" else 0
        if not (np.allclose(first[2:], second, slack, slack, True) if slack else np.array_equal(first[2:], second)):
            return (
                "The target gives different answers for the same state. Return probabilities and not a sampled action, "
                "call .eval() on any network that it uses, and take a softmax over the last axis."
            )
    return None


def _fingerprint(distribution: Distribution) -> np.ndarray:
    while not hasattr(distribution, "probs") and hasattr(distribution, "base_dist"):
        distribution = distribution.base_dist
    for name in ("probs", "mean"):
        with suppress(AttributeError, NotImplementedError):
            return _array(getattr(distribution, name))
    return np.zeros(distribution.batch_shape)


def _failure(error: Exception, state: Any) -> CallError:
    return CallError(
        f"The target failed on states of shape {list(state.shape)} ({type(error).__name__}: {error}). "
        "It gets one row a state, with one number for each state column. To give it other columns, or another order, "
        "use FunctionPolicy(policy, columns=[...]) or add ',columns=A/B/...' to the target on the command line."
    )
