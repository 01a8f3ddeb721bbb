"""Problems whose dynamics step a whole batch of episodes at once."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from numpy.random import Generator

from mixedac_pl.envs.cache import Arrays, Piece
from mixedac_pl.envs.problem import Problem, Reference, TrueValue
from mixedac_pl.envs.streams import Stream
from mixedac_pl.errors import require_count
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.seeding import seeded


class Transition(NamedTuple):
    """What one step gives, for a batch of ``n`` episodes."""

    world: np.ndarray
    reward: np.ndarray
    terminal: np.ndarray


@dataclass(frozen=True, kw_only=True)
class VectorProblem(Problem):
    """A problem defined by ``start`` and ``step`` on arrays.

    Both work on *worlds*, ``[n, w]`` arrays whose first ``state_size`` columns are the state that policies and logs
    see. Any further columns are hidden.
    """

    state_size: ClassVar[int]
    action_space: ClassVar[spaces.Space]

    @abstractmethod
    def start(self, count: int, rng: Generator) -> np.ndarray:
        """Draw the worlds in which ``count`` episodes begin."""

    @abstractmethod
    def step(self, world: np.ndarray, action: np.ndarray, rng: Generator) -> Transition:
        """Advance each world by one step."""

    def _reference_worlds(self) -> np.ndarray:
        return self.start(self.reference_states, Stream.REFERENCE_STATES.generator())

    def _discounted_sum(self, backup: np.ndarray, reward: np.ndarray, truncated: bool) -> np.ndarray:
        """The sum of ``(gamma backup)^t reward`` over the horizon, or over all time."""
        discounted = self.gamma * backup
        uncut = np.linalg.solve(np.eye(len(backup)) - discounted, reward)
        return uncut - np.linalg.matrix_power(discounted, self.horizon) @ uncut if truncated else uncut

    def _state(self, world: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.ascontiguousarray(world[:, : self.state_size]))

    def _roll(
        self, world: np.ndarray, policy: Policy, steps: int, rng: Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, Transition]]:
        """Yield, step by step, the indices of the episodes that still run, their worlds, actions and outcomes."""
        running = np.arange(len(world))
        for _ in range(steps):
            # Distributions draw from torch's global generator, which belongs to the caller.
            with seeded(int(rng.integers(2**63))):
                action = policy(self._state(world)).sample().numpy()
            outcome = self.step(world, action, rng)
            yield running, world, action, outcome
            world = outcome.world
            if outcome.terminal.any():
                running, world = running[~outcome.terminal], world[~outcome.terminal]
                if not len(running):
                    return

    def _simulate(self, episodes: int, seed: int) -> Episodes:
        rng = Stream.LOG.generator(seed)
        steps = self._roll(self.start(episodes, rng), self.behavior, self.horizon, rng)
        by_time = [np.concatenate(part) for part in zip(*((*step[:3], *step[3]) for step in steps), strict=True)]
        order = np.argsort(by_time[0], kind="stable")
        episode, world, action, following, reward, terminal = (column[order] for column in by_time)
        length = np.bincount(episode)
        last = length.cumsum() - 1
        space = self.action_space
        return Episodes(
            state=self._state(world),
            action=torch.from_numpy(action),
            reward=torch.from_numpy(reward),
            length=torch.from_numpy(length),
            last_state=self._state(following[last]),
            terminal=torch.from_numpy(terminal[last]),
            group=torch.arange(episodes, device="cpu"),
            first_step=torch.zeros(episodes, dtype=torch.int64, device="cpu"),
            action_labels=tuple(map(str, range(space.n))) if isinstance(space, spaces.Discrete) else None,
        )


@dataclass(frozen=True, kw_only=True)
class MonteCarloProblem(VectorProblem):
    """A vectorized problem whose true values come from rollouts.

    Args:
        rollouts: The rollouts from each reference state.
        start_rollouts: The rollouts behind a policy's mean value, each from a start of its own.
    """

    _probe_episodes: ClassVar[int] = 2

    rollouts: int = 300
    start_rollouts: int = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("rollouts", self.rollouts, 2)
        require_count("start_rollouts", self.start_rollouts, 2)

    def reference(self, truncated: bool = False) -> Reference:
        worlds = self._reference_worlds()

        def compute() -> Arrays:
            rng = Stream.REFERENCE_ROLLOUTS.generator()
            return self._returns(worlds.repeat(self.rollouts, 0), self.target, rng)

        returns = self._cached("reference", compute)["truncated" if truncated else "uncut"]
        by_state = torch.from_numpy(returns).view(len(worlds), self.rollouts)
        return Reference(self._state(worlds), by_state.mean(1), by_state.std(1) / math.sqrt(self.rollouts))

    def _value(self, policy: Policy) -> TrueValue:
        def compute() -> Arrays:
            rng = Stream.START_ROLLOUTS.generator()
            return {"uncut": self._returns(self.start(self.start_rollouts, rng), policy, rng)["uncut"]}

        return TrueValue.of(self._cached(repr(policy), compute)["uncut"])

    def _returns(self, worlds: np.ndarray, policy: Policy, rng: Generator) -> Arrays:
        head, tail = np.zeros((2, len(worlds)))
        for time, (running, _, _, outcome) in enumerate(self._roll(worlds, policy, self._uncut_steps, rng)):
            (head if time < self.horizon else tail)[running] += self.gamma**time * outcome.reward
        return {"truncated": head, "uncut": head + tail}

    def _cached(self, what: str, compute: Callable[[], Arrays]) -> Arrays:
        # A short log changes with the dynamics, the policies and the libraries' generators, so it stands for them all.
        probe = self.record(self._probe_episodes)
        target = probe.target_probs if probe.discrete else probe.target_draws
        assert target is not None
        fingerprint = [f"{part.square().sum():.9g}" for part in (probe.state, probe.reward, target)]
        key = {"problem": repr(self), "what": what, "fingerprint": fingerprint}
        return Piece.keyed(type(self).__name__, key, compute).get()
