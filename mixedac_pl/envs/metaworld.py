"""MetaWorld tasks as problems. The paper's Env III to VI are four of them."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from mixedac_pl.envs.cache import Arrays, Piece, gather
from mixedac_pl.envs.experts import ActionMean, Expert, RandomMap, quiet_experts
from mixedac_pl.envs.problem import GradedTarget, Problem, Reference, TrueValue
from mixedac_pl.envs.sawyer import ACTION_SIZE, STATE_SIZE, simulator
from mixedac_pl.envs.streams import Stream
from mixedac_pl.errors import InputError, require_count, suggest
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.known import SquashedGaussianPolicy
from mixedac_pl.policies.protocol import Policy

_TARGET_NOISE = 0.3
_EXPLORATION_NOISE = 1.0
_EPISODES_PER_PIECE = 10
_GAINS = (0.4, 0.55, 0.7, 0.85, 1.0, 1.15, 1.3, 1.45)
# At the target's own noise, a log of door-open has an effective size of only 1 to 2% for the outermost gains.
_GRADED_NOISE = 0.6


def task_names() -> list[str]:
    """The tasks that have a scripted expert."""
    try:
        from metaworld.env_dict import ALL_V3_ENVIRONMENTS
        from metaworld.policies import ENV_POLICY_MAP
    except ImportError as error:
        message = f"MetaWorld cannot be imported ({error}). Install it: pip install metaworld"
        raise InputError(message) from error
    return sorted(ALL_V3_ENVIRONMENTS.keys() & ENV_POLICY_MAP.keys())


@dataclass(frozen=True, kw_only=True)
class MetaWorld(Problem):
    """A robot task whose target is the scripted expert with a little noise, and whose logger adds much more.

    Args:
        task: MetaWorld's name for it.
        rollouts: The rollouts from each reference state.
        start_rollouts: The rollouts behind ``start_value`` and ``behavior_value``, each from a start of its own.
        graded_rollouts: The same for each of ``graded_targets``.
        exploration: The share of logged steps with the wider noise. By default 0.8 on door-open, and else 0.6.
        fixed_goal: Whether all episodes share one goal, where otherwise each draws its own. They then share their first
            state too, so one reference state with many rollouts says all that more of them would.
        random_map: The seed of a fixed random map of the state, to take the expert's place.
        workers: The processes that simulate, by default one for each core. No result depends on it.
    """

    task: str = "door-open-v3"
    episodes: int = 85
    reference_states: int = 400
    rollouts: int = 50
    start_rollouts: int = 2000
    graded_rollouts: int = 200
    exploration: float | None = None
    fixed_goal: bool = False
    random_map: int | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("rollouts", "start_rollouts", "graded_rollouts"):
            require_count(name, getattr(self, name), 2)
        for name, least in (("random_map", 0), ("workers", 1)):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        share = self.exploration
        if share is not None and not (isinstance(share, int | float) and 0 <= share <= 1):
            raise InputError(f"exploration is {share!r}. Give a share from 0 to 1.")
        if not isinstance(self.fixed_goal, bool):
            raise InputError(f"fixed_goal is {self.fixed_goal!r}. Give true or false.")
        if self.task not in task_names():
            raise InputError(f"MetaWorld has no task {self.task!r}. {suggest(str(self.task), task_names())}")

    @property
    def target(self) -> Policy:
        return SquashedGaussianPolicy(self._mean, (_TARGET_NOISE,))

    @property
    def behavior(self) -> Policy:
        share = self.exploration
        if share is None:
            share = 0.8 if self.task == "door-open-v3" else 0.6
        return SquashedGaussianPolicy(self._mean, (_TARGET_NOISE, _EXPLORATION_NOISE), (1 - share, share))

    def reference(self, truncated: bool = False) -> Reference:
        key = {"rollouts": self.rollouts, "long": self._long_rollouts, **self._discounting}
        pieces = [
            self._piece("reference", self.target, partial(self._roll_reference, index), index=index, **key)
            for index in range(self.reference_states)
        ]
        arrays = gather(pieces, f"{self.task} reference values", self.workers)
        head, tail = arrays["head"], arrays["tail"]
        values, stderr = mean_return(head, np.zeros_like(tail) if truncated else tail)
        return Reference(*map(torch.from_numpy, (arrays["state"], values, stderr)))

    def graded_targets(self) -> list[GradedTarget]:
        return Problem.graded_targets(replace(self, start_rollouts=self.graded_rollouts))

    def _graded(self) -> dict[str, Policy]:
        means = {f"gain_{gain:g}": replace(self._mean, gain=gain) for gain in _GAINS}
        return {name: SquashedGaussianPolicy(mean, (_GRADED_NOISE,)) for name, mean in means.items()}

    def _simulate(self, episodes: int, seed: int) -> Episodes:
        key = {"seed": seed, "horizon": self.horizon}
        pieces = [
            self._piece("log", self.behavior, partial(self._roll_log, seed, span), span=[span.start, span.stop], **key)
            for span in _spans(episodes)
        ]
        arrays = gather(pieces, f"{self.task} log", self.workers)
        state, action, reward = (torch.from_numpy(arrays[name]) for name in ("state", "action", "reward"))
        return Episodes(
            state=state[:, :-1].flatten(0, 1),
            action=action.flatten(0, 1),
            reward=reward.flatten(),
            length=torch.full((episodes,), self.horizon, device="cpu"),
            last_state=state[:, -1].clone(),
            terminal=torch.zeros(episodes, dtype=torch.bool, device="cpu"),
            group=torch.arange(episodes, device="cpu"),
            first_step=torch.zeros(episodes, dtype=torch.int64, device="cpu"),
        )

    def _value(self, policy: Policy) -> TrueValue:
        key = self._discounting
        pieces = [
            self._piece("value", policy, partial(self._roll_starts, policy, span), span=[span.start, span.stop], **key)
            for span in _spans(self.start_rollouts)
        ]
        return TrueValue.of(gather(pieces, f"{self.task} policy value", self.workers)["return"])

    @property
    def _mean(self) -> ActionMean:
        return Expert(task=self.task) if self.random_map is None else RandomMap(seed=self.random_map)

    @property
    def _long_rollouts(self) -> int:
        # Only these go past the horizon: the less the tail weighs, the fewer it takes to measure it.
        return min(self.rollouts, max(4, math.ceil(2 * self.rollouts * self.gamma**self.horizon)))

    @property
    def _discounting(self) -> dict[str, float]:
        return {"gamma": self.gamma, "horizon": self.horizon, "steps": self._uncut_steps}

    def _piece(self, kind: str, policy: Any, compute: Callable[[], Arrays], **key: Any) -> Piece:
        key |= {"mean": asdict(policy.mean), "scales": policy.scales, "shares": policy.shares}
        key |= {"fixed_goal": self.fixed_goal, "metaworld": version("metaworld"), "mujoco": version("mujoco")}
        return Piece.keyed(f"{self.task}/{kind}", key, compute)

    def _reset(self, rng: Generator) -> np.ndarray:
        sawyer = simulator(self.task)
        return sawyer.reset(_fixed_layout(self.task) if self.fixed_goal else sawyer.draw_layout(rng))

    def _roll(self, policy: Any, steps: int, rng: Generator, *, rewards_only: bool = False) -> Arrays:
        """Run one episode from the last reset."""
        sawyer, mean = simulator(self.task), policy.mean
        noise = rng.standard_normal((steps, ACTION_SIZE)) * rng.choice(policy.scales, (steps, 1), p=policy.shares)
        orientation = mean.needs_orientation or not rewards_only
        state, action, reward = np.empty((steps + 1, STATE_SIZE)), np.empty_like(noise), np.empty(steps)
        state[0] = sawyer.restart()
        with quiet_experts():
            for time in range(steps):
                action[time] = np.tanh(mean.at(state[time]) + noise[time])
                state[time + 1], reward[time] = sawyer.step(action[time], orientation=orientation)
        return {"reward": reward} if rewards_only else {"state": state, "action": action, "reward": reward}

    def _discounted_rewards(self, policy: Policy, steps: int, rng: Generator) -> np.ndarray:
        return self._roll(policy, steps, rng, rewards_only=True)["reward"] * self.gamma ** np.arange(steps)

    def _roll_log(self, seed: int, span: range) -> Arrays:
        episodes = []
        for index in span:
            rng = Stream.LOG.generator(seed, index)
            self._reset(rng)
            episodes.append(self._roll(self.behavior, self.horizon, rng))
        return {name: np.stack([episode[name] for episode in episodes]) for name in episodes[0]}

    def _roll_reference(self, index: int) -> Arrays:
        state = self._reset(Stream.REFERENCE_STATES.generator(0, index))
        head, tail = [], []
        for rollout in range(self.rollouts):
            steps = self._uncut_steps if rollout < self._long_rollouts else self.horizon
            rng = Stream.REFERENCE_ROLLOUTS.generator(0, index, rollout)
            rewards = self._discounted_rewards(self.target, steps, rng)
            head.append(rewards[: self.horizon].sum())
            tail.append(rewards[self.horizon :].sum())
        return {"state": state[None], "head": np.array([head]), "tail": np.array([tail[: self._long_rollouts]])}

    def _roll_starts(self, policy: Policy, span: range) -> Arrays:
        returns = []
        for index in span:
            rng = Stream.START_ROLLOUTS.generator(0, index)
            self._reset(rng)
            returns.append(self._discounted_rewards(policy, self._uncut_steps, rng).sum())
        return {"return": np.array(returns)}


def mean_return(head: np.ndarray, tail: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean return and its standard error, from ``[m, n]`` heads of which the first ``k`` have ``[m, k]`` tails."""
    count, long = head.shape[1], tail.shape[1]
    if not tail.any():
        return head.mean(1), head.std(1, ddof=1) / math.sqrt(count)
    # Written as one sum of independent rollouts, the mean's variance needs no covariance and cannot come out negative.
    whole = head[:, :long] + tail * count / long
    variance = long * whole.var(1, ddof=1) + (count - long) * head.var(1, ddof=1)
    return head.mean(1) + tail.mean(1), np.sqrt(variance) / count


@cache
def _fixed_layout(task: str) -> np.ndarray:
    return simulator(task).draw_layout(Stream.FIXED_GOAL.generator())


def _spans(count: int) -> list[range]:
    return [range(count)[start : start + _EPISODES_PER_PIECE] for start in range(0, count, _EPISODES_PER_PIECE)]
