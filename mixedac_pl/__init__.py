"""Offline policy evaluation with Mixed-AC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mixedac_pl.errors import Caution, InputError

if TYPE_CHECKING:
    from mixedac_pl.auto.module import SelfTuningMixedAC
    from mixedac_pl.auto.search import Search
    from mixedac_pl.estimates import Estimate, Estimator, Task
    from mixedac_pl.evaluation import Comparison, Result, compare, evaluate, load
    from mixedac_pl.evaluation.auto import AutoEstimator
    from mixedac_pl.evaluation.paper import PaperEstimator
    from mixedac_pl.logs import Episodes, LogOptions, read_log
    from mixedac_pl.modules.mixed_ac import MixedAC

__all__ = [
    "AutoEstimator",
    "Caution",
    "Comparison",
    "Episodes",
    "Estimate",
    "Estimator",
    "InputError",
    "LogOptions",
    "MixedAC",
    "PaperEstimator",
    "Result",
    "Search",
    "SelfTuningMixedAC",
    "Task",
    "compare",
    "evaluate",
    "load",
    "read_log",
]

# Imported on first use, so that the command line's help does not wait for torch.
_HOMES = {
    "estimates": ("Estimate", "Estimator", "Task"),
    "evaluation": ("Comparison", "Result", "compare", "evaluate", "load"),
    "evaluation.auto": ("AutoEstimator",),
    "modules.mixed_ac": ("MixedAC",),
    "evaluation.paper": ("PaperEstimator",),
    "auto.search": ("Search",),
    "auto.module": ("SelfTuningMixedAC",),
    "logs": ("Episodes", "LogOptions", "read_log"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
