"""Offline policy evaluation with Mixed-AC."""

from typing import TYPE_CHECKING

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.auto.module import SelfTuningMixedAC
    from mixedac_pl.auto.search import Search
    from mixedac_pl.estimates import Estimate, Estimator, Task
    from mixedac_pl.evaluation import Comparison, Result, compare, evaluate, load
    from mixedac_pl.evaluation.auto import AutoEstimator
    from mixedac_pl.evaluation.paper import PaperEstimator
    from mixedac_pl.improvement.api import improve
    from mixedac_pl.logs import Episodes, LogOptions, read_log
    from mixedac_pl.modules.mixed_ac import MixedAC
    from mixedac_pl.results.proposal import Proposal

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
    "Proposal",
    "Result",
    "Search",
    "SelfTuningMixedAC",
    "Task",
    "compare",
    "evaluate",
    "improve",
    "load",
    "read_log",
]

# One name at a time, so that the command line's help does not wait for torch, nor a prediction for Lightning.
_HOMES = "logs", "estimates", "evaluation", "auto.module", "modules.mixed_ac", "evaluation.auto", "evaluation.paper"
__getattr__, __dir__ = lazy_exports(__name__, *_HOMES, "improvement.api", together=False)
