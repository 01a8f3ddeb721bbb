"""Serving customers: heavy-tailed spending, rare clicks on many items, and rewards that jump."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from scipy.special import expit, softmax
from torch.distributions import Distribution

from mixedac_pl.envs.suite.base import SuiteProblem, between, choice, either, never
from mixedac_pl.envs.vector import Transition

_ITEMS = 40
_TASTES = 5
_CATALOG = np.random.default_rng(40).standard_normal((_TASTES + 1, _ITEMS))
_APPEAL, _POPULARITY = _CATALOG[:-1] / np.sqrt(_TASTES), _CATALOG[-1]

_TIERS = np.array([-0.6, 0.1, 0.5, 1.2])
_TIER_REWARDS = np.array([-1.0, 0.0, 1.0, 3.0, 0.5])


@dataclass(frozen=True, kw_only=True)
class Subscribers(SuiteProblem):
    """Subscribers who get nothing, a message or a discount, spend log-normal sums now and then, and leave.

    The state is engagement, weariness of contact, means, and loyalty.
    """

    state_size: ClassVar[int] = 4
    action_space: ClassVar[spaces.Space] = spaces.Discrete(3)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 45, "episodes": 420, "noise": 1.1}

    gamma: float = 0.98
    horizon: int = 60
    episodes: int = 300
    start_rollouts: int = 40_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        engagement, means = rng.standard_normal((2, count))
        return np.column_stack([0.8 * engagement, rng.uniform(0, 0.4, count), means, rng.uniform(0, 0.5, count)])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        engagement, weariness, means, _ = state.T
        zero = np.zeros(len(state))
        habit = np.column_stack([zero, 0.2 * engagement - 0.3, zero - 0.9])
        tailored = np.column_stack([zero, 1 - 4 * weariness + 0.5 * engagement, -1.5 * engagement + 0.5 * means - 0.3])
        return choice(softmax(between(habit, tailored, lean), 1))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        engagement, weariness, means, loyalty = world.T
        shock, luck = self.noise * rng.standard_normal((2, len(world))), rng.random((2, len(world)))
        buys = luck[0] < expit(engagement - 1 + 0.4 * (action == 2))
        reward = 0.3 + buys * np.exp(0.3 + 0.4 * means + 1.1 * shock[0]) * np.where(action == 2, 0.7, 1)
        leaves = luck[1] < 0.003 + 0.15 * expit(-2.2 - 1.5 * engagement + 1.5 * weariness - loyalty)
        lift = np.choose(action, [0, 0.25 * (1 - 2 * weariness), 0.55 * expit(-2 * engagement)])
        engagement = 0.9 * engagement - 0.08 + lift + 0.25 * shock[1]
        state = [engagement, 0.8 * weariness + 0.2 * (action == 1), means, 0.97 * loyalty + 0.1 * buys]
        return Transition(np.column_stack(state), reward, leaves)


@dataclass(frozen=True, kw_only=True)
class Clicks(SuiteProblem):
    """One of 40 items is shown to a visitor with five tastes, who rarely clicks. Nothing follows, so gamma is 0."""

    state_size: ClassVar[int] = _TASTES
    action_space: ClassVar[spaces.Space] = spaces.Discrete(_ITEMS)
    final: ClassVar[Mapping[str, Any]] = {"episodes": 15_000, "noise": 1.6}

    gamma: float = 0.0
    horizon: int = 1
    episodes: int = 12_000
    rollouts: int = 4000
    start_rollouts: int = 300_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, _TASTES))

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        match = state @ _APPEAL
        return choice(softmax(between(0.2 * match + 0.4 * _POPULARITY, 3 * match + _POPULARITY, lean), 1))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        match = (world * _APPEAL.T[action]).sum(1)
        mood = 0.4 * np.sin(2 * world[:, 0]) + 0.4 * self.noise * rng.standard_normal(len(world))
        click = rng.random(len(world)) < expit(-4.1 + 1.8 * np.tanh(match / 1.5) + 0.3 * _POPULARITY[action] + mood)
        return Transition(world, click.astype(float), ~never(world))


@dataclass(frozen=True, kw_only=True)
class Thresholds(SuiteProblem):
    """A large log of accounts whose pay jumps between tiers, with a bonus and a fee that have hard edges too.

    The state is usage, credit and the season. The action promotes usage, at the cost of credit.
    """

    state_size: ClassVar[int] = 3
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 40, "episodes": 8000, "noise": 1.15}
    large: ClassVar[bool] = True

    gamma: float = 0.9
    horizon: int = 50
    episodes: int = 6000
    start_rollouts: int = 200_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return rng.standard_normal((count, 3)) * [0.8, 0.6, 1]

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        usage, credit, _ = state.T
        rule = np.where((usage < 0.8) & (credit > -0.9), 0.85, 0.15)
        return either(between(expit(0.3 * credit - 0.1), rule, lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        usage, credit, season = world.T
        shock = rng.standard_normal((4, len(world)))
        reward = _TIER_REWARDS[np.digitize(usage, _TIERS)] + 2 * ((season > 0.5) & (credit > 0) & (usage > 0.1))
        reward += 0.5 * self.noise * shock[0] - 2 * (credit < -1) - 0.2 * action
        usage = 0.85 * usage - 0.2 + action * np.where(season > -0.5, 0.5, 0.25) + 0.15 * self.noise * shock[1]
        credit = 0.85 * credit + 0.12 - 0.2 * action + 0.2 * self.noise * shock[2]
        return Transition(np.column_stack([usage, credit, 0.8 * season + 0.6 * shock[3]]), reward, never(world))
