"""A linear system with quadratic costs: continuous actions, and values in closed form."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator

from mixedac_pl.envs.problem import Reference, TrueValue
from mixedac_pl.envs.vector import Transition, VectorProblem
from mixedac_pl.policies.known import LinearGaussianPolicy
from mixedac_pl.policies.protocol import Policy

# The state is the position and speed of one damped mass, then of another. A spring joins them; each has its own motor.
_DRIFT = np.array([[0.95, 0.2, 0, 0], [-0.05, 0.8, 0.05, 0], [0, 0, 0.95, 0.2], [0.05, 0, -0.05, 0.8]])
_MOTORS = np.array([[0, 0], [0.3, 0], [0, 0], [0, 0.3]])
_NOISE = 0.1
_EFFORT_COST = 0.1
_FEEDBACK = ((-1.0, -1.0, 0.0, 0.0), (0.0, 0.0, -1.0, -1.0))


def _controller(gain: float, scale: float = 0.6) -> LinearGaussianPolicy:
    return LinearGaussianPolicy(tuple(tuple(gain * weight for weight in row) for row in _FEEDBACK), scale)


@dataclass(frozen=True, kw_only=True)
class LQR(VectorProblem):
    """Two coupled masses to bring to rest, with reward ``-|state|^2 - 0.1 |action|^2``.

    >>> LQR().start_value().stderr
    0.0
    """

    state_size: ClassVar[int] = 4
    action_space: ClassVar[spaces.Space] = spaces.Box(-np.inf, np.inf, (2,), np.float64)

    episodes: int = 80

    @property
    def target(self) -> Policy:
        return _controller(0.5)

    @property
    def behavior(self) -> Policy:
        return _controller(0.1, scale=1.0)

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, 4))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        reward = -np.square(world).sum(1) - _EFFORT_COST * np.square(action).sum(1)
        world = world @ _DRIFT.T + action @ _MOTORS.T + _NOISE * rng.standard_normal(world.shape)
        return Transition(world, reward, np.zeros(len(world), bool))

    def reference(self, truncated: bool = False) -> Reference:
        states = self._reference_worlds()
        curvature, constant = self._quadratic(self.target, truncated)
        values = torch.from_numpy(-(states @ curvature * states).sum(1) - constant)
        return Reference(self._state(states), values, torch.zeros_like(values))

    def _value(self, policy: Policy) -> TrueValue:
        curvature, constant = self._quadratic(policy, truncated=False)
        return TrueValue(float(-np.trace(curvature) - constant), 0.0)

    def _graded(self) -> dict[str, Policy]:
        return {f"gain_{gain:g}": _controller(gain) for gain in (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5)}

    def _quadratic(self, policy: Policy, truncated: bool) -> tuple[np.ndarray, float]:
        """The ``P`` and ``c`` of ``V(s) = -s'Ps - c``."""
        assert isinstance(policy, LinearGaussianPolicy)
        gain = np.array(policy.gain)
        closed = _DRIFT + _MOTORS @ gain
        shock = policy.scale**2 * _MOTORS @ _MOTORS.T + _NOISE**2 * np.eye(4)
        # One Bellman backup is affine in (P, c), so both horizons are a matter of linear algebra on 17 numbers.
        cost = np.append(np.eye(4) + _EFFORT_COST * gain.T @ gain, _EFFORT_COST * len(gain) * policy.scale**2)
        backup = np.block([[np.kron(closed.T, closed.T), np.zeros((16, 1))], [shock.reshape(1, 16), np.ones((1, 1))]])
        solution = self._discounted_sum(backup, cost, truncated)
        return solution[:-1].reshape(4, 4), solution[-1]
