"""Three of Gymnasium's own tasks, each with a logger and a better target."""

import numpy as np
import torch
from torch.distributions import Normal

from mixedac_pl.envs import GymnasiumProblem
from mixedac_pl.policies import EpsilonGreedy

# The best move in each cell of the slippery lake.
_ROUTE = np.array([0, 3, 3, 3, 0, 0, 0, 0, 3, 1, 0, 0, 0, 2, 1, 0])


def _pump(state: torch.Tensor) -> torch.Tensor:
    """Prefer the torque that follows the lower joint's motion."""
    return state[:, 5:6] * torch.tensor([-1.0, 0.0, 1.0])


def _cross(state: torch.Tensor) -> np.ndarray:
    return np.eye(4)[_ROUTE[np.asarray(state)[:, 0].astype(int)]]


def _damp(gain: float, noise: float) -> object:
    return lambda state: Normal(gain * state[:, 2:3].clamp(-1, 1), noise)


def _task(env: str, behavior: object, target: object, gamma: float, episodes: int) -> GymnasiumProblem:
    policies = {"behavior_policy": behavior, "target_policy": target}
    return GymnasiumProblem(env=env, gamma=gamma, episodes=episodes, reference_states=100, rollouts=40, **policies)


TASKS = {
    "acrobot": lambda: _task("Acrobot-v1", EpsilonGreedy(_pump, 0.6), EpsilonGreedy(_pump, 0.2), 0.99, 100),
    "frozen_lake": lambda: _task("FrozenLake-v1", EpsilonGreedy(_cross, 0.5), EpsilonGreedy(_cross, 0.1), 0.95, 1000),
    "pendulum": lambda: _task("Pendulum-v1", _damp(0.2, 1.0), _damp(0.8, 0.6), 0.95, 100),
}
