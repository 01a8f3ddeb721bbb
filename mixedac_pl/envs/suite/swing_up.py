"""A pendulum to swing up, and a dozen actors to rank on it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator
from scipy.constants import golden_ratio
from torch import Tensor
from torch.distributions import Distribution

from mixedac_pl.envs.problem import TrueValue
from mixedac_pl.envs.streams import Stream
from mixedac_pl.envs.suite.base import SuiteProblem, around, between, never
from mixedac_pl.envs.vector import Transition
from mixedac_pl.policies.distributions import ClippedNormal
from mixedac_pl.policies.protocol import Policy

_GRAVITY, _MOTOR, _TICK, _MOST_TORQUE, _MOST_SPEED = 15.0, 3.0, 0.05, 2.0, 8.0


class Actor(NamedTuple):
    """Pumps energy with a torque of up to ``push``, and catches the pendulum near the top with stiffness ``grip``.

    It aims at ``excess`` more energy than rest at the top has. A grip below 5 is weaker than gravity.
    """

    push: float
    excess: float
    grip: float

    def torque(self, state: np.ndarray) -> np.ndarray:
        """The ``[n, 1]`` torques at ``[n, 3]`` states."""
        cos, sin, speed = state.T
        lacking = self.excess + _GRAVITY * (1 - cos) - speed**2 / 2
        pump, catch = self.push * np.tanh(0.3 * lacking * speed), -self.grip * (sin + 0.25 * speed)
        return between(pump, catch, (10 * (cos - 0.8)).clip(0, 1)).clip(-_MOST_TORQUE, _MOST_TORQUE)[:, None]

    def __call__(self, state: Tensor, /) -> Distribution:
        return around(self.torque(state.detach().double().cpu().numpy()), 0)


# From poor to good: too little energy, a grip that slips, and then ever more push.
_FLAWED = [(1.0, -20, 2), (1.2, -10, 4), (0.15, 0, 3), (1.0, 6, 3), (1.0, 3, 3)]
_SOUND = [(0.3, 0, 6), (0.45, 0, 7), (0.6, 0, 7), (0.8, 0, 8), (1.1, 0, 8), (1.5, 0, 9), (2.0, 0, 10)]
_ACTORS = [Actor(*gains) for gains in (*_FLAWED, *_SOUND)]
_LOGGER, _TARGET = _ACTORS[6], _ACTORS[10]


@dataclass(frozen=True, kw_only=True)
class SwingUp(SuiteProblem):
    """A pendulum whose motor is too weak to lift it at once. Only the starts and the logger are random.

    The state is the cosine and sine of the angle from the top, and the angular speed. The graded policies are twelve
    deterministic actors. The logger is a middling one whose torque has normal noise of size ``noise``.
    """

    state_size: ClassVar[int] = 3
    action_space: ClassVar[spaces.Space] = spaces.Box(-_MOST_TORQUE, _MOST_TORQUE, (1,), np.float64)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 180, "episodes": 70, "noise": 1.15}
    _probe_episodes: ClassVar[int] = 2

    gamma: float = 0.99
    horizon: int = 200
    episodes: int = 60
    rollouts: int = 2
    start_rollouts: int = 2**14

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return _worlds(*rng.uniform(-1, 1, (2, count)) * [[np.pi], [1]])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        torque, spread = Actor(*between(np.array(_LOGGER), np.array(_TARGET), lean)).torque(state), 1 - lean
        if not spread * self.noise:
            return around(torque, 0)
        mean, bound = torch.from_numpy(torque), torch.tensor([_MOST_TORQUE], dtype=torch.float64, device="cpu")
        return ClippedNormal(mean, torch.full_like(mean, spread * self.noise), -bound, bound)

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        cos, sin, speed = world.T
        angle, torque = np.arctan2(sin, cos), action[:, 0].clip(-_MOST_TORQUE, _MOST_TORQUE)
        reward = -(angle**2) - 0.1 * speed**2 - 0.001 * torque**2
        speed = (speed + _TICK * (_GRAVITY * sin + _MOTOR * torque)).clip(-_MOST_SPEED, _MOST_SPEED)
        return Transition(_worlds(angle + _TICK * speed, speed), reward, never(world))

    def _value(self, policy: Policy) -> TrueValue:
        # Starts on a lattice err far less than random ones, so the standard error is an upper bound.
        place = np.arange(self.start_rollouts) + 0.5
        worlds = _worlds(np.pi * (2 * place / len(place) - 1), 2 * (place * golden_ratio % 1) - 1)
        returns = self._cached(repr(policy), lambda: self._returns(worlds, policy, Stream.START_ROLLOUTS.generator()))
        return TrueValue.of(returns["uncut"])

    def _graded(self) -> dict[str, Policy]:
        return {f"actor_{rank:02}": actor for rank, actor in enumerate(_ACTORS, 1)}


def _worlds(angle: np.ndarray, speed: np.ndarray) -> np.ndarray:
    return np.column_stack([np.cos(angle), np.sin(angle), speed])
