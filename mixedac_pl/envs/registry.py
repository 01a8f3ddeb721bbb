"""Problems by name, and as Gymnasium environments."""

import copy
from dataclasses import fields
from typing import Any

import gymnasium
import numpy as np

from mixedac_pl.envs.cartpole import CartPole
from mixedac_pl.envs.gym import GymnasiumProblem
from mixedac_pl.envs.lqr import LQR
from mixedac_pl.envs.metaworld import MetaWorld, task_names
from mixedac_pl.envs.problem import Problem
from mixedac_pl.envs.suite import SUITE
from mixedac_pl.envs.switching import Env1, Env2
from mixedac_pl.envs.tabular import Tabular
from mixedac_pl.envs.vector import VectorProblem
from mixedac_pl.errors import InputError, suggest

_VECTORIZED: dict[str, type[VectorProblem]] = {
    "env1": Env1,
    "env2": Env2,
    "cartpole": CartPole,
    "lqr": LQR,
    "tabular": Tabular,
}
_PAPER_TASKS = ("door_open", "drawer_open", "button_press", "faucet_open")


def make_problem(name: str, /, **options: Any) -> Problem:
    """Build a problem by name. ``options`` are the arguments of its class.

    A problem of the suite also takes ``setting="final"``, which changes the defaults of its size, noise and horizon.
    With a ``target_policy``, the name is the ``env`` of a ``GymnasiumProblem``.

    >>> make_problem("env1", horizon=10).record(episodes=3).steps
    30
    """
    if "target_policy" in options:
        return _build(GymnasiumProblem, {"env": name, **options})
    if name in gymnasium.registry or ":" in name or "behavior_policy" in options:
        raise InputError(f"To record {name} as a Gymnasium environment, name the policy to evaluate with --target.")
    spelled = name.strip().lower()
    if spelled in _VECTORIZED:
        return _build(_VECTORIZED[spelled], options)
    if spelled in SUITE:
        setting = SUITE[spelled].options_of(options.pop("setting", "development"))
        return _build(SUITE[spelled], setting | options)
    task = spelled.replace("_", "-").removesuffix("-v3") + "-v3"
    try:
        tasks = task_names()
    except InputError as error:
        if spelled in _PAPER_TASKS or spelled.endswith("v3"):
            raise
        remedy = suggest(spelled, [*_VECTORIZED, *SUITE, *_PAPER_TASKS])
        raise InputError(f"There is no problem {name!r}. {remedy} If it is a MetaWorld task: {error}") from error
    if task not in tasks:
        short = (task.removesuffix("-v3").replace("-", "_") for task in tasks)
        raise InputError(f"There is no problem {name!r}. {suggest(spelled, [*_VECTORIZED, *SUITE, *short])}")
    return _build(MetaWorld, {"task": task, **options})


def _build(kind: type[Problem], options: dict[str, Any]) -> Problem:
    known = [field.name for field in fields(kind)]
    for option in options:
        if option not in known:
            raise InputError(f"{kind.__name__} has no option {option!r}. {suggest(option, known)}")
    return kind(**options)


class ProblemEnv(gymnasium.Env):
    """One episode at a time of a vectorized problem."""

    def __init__(self, name: str) -> None:
        self.problem = _VECTORIZED[name]()
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (self.problem.state_size,), np.float64)
        # A space carries its own generator, so each environment needs its own.
        self.action_space = copy.deepcopy(self.problem.action_space)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._world = self.problem.start(1, self.np_random)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        if isinstance(self.action_space, gymnasium.spaces.Discrete) and action not in self.action_space:
            raise InputError(f"The action is {action!r}. Give a whole number from 0 to {self.action_space.n - 1}.")
        self._world, reward, terminal = self.problem.step(self._world, np.asarray(action)[None], self.np_random)
        return self._observe(), float(reward[0]), bool(terminal[0]), False, {}

    def _observe(self) -> np.ndarray:
        return self._world[0, : self.problem.state_size].copy()


for _name, _class in _VECTORIZED.items():
    gymnasium.register(
        f"mixedac/{_class.__name__}-v0",
        f"{__name__}:ProblemEnv",
        max_episode_steps=_class.horizon,
        kwargs={"name": _name},
    )
