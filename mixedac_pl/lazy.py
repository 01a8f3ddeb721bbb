"""Imports that wait until they are needed. Lightning's takes longer than torch's, and a prediction can do without."""

import pkgutil
import sys
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from itertools import chain
from types import ModuleType
from typing import Any

# What holds the classes that a stored file or a config may name: those that need no Lightning, and all.
_CHEAP = (
    "modules.features",
    "modules.linear_value",
    "auto.estimate.mixture_value",
    "baselines.kernel_brm",
    "baselines.networks",
)
_PARTS = *_CHEAP, "improvement.policy", "modules", "auto", "baselines", "datamodules", "callbacks"


def lazy_exports(package: str, *homes: str, together: bool = True) -> tuple[Callable[[str], Any], Callable[[], Any]]:
    """The ``__getattr__`` and ``__dir__`` of a package, which find the names in its ``__all__`` on first use.

    Args:
        package: Its ``__name__``.
        homes: Modules below ``mixedac_pl`` to look in, the cheapest first.
        together: Whether to look in all of the package's own first. LightningCLI finds a subclass by its bare name
            only once it is imported.
    """
    module = sys.modules[package]

    def get(name: str) -> Any:
        if name in module.__all__:
            own = list(_walk([package])) if together else []
            for home in chain(own, (import_module(f"{__package__}.{home}") for home in homes)):
                if name in vars(home):
                    return vars(module).setdefault(name, vars(home)[name])
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(module), *module.__all__})


def import_parts(until: Callable[[], bool] = lambda: False) -> None:
    """Import the classes that a stored file or a config may name, the cheapest first, ``until`` it has enough."""
    any(until() for _ in _walk(f"{__package__}.{part}" for part in _PARTS))


def _walk(names: Iterable[str]) -> Iterator[ModuleType]:
    for name in names:
        yield (module := import_module(name))
        yield from _walk(found.name for found in pkgutil.iter_modules(vars(module).get("__path__", []), f"{name}."))
