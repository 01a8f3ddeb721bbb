"""Objects from a class path and arguments, as in a LightningCLI config."""

import dataclasses
import inspect
import json
from copy import deepcopy
from functools import cache
from pkgutil import resolve_name
from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from mixedac_pl.errors import InputError


def find_class(class_path: str | None) -> type:
    """Import ``package.module.Class``."""
    try:
        found = resolve_name(str(class_path))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"Cannot import {class_path}: {error}. Write it as module.Class, with the module installed or in the "
            "working folder."
        ) from error
    if not inspect.isclass(found):
        raise InputError(f"{class_path} is not a class. Write it as module.Class.")
    return found


def build(class_path: str | None, init_args: dict[str, Any]) -> Any:
    """Check the arguments against the class's annotations, and call it. Arguments may be class paths themselves."""
    kind = find_class(class_path)
    try:
        if not init_args:
            return kind()
        parser = _parser(kind)
        # The parser rewrites lists in place, and the settings also name stored results.
        parsed = parser.instantiate(parser.parse_object({"init_args": deepcopy(init_args)}, defaults=False))
        given = parsed.get("init_args", {})
        return given if isinstance(given, kind) else kind(**given)
    except (ArgumentError, TypeError, ValueError) as error:
        takes = ", ".join(inspect.signature(kind).parameters) or "no arguments"
        raise InputError(f"{class_path} refuses {init_args}: {error}\nIt takes {takes}.") from error


def settings_of(class_path: str | None, init_args: dict[str, Any]) -> dict[str, Any]:
    """The arguments with the class's defaults filled in, so that a changed default counts as a change."""
    defaults = {}
    if class_path is not None:
        for name, parameter in inspect.signature(find_class(class_path)).parameters.items():
            if parameter.default is not parameter.empty:
                defaults[name] = parameter.default
    return json.loads(json.dumps({"class_path": class_path} | defaults | init_args, default=_describe))


def _describe(value: Any) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return getattr(value, "__qualname__", type(value).__qualname__)


@cache
def _parser(kind: type) -> ArgumentParser:
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "init_args", fail_untyped=False, instantiate=False)
    return parser
