"""Target policies: adapters for what users have, and their probabilities on a log."""

from mixedac_pl.policies.adapters import EpsilonGreedy, FunctionPolicy, GaussianSmoothing, TargetColumns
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
from mixedac_pl.policies.scoring.attach import TargetScorer, attach_target
from mixedac_pl.policies.specs import parse_target
from mixedac_pl.policies.stated import UsualCare, WhereAvailable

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
    "UsualCare",
    "WhereAvailable",
    "attach_target",
    "from_sb3",
    "parse_target",
]
