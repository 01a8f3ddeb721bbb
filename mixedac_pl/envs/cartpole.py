"""Balancing a pole: a problem whose episodes end."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mixedac_pl.envs.vector import MonteCarloProblem, Transition
from mixedac_pl.policies.known import LogisticPolicy
from mixedac_pl.policies.protocol import Policy

_GRAVITY = 9.8
_PUSH = 10.0
_POLE_MASS = 0.1
_TOTAL_MASS = 1.1
_HALF_LENGTH = 0.5
_TICK = 0.02
_TRACK_LIMIT = 2.4
_ANGLE_LIMIT = math.radians(12)

# Push toward the side that the pole leans and falls to.
_FEEDBACK = (0.0, 0.0, 6.0, 1.0)


def _controller(gain: float) -> Policy:
    return LogisticPolicy(tuple(gain * weight for weight in _FEEDBACK))


@dataclass(frozen=True, kw_only=True)
class CartPole(MonteCarloProblem):
    """Gymnasium's CartPole-v1 in float64. All policies follow one feedback rule, more or less firmly."""

    state_size: ClassVar[int] = 4
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)

    gamma: float = 0.99
    horizon: int = 500
    episodes: int = 100
    start_rollouts: int = 20_000

    @property
    def target(self) -> Policy:
        return _controller(1.5)

    @property
    def behavior(self) -> Policy:
        return _controller(0.75)

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.uniform(-0.05, 0.05, (count, 4))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        _, speed, angle, spin = world.T
        sin, cos = np.sin(angle), np.cos(angle)
        lever = _POLE_MASS * _HALF_LENGTH / _TOTAL_MASS
        drive = (2 * action - 1) * _PUSH / _TOTAL_MASS + lever * spin**2 * sin
        spin_rate = (_GRAVITY * sin - drive * cos) / (4 / 3 * _HALF_LENGTH - lever * cos**2)
        world = world + _TICK * np.column_stack([speed, drive - lever * spin_rate * cos, spin, spin_rate])
        fallen = (np.abs(world[:, 0]) > _TRACK_LIMIT) | (np.abs(world[:, 2]) > _ANGLE_LIMIT)
        return Transition(world, np.ones(len(world)), fallen)

    def _graded(self) -> dict[str, Policy]:
        return {f"gain_{gain:g}": _controller(gain) for gain in (0.0, 0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75)}
