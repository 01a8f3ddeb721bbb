"""Gymnasium's Hopper with a deterministic controller and a noisy logger that records no probabilities, as in D4RL."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, ClassVar

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator
from torch.distributions import Distribution

from mixedac_pl.envs.cache import Arrays
from mixedac_pl.envs.suite.base import SuiteProblem, between
from mixedac_pl.envs.vector import Transition
from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.distributions import ClippedNormal, PointMass

_RESET_NOISE = 5e-3
_SPEED_LIMIT = 10.0
_EFFORT_COST = 1e-3
_LEAST_HEIGHT = 0.7
_MOST_TILT = 0.2

# A linear controller from a short random search: weights on the observation less its resting value, then an offset.
_REST = np.array([1.25, *[0.0] * 10])
_GAINS = np.array(
    [
        [1.1, -14.21, 0.06, -0.25, 0.78, 0.29, 0.4, -0.9, -0.3, 0.0, 0.1, -0.21],
        [0.31, -5.1, -0.46, -2.34, 0.28, 0.23, 0.28, 0.01, -0.41, -0.23, -0.03, 0.92],
        [3.85, -4.02, 3.65, -1.51, 0.76, 0.1, -0.29, -0.32, -0.17, 0.13, -0.07, 0.6],
    ]
).T


@cache
def _simulator() -> Any:
    try:
        return gymnasium.make("Hopper-v5").unwrapped
    except (ImportError, gymnasium.error.DependencyNotInstalled) as error:
        raise InputError("The problem hopper needs MuJoCo. Run: pip install 'gymnasium[mujoco]'") from error


@dataclass(frozen=True, kw_only=True)
class Hopper(SuiteProblem):
    """A one-legged robot that hops forward until it falls. ``noise`` scales that of the logger's actions.

    A world is the observation, then the simulator's positions and speeds. The observation clips speeds, but rarely.
    """

    state_size: ClassVar[int] = 11
    action_space: ClassVar[spaces.Space] = spaces.Box(-1.0, 1.0, (3,), np.float64)
    final: ClassVar[Mapping[str, Any]] = {"episodes": 150, "noise": 1.2}
    large: ClassVar[bool] = True
    _logs_behavior: ClassVar[bool] = False
    _probe_episodes: ClassVar[int] = 2

    gamma: float = 0.99
    horizon: int = 500
    episodes: int = 130
    reference_states: int = 20
    rollouts: int = 2
    start_rollouts: int = 200

    def start(self, count: int, rng: Generator) -> np.ndarray:
        rest = np.concatenate([_simulator().init_qpos, _simulator().init_qvel])
        return _observed(rest + rng.uniform(-_RESET_NOISE, _RESET_NOISE, (count, len(rest))))

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        mean = torch.from_numpy(between(0.8, 1.0, lean) * np.tanh((state - _REST) @ _GAINS[:-1] + _GAINS[-1]))
        spread, bound = between(0.3 * self.noise, 0.0, lean), torch.ones(3, dtype=torch.float64, device="cpu")
        return ClippedNormal(mean, spread * bound, -bound, bound) if spread else PointMass(mean)

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        simulator, before = _simulator(), world[:, self.state_size :]
        import mujoco

        data, after = simulator.data, np.empty_like(before)
        for row, (physics, torque) in enumerate(zip(before, action, strict=True)):
            # The solver's first guess would otherwise come from another episode.
            data.qpos, data.qvel, data.ctrl, data.qacc_warmstart = physics[:6], physics[6:], torque, 0
            mujoco.mj_step(simulator.model, data, simulator.frame_skip)
            after[row, :6], after[row, 6:] = data.qpos, data.qvel
        upright = (after[:, 1] > _LEAST_HEIGHT) & (np.abs(after[:, 2]) < _MOST_TILT)
        reward = (after[:, 0] - before[:, 0]) / simulator.dt + upright - _EFFORT_COST * np.square(action).sum(1)
        return Transition(_observed(after), reward, ~upright)

    def _simulate(self, episodes: int, seed: int) -> Episodes:
        simulate = super()._simulate
        # The cache's own key rests on a log of this size.
        if episodes <= self._probe_episodes:
            return simulate(episodes, seed)

        def compute() -> Arrays:
            log = simulate(episodes, seed)
            return {one.name: part.numpy() for one in fields(log) if (part := getattr(log, one.name)) is not None}

        stored = self._cached(f"log of {episodes} episodes, seed {seed}", compute)
        parts: dict[str, Any] = {name: torch.from_numpy(part) for name, part in stored.items()}
        return Episodes(**parts)


def _observed(physics: np.ndarray) -> np.ndarray:
    return np.hstack([physics[:, 1:6], physics[:, 6:].clip(-_SPEED_LIMIT, _SPEED_LIMIT), physics])
