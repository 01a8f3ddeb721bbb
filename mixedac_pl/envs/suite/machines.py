"""Running machines: many continuous actions, wear beyond the log, and columns that do not matter."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from scipy.special import expit
from torch.distributions import Distribution

from mixedac_pl.envs.suite.base import SuiteProblem, around, between, choice, either, never
from mixedac_pl.envs.vector import Transition

# How six actuators move eight coordinates: each pushes a few neighbors along the ring.
_ACTUATORS = np.exp(1.5 * (np.cos(2 * np.pi * (np.arange(6)[:, None] / 6 - np.arange(8) / 8)) - 1)) ** 2
_FEEDBACK = np.linalg.pinv(_ACTUATORS)

_COLUMNS = 60
_MATTER = [7, 23, 41]


@dataclass(frozen=True, kw_only=True)
class Controller(SuiteProblem):
    """A ring of eight coupled coordinates, held near rest by six saturating actuators. The target is deterministic.

    Args:
        target_noise: The standard deviation of the target's actions. The logger's is 0.5.
    """

    state_size: ClassVar[int] = 8
    action_space: ClassVar[spaces.Space] = spaces.Box(-np.inf, np.inf, (6,), np.float64)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 30, "episodes": 260, "noise": 1.3}

    gamma: float = 0.9
    horizon: int = 40
    episodes: int = 150
    target_noise: float = 0.0

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return 0.8 * rng.standard_normal((count, 8))

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        return around(-np.tanh(between(0.35, 0.9, lean) * state @ _FEEDBACK), between(0.5, self.target_noise, lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        reward = -np.log1p(np.square(world)).sum(1) / 2 - 0.05 * np.square(action).sum(1)
        drift = 0.85 * world + 0.15 * np.sin(1.5 * np.roll(world, 1, 1))
        shock = 0.12 * self.noise * rng.standard_normal(world.shape)
        return Transition(drift + 0.35 * np.tanh(action) @ _ACTUATORS + shock, reward, never(world))


@dataclass(frozen=True, kw_only=True)
class NoisyController(Controller):
    """``Controller`` with a little noise on the target, which gives it ratios to the logger, though wild ones."""

    target_noise: float = 0.15


@dataclass(frozen=True, kw_only=True)
class Wear(SuiteProblem):
    """A machine that is run gently, run hard or serviced. The target puts off service, into wear that logs hardly show.

    The state is wear, heat and demand. Faults grow steeply with wear.
    """

    state_size: ClassVar[int] = 3
    action_space: ClassVar[spaces.Space] = spaces.Discrete(3)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 50, "episodes": 150, "noise": 1.2}

    horizon: int = 60
    episodes: int = 100
    start_rollouts: int = 10_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return np.column_stack([rng.uniform(0, 0.4, count), rng.uniform(0, 0.6, count), rng.standard_normal(count)])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        wear, _, demand = state.T
        service = between(0.04 + 0.26 * expit(8 * (wear - 0.45)), 0.01 + 0.6 * expit(8 * (wear - 1.5)), lean)
        hard = expit(between(-0.2, 1.2, lean) + 0.5 * demand)
        return choice(np.column_stack([(1 - service) * (1 - hard), (1 - service) * hard, service]))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        wear, heat, demand = world.T
        shock = rng.standard_normal((3, len(world)))
        pace, serviced = np.choose(action, [0.5, 1.0, 0.0]), action == 2
        faults = 3.5 * expit(6 * (wear - 1.1))
        reward = pace * (2 + 0.6 * np.tanh(demand) - faults) - 0.5 * serviced + 0.3 * self.noise * shock[0]
        worn = wear + 0.06 * pace * (1 + heat) * np.exp(0.3 * self.noise * shock[1])
        state = [np.where(serviced, 0.1 * wear, worn), 0.7 * heat + 0.3 * pace**2, 0.8 * demand + 0.6 * shock[2]]
        return Transition(np.column_stack(state), reward, never(world))


@dataclass(frozen=True, kw_only=True)
class Distractors(SuiteProblem):
    """A process with 60 sensors, of which 3 matter. The others drift as slowly, on the same scale."""

    state_size: ClassVar[int] = _COLUMNS
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 30, "episodes": 250, "noise": 1.2}

    gamma: float = 0.9
    horizon: int = 40
    episodes: int = 150
    start_rollouts: int = 10_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, _COLUMNS))

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        level, inflow, _ = state[:, _MATTER].T
        return either(between(expit(0.3 * inflow), 0.05 + 0.9 * expit(-3 * level - inflow), lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        level, inflow, price = world[:, _MATTER].T
        shock = rng.standard_normal(world.shape)
        reward = (2 + np.tanh(price)) * np.exp(-np.square(level)) - 0.2 * np.abs(level) - 0.1 * action
        reward += 0.3 * self.noise * rng.standard_normal(len(world))
        following = 0.8 * world + 0.6 * shock
        moved = 0.85 * level + 0.25 * np.sin(inflow) + 0.45 * (2 * action - 1)
        following[:, _MATTER[0]] = moved + 0.2 * self.noise * shock[:, _MATTER[0]]
        return Transition(following, reward, never(world))
