"""Treating people: a late outcome, many doses, lasting hidden traits, and rare events."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator
from scipy.special import expit, softmax
from torch.distributions import Distribution

from mixedac_pl.envs.problem import Reference, TrueValue
from mixedac_pl.envs.suite.base import SuiteProblem, between, choice, either, never
from mixedac_pl.envs.vector import Transition
from mixedac_pl.policies.protocol import Policy

_DOSES = 25
_EVENT_RATE = 0.01


@dataclass(frozen=True, kw_only=True)
class Visits(SuiteProblem):
    """A course of ``horizon`` visits with one outcome at its end. The state does not tell which visit it is.

    The state is severity, side effects, age and a marker of who responds. The actions are no, mild and strong care.
    """

    state_size: ClassVar[int] = 4
    action_space: ClassVar[spaces.Space] = spaces.Discrete(3)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 10, "episodes": 550, "noise": 1.2}

    gamma: float = 0.99
    horizon: int = 8
    episodes: int = 800
    start_rollouts: int = 100_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        severity, age, marker = rng.standard_normal((3, count))
        return np.column_stack([1 + 0.7 * severity + 0.2 * age, rng.gamma(2, 0.2, count), age, marker, np.zeros(count)])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        severity, burden, age, marker = state.T
        zero = np.zeros(len(state))
        habit = np.column_stack([zero, 0.3 * severity - 0.2, 0.5 * severity - 0.3 * age - 0.9])
        guideline = np.column_stack([zero, 1.5 * severity + 0.8, 2 * severity + 2 * marker - 1.5 * burden + 0.5])
        return choice(softmax(between(habit, guideline, lean), 1))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        severity, burden, age, marker, visit = world.T
        shock = self.noise * rng.standard_normal((3, len(world)))
        relief = np.choose(action, [0, 0.22, 0.65 * expit(2 * marker)]) * expit(2 * severity + 1)
        severity = 0.9 * severity + 0.2 + 0.04 * age - relief + 0.25 * shock[0]
        burden = np.abs(0.75 * burden + np.choose(action, [0, 0.06, 0.3]) * (1 + 0.3 * np.tanh(age)) + 0.08 * shock[1])
        done = visit + 1 >= self.horizon
        outcome = 10 * expit(1.5 - 1.5 * severity) - 1.2 * burden**2 + shock[2]
        return Transition(np.column_stack([severity, burden, age, marker, visit + 1]), done * outcome, done)


@dataclass(frozen=True, kw_only=True)
class Doses(SuiteProblem):
    """Keeping a drug's effect within range with 25 ordered doses. The target is a protocol that names one dose.

    The logger ignores clearance, so it seldom gives the protocol's dose to those who clear the drug fast.

    The state is the drug's level, its lagging effect, the patient's clearance, and accumulated toxicity.
    """

    state_size: ClassVar[int] = 4
    action_space: ClassVar[spaces.Space] = spaces.Discrete(_DOSES)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 24, "episodes": 320, "noise": 1.25}

    horizon: int = 30
    episodes: int = 200
    start_rollouts: int = 10_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        level = rng.gamma(3, 0.25, count)
        effect = level * rng.uniform(0.6, 1.2, count)
        return np.column_stack([level, effect, rng.uniform(0.15, 0.85, count), rng.gamma(1, 0.1, count)])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        level, effect, clearance, toxicity = state.T
        protocol = (20 * (1.15 - (1 - clearance) * level) + 5 * (1.1 - effect) - 2 * toxicity).round()
        chances = np.eye(_DOSES)[protocol.clip(0, _DOSES - 1).astype(int)]
        if lean < 1:
            habit = softmax(-0.5 * ((np.arange(_DOSES) - (11 - 3 * effect)[:, None]) / 4) ** 2, 1)
            chances = between(0.9 * habit + 0.1 / _DOSES, chances, lean)
        return choice(chances)

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        level, effect, clearance, toxicity = world.T
        shock = self.noise * rng.standard_normal((3, len(world)))
        level = ((1 - clearance) * level + action / 20) * np.exp(0.15 * shock[0])
        effect = 0.5 * effect + 1.25 * level**2 / (1.6 + level**2) + 0.05 * shock[1]
        toxicity = 0.85 * toxicity + 0.5 * np.maximum(level - 1.35, 0) + 0.12 * (action / 20) ** 2
        reward = 2 * np.exp(-0.5 * ((effect - 1.1) / 0.2) ** 2) - toxicity + 0.3 * shock[2]
        return Transition(np.column_stack([level, effect, clearance, toxicity]), reward, never(world))


@dataclass(frozen=True, kw_only=True)
class Traits(SuiteProblem):
    """A few people, prompted or not to be active, over many days.

    The state is recent activity, weariness of prompts, and the weather. Each person's usual activity and response to
    prompts last, and are not logged.
    """

    state_size: ClassVar[int] = 3
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 120, "episodes": 48, "noise": 1.2}
    markov: ClassVar[bool] = False

    horizon: int = 150
    episodes: int = 40
    start_rollouts: int = 10_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        usual, response, weather, luck = rng.standard_normal((4, count))
        return np.column_stack([1.5 + 0.4 * usual + 0.5 * luck, rng.uniform(0, 0.6, count), weather, usual, response])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        activity, weariness, weather = state.T
        timely = expit(1.5 * weather - 3 * weariness - 0.3 * activity + 1.5).clip(0.1, 0.9)
        return either(between(0.4, timely, lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        activity, weariness, weather, usual, response = world.T
        shock = rng.standard_normal((2, len(world)))
        lift = action * (0.6 + 0.4 * response) * np.exp(-1.5 * weariness) * 2 * expit(2 * weather)
        drive = 0.7 + 0.7 * usual + 0.25 * activity + 0.2 * weather + lift - 0.4 * weariness
        reward = np.logaddexp(0, drive + self.noise * shock[0])
        state = [0.6 * activity + 0.4 * reward, 0.8 * weariness + 0.2 * action, 0.6 * weather + 0.8 * shock[1]]
        return Transition(np.column_stack([*state, usual, response]), reward, never(world))


@dataclass(frozen=True, kw_only=True)
class RareEvents(SuiteProblem):
    """Short episodes in which one step in 100 has an event, whatever is done. Values are exact.

    The state is a lasting risk, which moves the chance by up to a half, and two readings that do not matter.

    >>> RareEvents().start_value() == RareEvents().behavior_value()
    True
    """

    state_size: ClassVar[int] = 3
    action_space: ClassVar[spaces.Space] = spaces.Discrete(2)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 4, "episodes": 900, "noise": 1.3}

    gamma: float = 0.9
    horizon: int = 5
    episodes: int = 600

    def start(self, count: int, rng: Generator) -> np.ndarray:
        return np.column_stack([rng.standard_normal((count, 3)), np.zeros(count)])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        return either(expit(between(0.4 * state[:, 1] - 0.4, 1.5 * state[:, 0] + 1.5, lean)))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        event = rng.random(len(world)) < self._chance(world)
        readings = 0.7 * world[:, 1:3] + 0.7 * self.noise * rng.standard_normal((len(world), 2))
        step = world[:, 3] + 1
        return Transition(np.column_stack([world[:, 0], readings, step]), event.astype(float), step >= self.horizon)

    def reference(self, truncated: bool = False) -> Reference:
        worlds = self._reference_worlds()
        values = torch.from_numpy(self._chance(worlds) * self._discounted_steps)
        return Reference(self._state(worlds), values, torch.zeros_like(values))

    def _value(self, policy: Policy) -> TrueValue:
        return TrueValue(_EVENT_RATE * self._discounted_steps, 0.0)

    @property
    def _discounted_steps(self) -> float:
        return (1 - self.gamma**self.horizon) / (1 - self.gamma)

    @staticmethod
    def _chance(world: np.ndarray) -> np.ndarray:
        return _EVENT_RATE * (1 + 0.5 * np.tanh(world[:, 0]))
