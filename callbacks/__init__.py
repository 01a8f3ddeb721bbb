"""Callbacks for the stages of a fit, and for watching a policy while it trains."""

from mixedac_pl.callbacks.alpha import AlphaSelection
from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.callbacks.policy_value import PolicyValue
from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.callbacks.stacking import SelectionRule, SquaredResidualRule

__all__ = [
    "AlphaSelection",
    "EvaluationMetrics",
    "PolicyValue",
    "SelectionRule",
    "SelfNormalizedRatios",
    "SquaredResidualRule",
]
