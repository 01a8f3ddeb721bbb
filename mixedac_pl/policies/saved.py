"""Networks as they are exported, and d3rlpy's algorithms, as functions of a batch of states."""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.policies.calling.labels import listing

SUFFIXES = (".onnx", ".pt2", ".pt", ".d3")
_ONNX_TYPES = {"tensor(float)": "float32", "tensor(double)": "float64"}


def comes_from(target: object, package: str) -> bool:
    """Whether an object's class is or extends one of a package, which is not imported."""
    return any(kind.__module__.startswith(f"{package}.") for kind in type(target).__mro__)


def load_saved(name: str) -> Any:
    """Load a file with one of ``SUFFIXES``. All but ONNX can run code."""
    if not (path := Path(name).expanduser()).is_file():
        raise InputError(f"There is no file {name}, which the target names. For an action, write always:{name}.")
    try:
        if path.suffix == ".onnx":
            import onnxruntime

            return onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
        if path.suffix == ".d3":
            import d3rlpy

            return d3rlpy.load_learnable(str(path))
        with zipfile.ZipFile(path) as archive:
            is_script = any(member.endswith("/constants.pkl") for member in archive.namelist())
        return torch.jit.load(path, map_location="cpu") if is_script else torch.export.load(path)
    except ImportError as error:
        extra = ", which the extra onnx brings" if path.suffix == ".onnx" else ""
        raise InputError(f"Loading {name} needs {error.name}{extra}: pip install {error.name}") from error
    except Exception as error:
        raise InputError(
            f"{name} does not load as an exported policy ({error}). If it is only a file of weights, build the "
            "network in a Python file, and write FILE.py:NAME."
        ) from error


def as_function(target: Any, output: str | None = None) -> Any:
    """A function for a model that cannot simply be called on any number of states. Other targets pass through."""
    if comes_from(target, "onnxruntime"):
        return _from_onnx(target, output)
    if output is not None:
        raise InputError("The option output picks one of an ONNX model's outputs. Leave it out.")
    if comes_from(target, "d3rlpy") and hasattr(target, "predict"):
        return _from_d3rlpy(target)
    module = target.module() if isinstance(target, torch.export.ExportedProgram) else target
    nodes = module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ()
    examples = [node.meta.get("val") for node in nodes if node.op == "placeholder"]
    shape = getattr(examples[0], "shape", ()) if len(examples) == 1 else ()
    # A batch that may vary is symbolic, and may have a largest size.
    size = shape and (
        shape[0] if isinstance(shape[0], int) else shape[0].node.shape_env.bound_sympy(shape[0].node.expr).upper
    )
    if not (size and size < 2**31):
        return module
    like = {"dtype": examples[0].dtype, "device": examples[0].device}
    return _in_batches(lambda rows: module(torch.tensor(rows, **like)).cpu(), int(size), "an exported module")


def unflatten(rows: np.ndarray, shapes: Sequence[Any]) -> list[np.ndarray]:
    """Cut flat states into the parts of an observation."""
    blocks = np.split(rows, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1], 1)
    return [block.reshape(len(rows), *shape) for block, shape in zip(blocks, shapes, strict=True)]


def _in_batches(run: Callable[[np.ndarray], Any], size: Any, name: str) -> Callable[[Any], Any]:
    """Feed NumPy rows to a model, which may have been exported for exactly ``size`` of them."""

    def function(state: Any) -> np.ndarray:
        state = np.asarray(state, float)
        count = size if isinstance(size, int) and size > 0 else len(state)
        padded = state[np.arange(len(state) + -len(state) % count) % len(state)]
        return np.concatenate([run(rows) for rows in np.split(padded, len(padded) // count)])[: len(state)]

    function.__name__ = name
    return function


def _from_onnx(session: Any, output: str | None) -> Callable[[Any], Any]:
    inputs, outputs = session.get_inputs(), [one.name for one in session.get_outputs()]
    if len(inputs) != 1:
        raise InputError(f"The ONNX model has {len(inputs)} inputs. Export it with one, or call it from a function.")
    if output not in outputs and (output is not None or len(outputs) > 1):
        raise InputError(f"The ONNX model has the outputs {listing(outputs)}. Choose one with ',output=NAME'.")
    name, shape, kind = inputs[0].name, inputs[0].shape, inputs[0].type
    dtype = _ONNX_TYPES.get(kind, kind.removeprefix("tensor(").removesuffix(")"))
    parts = [part if isinstance(part, int) else -1 for part in shape[1:]]

    def run(rows: np.ndarray) -> Any:
        return session.run([output or outputs[0]], {name: rows.astype(dtype).reshape(len(rows), *parts)})[0]

    return _in_batches(run, shape[0], "an ONNX model")


def _from_d3rlpy(algorithm: Any) -> Callable[[Any], Any]:
    if algorithm.impl is None:
        raise InputError(f"The {type(algorithm).__name__} has no network yet. Fit it, or load one that was fitted.")
    shape = algorithm.impl.observation_shape
    shapes = [shape] if np.ndim(shape[0]) == 0 else shape

    def run(rows: np.ndarray) -> np.ndarray:
        parts = unflatten(rows.astype(np.float32), shapes)
        action = algorithm.predict(parts if shapes is shape else parts[0])
        # As a table, a discrete choice can also stand in for the Q-values of ``EpsilonGreedy``.
        return np.eye(algorithm.impl.action_size)[action] if action.ndim == 1 else action

    return _in_batches(run, None, type(algorithm).__name__)
