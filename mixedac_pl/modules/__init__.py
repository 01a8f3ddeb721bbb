"""The stages of Mixed-AC as LightningModules, and the parts that they are built from."""

from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.fixed import FeatureMap, RandomFeatures
from mixedac_pl.modules.features.kernel import GaussianKernel, Kernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.residuals import CenteredResidual, MixedResidual, TracedResidual
from mixedac_pl.modules.solvers import AdamWSolver, ExactSolver, Solver
from mixedac_pl.modules.value import MixedACValueModule

__all__ = [
    "AdamWSolver",
    "BehaviorModel",
    "CenteredResidual",
    "ConditionalMeanModule",
    "CrossFitBehavior",
    "ExactSolver",
    "FeatureMap",
    "GaussianKernel",
    "Kernel",
    "KernelFeatures",
    "MaternKernel",
    "MixedACValueModule",
    "MixedResidual",
    "MixtureBehavior",
    "Portable",
    "QuadraticKernel",
    "RandomFeatures",
    "Recipe",
    "SoftmaxBehavior",
    "Solver",
    "TracedResidual",
]
