"""Simulated problems, with logs to learn from and true values to score against.

Importing this package registers the Gymnasium environments ``mixedac/Env1-v0`` and its siblings.
"""

from mixedac_pl.envs.cartpole import CartPole
from mixedac_pl.envs.gym import GymnasiumProblem
from mixedac_pl.envs.lqr import LQR
from mixedac_pl.envs.metaworld import MetaWorld
from mixedac_pl.envs.problem import GradedTarget, Problem, Reference, TrueValue
from mixedac_pl.envs.registry import make_problem
from mixedac_pl.envs.switching import Env1, Env2
from mixedac_pl.envs.tabular import Tabular

__all__ = [
    "LQR",
    "CartPole",
    "Env1",
    "Env2",
    "GradedTarget",
    "GymnasiumProblem",
    "MetaWorld",
    "Problem",
    "Reference",
    "Tabular",
    "TrueValue",
    "make_problem",
]
