"""The stages of Mixed-AC as LightningModules, and the parts that they are built from."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior
    from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
    from mixedac_pl.modules.critic import ConditionalMeanModule
    from mixedac_pl.modules.dynamics import DynamicsModule
    from mixedac_pl.modules.feature_learner import FeatureLearner
    from mixedac_pl.modules.features.actions import ActionFeatures
    from mixedac_pl.modules.features.default import AutoFeatures
    from mixedac_pl.modules.features.fixed import FeatureMap, RandomFeatures
    from mixedac_pl.modules.features.kernel import GaussianKernel, Kernel, KernelFeatures, MaternKernel, QuadraticKernel
    from mixedac_pl.modules.features.learned import LearnedFeatures
    from mixedac_pl.modules.features.sharp import CodedFeatures, TreeFeatures
    from mixedac_pl.modules.portable import Portable
    from mixedac_pl.modules.recipe import Recipe
    from mixedac_pl.modules.residuals import CenteredResidual, MixedResidual, Residual, TracedResidual
    from mixedac_pl.modules.selection import SelectionRule, SquaredResidualRule
    from mixedac_pl.modules.solvers import AdamWSolver, ExactSolver, Solver
    from mixedac_pl.modules.value import MixedACValueModule

__all__ = [
    "ActionFeatures",
    "AdamWSolver",
    "AutoFeatures",
    "BehaviorModel",
    "CenteredResidual",
    "CodedFeatures",
    "ConditionalMeanModule",
    "CrossFitBehavior",
    "DynamicsModule",
    "ExactSolver",
    "FeatureLearner",
    "FeatureMap",
    "GaussianKernel",
    "Kernel",
    "KernelFeatures",
    "LearnedFeatures",
    "MaternKernel",
    "MixedACValueModule",
    "MixedResidual",
    "MixtureBehavior",
    "Portable",
    "QuadraticKernel",
    "RandomFeatures",
    "Recipe",
    "Residual",
    "SelectionRule",
    "SoftmaxBehavior",
    "Solver",
    "SquaredResidualRule",
    "TracedResidual",
    "TreeFeatures",
]

__getattr__, __dir__ = lazy_exports(__name__)
