"""A user's own Gymnasium environment and policies, as a problem."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch.distributions import Uniform
from tqdm import tqdm

from mixedac_pl.envs.problem import Problem, Reference, TrueValue
from mixedac_pl.envs.streams import Stream
from mixedac_pl.errors import InputError, require_count
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.calling.aligned import ContinuousTarget, DiscreteTarget, Strays
from mixedac_pl.policies.distributions import PointMass
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.specs import find, parse_target
from mixedac_pl.policies.targets import as_function_policy
from mixedac_pl.seeding import seeded

# So many copies of the environment run side by side, and share each call of the policy.
_COPIES = 32
# Where neither the user nor the environment sets a time limit.
_HORIZON = 1000


class _Rollout(NamedTuple):
    """An episode of ``T`` steps: its ``T + 1`` flat observations, ``T`` actions and rewards, and how it ended."""

    states: list[np.ndarray]
    actions: list[np.ndarray]
    rewards: list[float]
    terminated: list[bool]


@dataclass(frozen=True, kw_only=True)
class GymnasiumProblem(Problem):
    """Any Gymnasium environment with ``Discrete`` or ``Box`` actions.

    A time limit cuts logged episodes, and is no part of the process: true values go on past it.

    Args:
        env: An id, a function that makes the environment, or that function's place as ``FILE.py:NAME``.
        behavior_policy: Writes the logs. It is spelled as any target is, and ``uniform`` also covers a bounded box.
        target_policy: The policy to evaluate, likewise.
        horizon: Also cut logged episodes at this step. None leaves that to the environment's own limit.
        rollouts: The target's rollouts from each reference state.
    """

    env: str | Callable[[], gymnasium.Env]
    behavior_policy: Any = "uniform"
    target_policy: Any = None
    gamma: float = 0.99
    horizon: int = None  # type: ignore[assignment]
    episodes: int = 100
    reference_states: int = 20
    rollouts: int = 20

    def __post_init__(self) -> None:
        if self.target_policy is None:
            raise InputError("There is no policy to evaluate. Give a target: an action, probabilities or a function.")
        if self.horizon is None:
            spec = self._example.spec
            object.__setattr__(self, "horizon", (spec and spec.max_episode_steps) or _HORIZON)
        super().__post_init__()
        require_count("rollouts", self.rollouts, 2)

    @cached_property
    def encoder(self) -> StateEncoder:
        """The observation's parts as ``state_0``, ``state_1`` and so on. A ``Discrete`` part is a category."""
        parts = enumerate(_categories(self._example.observation_space))
        columns = tuple(StateColumn(f"state_{place}", labels, numbered=bool(labels)) for place, labels in parts)
        return StateEncoder(columns, tuple(column.name for column in columns), self._labels)

    @cached_property
    def target(self) -> Policy:
        return self._policy(self.target_policy)

    @cached_property
    def behavior(self) -> Policy:
        return self._policy(self.behavior_policy)

    def reference(self, truncated: bool = False) -> Reference:
        return self._reference(_starts(Stream.REFERENCE_STATES.generator(), self.reference_states), truncated)

    def at_logged_starts(self, seed: int = 0) -> Reference:
        """The target's values at the first state of each episode of ``record(seed=seed)``."""
        return self._reference(_starts(Stream.LOG.generator(seed), self.episodes), truncated=False)

    def _reference(self, starts: np.ndarray, truncated: bool) -> Reference:
        steps = self.horizon if truncated else self._uncut_steps
        found = [(one.states[0], self._return(one)) for one in self._true(self.target, starts, self.rollouts, steps)]
        states, returns = (torch.from_numpy(np.array(part)) for part in zip(*found, strict=True))
        states, returns = states.unflatten(0, (len(starts), -1)), returns.view(len(starts), -1)
        if not (states == states[:, :1]).all():
            raise InputError(
                "The environment starts in other states after reset(seed=...) with one seed, so a state's true value"
                " cannot be found. Draw its starts from self.np_random, after super().reset(seed=seed)."
            )
        return Reference(states[:, 0], returns.mean(1), returns.std(1) / math.sqrt(self.rollouts))

    @cached_property
    def _example(self) -> Any:
        """A closed copy, which still tells its spaces and its time limit."""
        with self._copies(1) as (env,):
            return env

    @cached_property
    def _labels(self) -> tuple[str, ...] | None:
        space = self._example.action_space
        if not isinstance(space, spaces.Discrete | spaces.Box):
            raise InputError(f"The environment's actions are {space}. Wrap it so that they are Discrete or a Box.")
        return _categories(space)[0]

    def _policy(self, given: Any) -> Policy:
        space, is_uniform = self._example.action_space, isinstance(given, str) and given == "uniform"
        if is_uniform and self._labels is None and space.is_bounded():
            low, high = torch.from_numpy(np.stack([space.low, space.high])).double().reshape(2, -1)
            given = Uniform(low, high)
        source = as_function_policy(parse_target(given) if isinstance(given, str) else given)
        if self._labels is None:
            return ContinuousTarget(source, self.encoder, spaces.flatdim(space))
        return DiscreteTarget(source, self.encoder, self._labels, Strays())

    def _simulate(self, episodes: int, seed: int) -> Episodes:
        rng = Stream.LOG.generator(seed)
        runs = list(self._roll(self.behavior, _starts(rng, episodes), self.horizon, rng, is_logged=True))
        state = torch.from_numpy(np.concatenate([run.states[:-1] for run in runs]))
        if isinstance(self.behavior(state[:1]), PointMass):
            raise InputError("The behavior policy is deterministic, so it shows no other action. Add ,smooth=STD.")
        self.target(state)
        self._refuse_strays(self.target)
        return Episodes(
            state=state,
            action=torch.from_numpy(np.concatenate([run.actions for run in runs])),
            reward=torch.tensor([reward for run in runs for reward in run.rewards], dtype=torch.float64, device="cpu"),
            length=torch.tensor([len(run.rewards) for run in runs], device="cpu"),
            last_state=torch.from_numpy(np.stack([run.states[-1] for run in runs])),
            terminal=torch.tensor([run.terminated[-1] for run in runs], device="cpu"),
            group=torch.arange(episodes, device="cpu"),
            first_step=torch.zeros(episodes, dtype=torch.int64, device="cpu"),
            action_labels=self._labels,
        )

    def _value(self, policy: Policy) -> TrueValue:
        starts = _starts(Stream.START_ROLLOUTS.generator(), self.reference_states * self.rollouts)
        return TrueValue.of(np.array([self._return(one) for one in self._true(policy, starts, 1, self._uncut_steps)]))

    def _graded(self) -> dict[str, Policy]:
        return {"behavior": self.behavior, "target": self.target}

    def _return(self, run: _Rollout) -> float:
        return float(self.gamma ** np.arange(len(run.rewards)) @ run.rewards)

    def _true(self, policy: Policy, starts: np.ndarray, repeats: int, steps: int) -> Iterator[_Rollout]:
        runs = self._roll(policy, starts.repeat(repeats), steps, Stream.REFERENCE_ROLLOUTS.generator(), is_logged=False)
        return iter(tqdm(runs, "true values", len(starts) * repeats, delay=2, leave=False, disable=None))

    def _roll(
        self, policy: Policy, starts: np.ndarray, steps: int, rng: np.random.Generator, *, is_logged: bool
    ) -> Iterator[_Rollout]:
        """An episode from each seed in ``starts``. The seed fixes the start alone, and ``rng`` all that follows."""
        with self._copies(min(len(starts), _COPIES)) as envs:
            for first in range(0, len(starts), len(envs)):
                running = []
                for env, start in zip(envs, starts[first:].tolist(), strict=False):
                    running.append((env, _Rollout([_flat(env, env.reset(seed=start)[0])], [], [], [])))
                    env.unwrapped.np_random = rng.spawn(1)[0]
                runs = [run for _, run in running]
                with seeded(int(rng.integers(2**63))):
                    while running and len(running[0][1].rewards) < steps:
                        running = _step(running, policy, is_logged)
                self._refuse_strays(policy)
                yield from runs

    def _refuse_strays(self, policy: Policy) -> None:
        if strays := [*getattr(policy, "strays", Strays()).actions]:
            raise InputError(f"A policy takes the action {strays[0]}, and the environment has only {self._labels}.")

    @contextmanager
    def _copies(self, count: int) -> Iterator[list[gymnasium.Env]]:
        """A function may hand out one and the same environment, such as a robot. It is then run alone."""
        envs = list({id(env.unwrapped): env for env in (self._make() for _ in range(count))}.values())
        try:
            yield envs
        finally:
            for env in envs:
                env.close()

    def _make(self) -> gymnasium.Env:
        maker = find(self.env, "environment") if isinstance(self.env, str) and ".py:" in self.env else self.env
        try:
            env = gymnasium.make(maker) if isinstance(maker, str) else maker()
        except Exception as error:
            raise InputError(f"Cannot make the environment {self.env} ({type(error).__name__}: {error}).") from error
        if not isinstance(env, gymnasium.Env):
            raise InputError(f"{self.env} gives a {type(env).__name__}. Return one gymnasium.Env.")
        return env


