"""Columns that are codes: a large table of states, and segments whose order means nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from numpy.random import Generator
from scipy.special import expit
from torch.distributions import Categorical, Distribution

from mixedac_pl.envs.cache import Arrays
from mixedac_pl.envs.suite.base import SuiteProblem, between, choice, never
from mixedac_pl.envs.vector import Transition
from mixedac_pl.policies.protocol import Policy

# Pulse, pressure, oxygen and glucose: how many levels each has, and which is normal.
_LEVELS, _NORMAL = np.array([5, 3, 3, 5]), np.array([2, 1, 2, 2])
_VITALS = np.indices(tuple(_LEVELS)).reshape(len(_LEVELS), -1).T
_ADMITTED = _VITALS[np.isin((_VITALS != _NORMAL).sum(1), [1, 2])]
# An action's bits switch on antibiotics, a vasopressor and ventilation.
_BITS = np.array([1, 2, 4])

# Effects on the log-odds of a purchase, by code. Those of mail have a row for each action.
_REGION, _TIER = np.array([0.2, -0.3, 0.4, -0.1]), np.array([-0.2, 0.3, -0.4, 0.1])
_MAIL_BY_REGION = np.array([[0, 0, 0, 0], [0.5, -0.2, 0.4, 0.0], [-0.1, 0.5, -0.2, 0.3]])
_MAIL_BY_CHANNEL = np.array([[0, 0, 0, 0, 0], [0.1, 0.5, -0.3, 0.4, 0.0], [0.4, -0.1, 0.0, 0.1, 0.6]])
_POSTAGE = 0.3
# The target's action by region and channel.
_PLAN = np.array([[1, 1, 0, 1, 1], [2, 0, 0, 2, 2], [1, 1, 0, 1, 2], [2, 1, 0, 0, 2]])


@dataclass(frozen=True, kw_only=True)
class Ward(SuiteProblem):
    """Patients who die (-1) once three vital signs are off, or go home (+1) once none is and all treatment has stopped.

    The state is pulse, pressure, oxygen, glucose, diabetes, and which of three treatments are on: 1,038 states short of
    an ending. The logger follows a rule on 95% of steps. The target also gives the vasopressor for the slowest pulse,
    and does not ventilate for slightly low oxygen alone.
    """

    state_size: ClassVar[int] = 8
    action_space: ClassVar[spaces.Space] = spaces.Discrete(8)
    final: ClassVar[Mapping[str, Any]] = {"horizon": 18, "episodes": 5000, "noise": 1.15}

    gamma: float = 0.99
    horizon: int = 20
    episodes: int = 4000
    rollouts: int = 2000
    start_rollouts: int = 300_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        flags = rng.random((count, 4)) < [0.25, 0.3, 0.3, 0.3]
        return np.column_stack([rng.choice(_ADMITTED, count), flags]).astype(float)

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        pulse, pressure, oxygen, _ = off = (state[:, :4] - _NORMAL).T
        antibiotics, alone = (pulse > 0) | (pressure > 0), (off != 0).sum(0) == 1
        usual = np.column_stack([antibiotics, pressure < 0, oxygen < 0])
        new = np.column_stack([antibiotics, (pressure < 0) | (pulse < -1), oxygen + alone < 0])
        return choice(between(0.95 * np.eye(8)[usual @ _BITS] + 0.05 / 8, np.eye(8)[new @ _BITS], lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        vitals, diabetic, treated = world[:, :4], world[:, 4], (action[:, None] & _BITS) > 0
        (antibiotics, pressor, ventilated), stopped = treated.T, world[:, 5:].T * ~treated.T
        high, low = (vitals > _NORMAL).T, (vitals < _NORMAL).T
        rise = [0.3 * pressor * low[0] + 0.1 * stopped[0], pressor * (0.6 - 0.2 * diabetic), 0.6 * ventilated]
        rise += [pressor * (0.05 + 0.4 * diabetic) + 0.15 * low[3]]
        fall = [0.5 * antibiotics * high[0], 0.4 * antibiotics * high[1] + 0.1 * stopped[1] + 0.08 * ventilated]
        fall += [0.1 * stopped[2], 0.15 * high[3]]
        # Each sign also wanders, and glucose more so with diabetes.
        wander = self.noise * (0.05 + np.outer(diabetic, [0, 0, 0, 0.1]))
        up, down = rng.random((2, *vitals.shape)) < np.array([rise, fall]).swapaxes(1, 2) + wander
        vitals = (vitals + up - down).clip(0, _LEVELS - 1)
        off = (vitals != _NORMAL).sum(1)
        reward = 1.0 * ((off == 0) & (action == 0)) - (off >= 3)
        return Transition(np.column_stack([vitals, diabetic, treated]), reward, reward != 0)


@dataclass(frozen=True, kw_only=True)
class Segments(SuiteProblem):
    """A trial that sends customers nothing or one of two mailings at random. Few buy, and amounts are log-normal.

    The state is months since the last purchase, the log of past spending, age, and codes from 1 for region, channel and
    tier. The target mails by region and channel. Nothing follows, so gamma is 0.
    """

    state_size: ClassVar[int] = 6
    action_space: ClassVar[spaces.Space] = spaces.Discrete(3)
    final: ClassVar[Mapping[str, Any]] = {"episodes": 24_000, "noise": 1.1}

    gamma: float = 0.0
    horizon: int = 1
    episodes: int = 20_000
    rollouts: int = 2
    start_rollouts: int = 300_000

    def start(self, count: int, rng: Generator) -> np.ndarray:
        numbers = [rng.uniform(0, 12, count), rng.normal(5, 0.9, count), 18 + rng.gamma(5, 5, count)]
        return np.column_stack([*numbers, rng.integers(1, [5, 6, 5], (count, 3))])

    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        region, channel, _ = state[:, 3:].T.astype(int) - 1
        # Clipped, so that the rule answers for any state that it is asked about.
        return choice(between(1 / 3, np.eye(3)[_PLAN[region.clip(0, 3), channel.clip(0, 4)]], lean))

    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        (chance, amount), spread = self._purchase(world, action), 0.8 * self.noise
        spent = (rng.random(len(world)) < chance) * amount * rng.lognormal(-(spread**2) / 2, spread, len(world))
        return Transition(world, spent - _POSTAGE * (action > 0), ~never(world))

    def _returns(self, worlds: np.ndarray, policy: Policy, rng: Generator) -> Arrays:
        # Expected rewards, since drawn ones would take millions of rollouts.
        means = [np.multiply(*self._purchase(worlds, action)) - _POSTAGE * (action > 0) for action in range(3)]
        actions = policy(self._state(worlds))
        assert isinstance(actions, Categorical)
        return dict.fromkeys(("truncated", "uncut"), (actions.probs.numpy() * np.column_stack(means)).sum(1))

    @staticmethod
    def _purchase(world: np.ndarray, action: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        """The chance of a purchase, and its mean amount."""
        (months, past, _), (region, channel, tier) = world[:, :3].T, world[:, 3:].T.astype(int) - 1
        lift = _MAIL_BY_REGION[action, region] + _MAIL_BY_CHANNEL[action, channel]
        odds = -3.6 - 0.07 * months + 0.3 * (past - 5) + _REGION[region] + _TIER[tier] + lift
        return expit(odds), 60 * np.exp(0.25 * (past - 5) - 0.5 * _TIER[tier])
