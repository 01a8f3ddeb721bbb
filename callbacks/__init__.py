"""Callbacks for the stages of a fit, and for watching a policy while it trains."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.callbacks.alpha import AlphaSelection
    from mixedac_pl.callbacks.evaluation import EvaluationMetrics
    from mixedac_pl.callbacks.policy_value import PolicyValue
    from mixedac_pl.callbacks.ratios import SelfNormalizedRatios

__all__ = [
    "AlphaSelection",
    "EvaluationMetrics",
    "PolicyValue",
    "SelfNormalizedRatios",
]

__getattr__, __dir__ = lazy_exports(__name__)