def _step(running: Sequence[tuple[Any, _Rollout]], policy: Policy, is_logged: bool) -> list[tuple[Any, _Rollout]]:
    """Advance each episode by one step, and give those that go on. The log has an action as drawn, before clipping."""
    actions, going_on = policy(torch.from_numpy(np.stack([run.states[-1] for _, run in running]))).sample(), []
    for (env, run), action in zip(running, actions.numpy(force=True), strict=True):
        space = env.action_space
        if isinstance(space, spaces.Discrete):
            taken = int(space.start + action)
        else:
            taken = action.reshape(space.shape).clip(space.low, space.high).astype(space.dtype)
        observation, reward, terminated, truncated, _ = env.step(taken)
        run.states.append(_flat(env, observation))
        run.actions.append(action)
        run.rewards.append(float(reward))
        run.terminated.append(bool(terminated))
        if not (terminated or (truncated and is_logged)):
            going_on.append((env, run))
    return going_on


def _starts(rng: np.random.Generator, count: int) -> np.ndarray:
    """Seeds for ``reset``."""
    return rng.integers(2**31, size=count)


def _flat(env: gymnasium.Env, observation: Any) -> np.ndarray:
    return np.array(spaces.flatten(env.observation_space, observation), np.float64)


def _categories(space: spaces.Space) -> list[tuple[str, ...] | None]:
    """For each part of a space, in the order of ``spaces.flatten``, its labels, or None for a number."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.values() if isinstance(space, spaces.Dict) else space
        return [labels for part in parts for labels in _categories(part)]
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        counts = space.n if isinstance(space, spaces.Discrete) else space.nvec
        ranges = zip(np.ravel(space.start), np.ravel(counts), strict=True)
        return [tuple(map(str, range(start, start + count))) for start, count in ranges]
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return [None] * spaces.flatdim(space)
    raise InputError(f"The environment observes {space}. Wrap it so that it gives a fixed count of numbers.")
