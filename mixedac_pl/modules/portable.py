"""Store a model as JSON and tensors, so that loading one runs no code from the file."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from mixedac_pl.errors import InputError
from mixedac_pl.lazy import import_parts


class Portable:
    """A class that can be rebuilt from its constructor's arguments, and if it is a module, its state dict.

    Keep every argument as an attribute of the same name, and everything learned in parameters or buffers; their
    shapes may depend on the data. A file can name only subclasses that are already imported.
    """

    _known: ClassVar[dict[str, type["Portable"]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        Portable._known[_name(cls)] = cls


def describe(value: Any, fallback: Callable[[Any], Any] | None = None) -> Any:
    """Turn a portable object into JSON values. ``fallback`` stands in for the parts that are not portable."""
    if isinstance(value, Portable):
        parameters = list(inspect.signature(type(value).__init__).parameters.values())[1:]
        names = [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        names = [name for name in names if fallback is None or hasattr(value, name)]
        arguments = {name: describe(getattr(value, name), fallback) for name in names}
        return {"class": _name(type(value)), "arguments": arguments}
    if isinstance(value, np.generic | np.ndarray):
        return describe(value.tolist(), fallback)
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item, fallback) for item in value]
    if isinstance(value, dict):
        return {"items": {key: describe(item, fallback) for key, item in value.items()}}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if fallback is not None:
        return fallback(value)
    raise InputError(f"A {type(value).__name__} cannot be saved. Derive it from mixedac_pl.modules.Portable.")


def foreign(part: Any) -> dict[str, Any]:
    """Describe a part that is not portable, so that a load can ask for it."""
    return {"class": type(part).__qualname__, "arguments": {}, "foreign": True}


def borrowed(part: Any) -> dict[str, Any]:
    """Describe a copy of a part that is not portable, well enough to find the original among its owner's settings."""
    return foreign(part) | {"borrowed": repr(part) if isinstance(part, nn.Module) else type(part).__qualname__}


def rebuild(description: Any, state: Mapping[str, Tensor] | None = None, owner: Any = None) -> Any:
    """Undo ``describe``, and load ``state`` into the result. Parts described by ``borrowed`` come from ``owner``."""
    parts: dict[str, Any] = {}
    describe(owner, lambda part: parts.setdefault(borrowed(part)["borrowed"], part))
    built = _rebuilt(description, parts, "")
    if state is not None and isinstance(built, nn.Module):
        match_shapes(built, state)
        built.load_state_dict(state)
    return built


def build(kind: type, described: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
    """Call a constructor with described arguments. Those ``given`` replace them, and their like at any depth."""
    taken = inspect.signature(kind).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    names = [name for name in {**described, **given} if name in taken or takes_all]
    if unknown := [name for name in given if name not in names and f"{name!r}: {{'class'" not in repr(described)]:
        raise TypeError(f"{kind.__name__} has no argument {unknown[0]!r}.")
    return kind(**{name: given[name] if name in given else _rebuilt(described[name], given, name) for name in names})


def _rebuilt(description: Any, given: Mapping[str, Any], name: str) -> Any:
    if isinstance(description, list):
        return [_rebuilt(item, given, name) for item in description]
    if not isinstance(description, dict) or not {"items", "class"} & set(description):
        return description
    if "items" in description:
        return {key: _rebuilt(item, given, name) for key, item in description["items"].items()}
    if description.get("borrowed") in given:
        return copy.deepcopy(given[description["borrowed"]])
    if name in given and describe(given[name], foreign) == description:
        return given[name]
    if not description.get("foreign"):
        arguments = {key: _rebuilt(item, given, key) for key, item in description["arguments"].items()}
        return known_class(description["class"])(**arguments)
    if foreign(given.get(name)) != description:
        raise InputError(f"The model holds a {description['class']}, which is not portable. Give it again as {name}=.")
    return given[name]


def known_class(name: str, otherwise: type[Portable] | None = None) -> type[Portable]:
    """The class that a description names. Only this package's own modules are imported to find it."""
    if "." not in name:
        import_parts(until=lambda: name in Portable._known)
    if (found := Portable._known.get(name, otherwise)) is None:
        raise InputError(f"The model holds a {name!r}. Import that class before loading it.")
    return found


def match_shapes(module: nn.Module, state: Mapping[str, Tensor]) -> None:
    """Resize parameters and buffers to those of ``state``, ready to load it."""
    for key, held in module.state_dict(keep_vars=True).items():
        stored = state.get(key)
        if not isinstance(stored, Tensor) or nn.parameter.is_lazy(held):
            continue
        if (held.shape, held.dtype) != (stored.shape, stored.dtype):
            owner, _, name = key.rpartition(".")
            blank = torch.empty_like(stored, device=held.device)
            resized = nn.Parameter(blank, held.requires_grad) if isinstance(held, nn.Parameter) else blank
            setattr(module.get_submodule(owner), name, resized)


def _name(cls: type) -> str:
    # Our own classes go by their bare names, so that stored models outlive a move between files.
    return cls.__name__ if cls.__module__.startswith("mixedac_pl.") else f"{cls.__module__}.{cls.__qualname__}"
