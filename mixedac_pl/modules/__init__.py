"""The stages of Mixed-AC as LightningModules, and the parts that they are built from."""

from mixedac_pl.modules.behavior import BehaviorModel, MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.candidates import Recipe
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.cross_fit import CrossFitBehavior
from mixedac_pl.modules.features import FeatureMap, RandomFeatures
from mixedac_pl.modules.kernel_features import GaussianKernel, Kernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.portable import Portable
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
