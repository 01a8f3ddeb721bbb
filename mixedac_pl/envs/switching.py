"""The paper's Env I and Env II: linear systems in which a binary action picks the transition matrix."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mixedac_pl.envs.streams import Stream
from mixedac_pl.envs.vector import MonteCarloProblem, Transition
from mixedac_pl.policies.known import LogisticPolicy
from mixedac_pl.policies.protocol import Policy

_GOAL = np.array([0.1, 0.05, 0.0, -0.05, 0.08])
_BEHAVIOR_WEIGHTS = (-0.3, 0.7, -0.5, 0.25, -0.15)
_TARGET_WEIGHTS = (0.45, 1.10, -0.10, 0.35, 0.20)
_PROCESS_NOISE = 0.05
_SENSOR_NOISE = 0.15
_REFERENCE_SPREAD = 0.15

_MATRICES = np.array(
    [
        [
            [0.90, 0.10, 0.00, 0.00, 0.00],
            [0.00, 0.82, 0.10, 0.00, 0.00],
            [0.00, 0.00, 0.85, 0.08, 0.00],
            [0.00, 0.00, 0.00, 0.80, 0.10],
            [0.00, 0.00, 0.00, 0.00, 0.78],
        ],
        [
            [0.72, 0.20, 0.08, 0.00, 0.00],
            [0.00, 0.84, 0.12, 0.04, 0.00],
            [0.00, 0.00, 0.80, 0.12, 0.05],
            [0.00, 0.00, 0.00, 0.82, 0.12],
            [0.00, 0.00, 0.00, 0.00, 0.76],
        ],
    ]
)


def _draw_latent_system() -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(999)
    matrices = rng.standard_normal((2, 8, 8))
    matrices *= (np.array([0.87, 0.83]) / np.abs(np.linalg.eigvals(matrices)).max(1))[:, None, None]
    sensor = rng.standard_normal((5, 8))
    return matrices, sensor / np.linalg.norm(sensor, axis=1, keepdims=True)


_LATENT_MATRICES, _SENSOR = _draw_latent_system()


def _advance(matrices: np.ndarray, vector: np.ndarray, action: np.ndarray, rng: Generator) -> np.ndarray:
    moved = np.where(action[:, None] == 1, vector @ matrices[1].T, vector @ matrices[0].T)
    return moved + _PROCESS_NOISE * rng.standard_normal(vector.shape)


@dataclass(frozen=True, kw_only=True)
class _Switching(MonteCarloProblem):
    state_size: ClassVar[int] = 5
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)

    @property
    def target(self) -> Policy:
        return LogisticPolicy(_TARGET_WEIGHTS)

    @property
    def behavior(self) -> Policy:
        return LogisticPolicy(_BEHAVIOR_WEIGHTS)

    def _graded(self) -> dict[str, Policy]:
        gains = (-2.0, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0)
        return {f"gain_{gain:g}": LogisticPolicy(tuple(gain * weight for weight in _TARGET_WEIGHTS)) for gain in gains}

    def _reference_worlds(self) -> np.ndarray:
        return _REFERENCE_SPREAD * Stream.REFERENCE_STATES.generator().standard_normal((self.reference_states, 5))


@dataclass(frozen=True, kw_only=True)
class Env1(_Switching):
    """Five observed coordinates, and a reward that falls with the squared distance from a goal.

    >>> Env1().record(episodes=2).state.shape
    torch.Size([120, 5])
    """

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, 5))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        reward = -np.square(world - _GOAL).sum(1)
        return Transition(_advance(_MATRICES, world, action, rng), reward, np.zeros(len(world), bool))


@dataclass(frozen=True, kw_only=True)
class Env2(_Switching):
    """Eight hidden coordinates, seen through five noisy sensors.

    A reference value starts from the smallest hidden vector that explains its state, so it is no function of the
    observed process alone.
    """

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return self._sense(rng.standard_normal((count, 8)), rng)

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        reward = -0.2 * np.square(world[:, :5] - _GOAL).sum(1) - 0.02 * action
        latent = _advance(_LATENT_MATRICES, world[:, 5:], action, rng)
        return Transition(self._sense(latent, rng), reward, np.zeros(len(world), bool))

    def _reference_worlds(self) -> np.ndarray:
        state = super()._reference_worlds()
        return np.hstack([state, (state @ np.linalg.pinv(_SENSOR).T).clip(-4, 4)])

    @staticmethod
    def _sense(latent: np.ndarray, rng: Generator) -> np.ndarray:
        return np.hstack([latent @ _SENSOR.T + _SENSOR_NOISE * rng.standard_normal((len(latent), 5)), latent])
