"""Released import paths whose code has moved. They keep working, with a ``DeprecationWarning``."""

import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From the old path to the new, below ``mixedac_pl``.
# A path is a whole module, or "module:name" for a renamed part of one.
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
    sys.meta_path.insert(0, _Importer())


class _Importer:
    """Finds a module that has moved, and loads a stand-in for it."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name.startswith(_ROOT) and name.removeprefix(_ROOT) in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_ROOT)
        renamed = {path.partition(":")[2]: new for path, new in MOVED.items() if path.startswith(f"{old}:")}
        home = import_module(_ROOT + MOVED[old])
        _warn(old)

        def get(name: str) -> Any:
            if name not in renamed:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            _warn(f"{old}:{name}")
            return pkgutil.resolve_name(_ROOT + renamed[name])

        vars(module).update({name: part for name, part in vars(home).items() if name[0] != "_" and name not in renamed})
        vars(module).update(__all__=[*home.__all__, *renamed], __getattr__=get)


def _warn(old: str) -> None:
    message = f"{_ROOT}{old} has moved to {_ROOT}{MOVED[old]}.".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel=3)
