"""Released import paths whose code has moved. They keep working, with a ``DeprecationWarning``."""

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

__all__: list[str] = []

# From the old path to the new, below ``mixedac_pl``. A path is a whole module, or "module:name" for one name in it.
MOVED = {
    "callbacks.stacking": "modules.selection",
    "evaluation.comparison": "results.comparison",
    "evaluation.mixed_ac": "modules.mixed_ac",
    "evaluation.pairing": "findings.quantities",
    "evaluation.result": "results.result",
    "evaluation.search": "auto.search",
    "evaluation.self_tuning": "auto.module",
    "evaluation.staged": "modules.training.whole_fit",
    "evaluation.staged:StagedModule": "modules.training.whole_fit:WholeFit",
    "evaluation.storage": "results.storage",
    "logs.scan": "logs.assembly.scan",
    "logs.source": "logs.assembly.source",
    "modules.candidates": "modules.recipe",
    "modules.cross_fit": "modules.behavior.stacked",
    "modules.kernel_features": "modules.features.kernel",
    "modules.runner": "modules.training.runner",
    "modules.stage": "modules.training.stage",
    "modules.whole_fit": "modules.training.whole_fit",
    "policies.attach": "policies.scoring.attach",
    "results.bounds": "findings.bounds",
    "results.distribution": "findings.distribution",
    "results.quantities": "findings.quantities",
}

_ROOT = "mixedac_pl."


def install() -> None:
    """Let ``import`` find the old paths. Nothing is imported until one is asked for."""
    sys.meta_path.insert(0, _Finder({_ROOT + old.partition(":")[0] for old in MOVED}))


class _Finder:
    def __init__(self, modules: set[str]) -> None:
        self.modules = modules

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name not in self.modules:
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder without an origin is what a moved package leaves in a checkout.
        if spec is None or spec.origin is None:
            return ModuleSpec(name, _Gone())  # type: ignore[arg-type]
        spec.loader = _Remaining(name, spec.origin)
        return spec


class _Gone:
    """Loads a stand-in for a module that no longer exists."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_ROOT)
        names = [path.partition(":")[2] for path in MOVED if path.startswith(f"{old}:")]
        home = import_module(_ROOT + MOVED[old]) if old in MOVED else None
        if home is not None:
            _warn(old)
            vars(module).update(
                {name: part for name, part in vars(home).items() if name[0] != "_" and name not in names}
            )
        vars(module).update(__all__=[*getattr(home, "__all__", ()), *names], __getattr__=_forwarding(module))


class _Remaining(SourceFileLoader):
    """Loads a module that has lost some of its names."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = _forwarding(module)


def _forwarding(module: ModuleType) -> Callable[[str], Any]:
    own = vars(module).get("__getattr__")

    def get(name: str) -> Any:
        old = f"{module.__name__.removeprefix(_ROOT)}:{name}"
        if old in MOVED:
            _warn(old)
            home, _, new = MOVED[old].partition(":")
            return getattr(import_module(_ROOT + home), new or name)
        if own is not None:
            return own(name)
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")

    return get


def _warn(old: str) -> None:
    message = f"{_ROOT}{old} has moved to {_ROOT}{MOVED[old]}.".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel=3)
