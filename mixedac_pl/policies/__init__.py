"""Target policies: adapters for what users have, and their probabilities on a log."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mixedac_pl.policies.adapters import EpsilonGreedy, FunctionPolicy, GaussianSmoothing, TargetColumns
    from mixedac_pl.policies.attach import TargetScorer, attach_target
    from mixedac_pl.policies.known import (
        LinearGaussianPolicy,
        LogisticPolicy,
        SquashedGaussian,
        SquashedGaussianMixture,
        SquashedGaussianPolicy,
        TabularPolicy,
    )
    from mixedac_pl.policies.protocol import Policy
    from mixedac_pl.policies.sb3 import from_sb3
    from mixedac_pl.policies.specs import parse_target

__all__ = [
    "EpsilonGreedy",
    "FunctionPolicy",
    "GaussianSmoothing",
    "LinearGaussianPolicy",
    "LogisticPolicy",
    "Policy",
    "SquashedGaussian",
    "SquashedGaussianMixture",
    "SquashedGaussianPolicy",
    "TabularPolicy",
    "TargetColumns",
    "TargetScorer",
    "attach_target",
    "from_sb3",
    "parse_target",
]


def __getattr__(name: str) -> Any:
    # Loaded on demand, so that naming the Policy protocol does not import the readers of logs.
    if name in __all__:
        for module in ("protocol", "known", "adapters", "sb3", "specs", "attach"):
            if name in (found := import_module(f"{__name__}.{module}")).__all__:
                return getattr(found, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
