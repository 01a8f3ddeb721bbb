"""Imports that wait until they are needed. Lightning's takes longer than torch's, and a prediction can do without."""

import ast
import pkgutil
import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

__all__: list[str] = []

# What holds the classes that a stored file or a config may name. The first ones need no Lightning.
_PARTS = (
    "modules.features",
    "modules.linear_value",
    "auto.mixture_value",
    "baselines.kernel_brm",
    "baselines.networks",
    "modules",
    "auto",
    "baselines",
    "datamodules",
    "callbacks",
)


def lazy_exports(package: str, *, together: bool = True) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` of a package whose imports stand under ``if TYPE_CHECKING:``.

    Args:
        package: Its ``__name__``.
        together: Whether asking for one name imports all. LightningCLI finds a subclass by its bare name only then.
    """
    module = sys.modules[package]

    @cache
    def homes() -> dict[str, str]:
        tree = ast.parse(Path(str(module.__file__)).read_bytes())
        imports = [node for block in tree.body if isinstance(block, ast.If) for node in block.body]
        return {
            one.name: str(node.module) for node in imports if isinstance(node, ast.ImportFrom) for one in node.names
        }

    def get(name: str) -> Any:
        if name not in module.__all__:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        for wanted in homes() if together else [name]:
            setattr(module, wanted, getattr(import_module(homes()[wanted]), wanted))
        return vars(module)[name]

    return get, lambda: sorted({*vars(module), *module.__all__})


def import_parts(until: Callable[[], bool] = lambda: False) -> None:
    """Import the classes that a stored file or a config may name, the cheapest first, ``until`` it has enough."""
    pending = [f"{__package__}.{part}" for part in _PARTS]
    while pending and not until():
        part = import_module(pending.pop(0))
        pending[:0] = [
            found.name for found in pkgutil.iter_modules(vars(part).get("__path__", []), f"{part.__name__}.")
        ]
