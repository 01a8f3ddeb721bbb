"""MetaWorld's robot arm, stepped with less overhead than ``env.step`` and to the same bits."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator

STATE_SIZE = 39
ACTION_SIZE = 4

# An observation is two frames, this step's and the one before, and then the goal.
_FRAME = 18
_MOCAP_ORIENTATION = (1.0, 0.0, 1.0, 0.0)


class Snapshot:
    """All that a MetaWorld environment's future depends on. ``get_env_state`` leaves out much of it."""

    def __init__(self, env: Any) -> None:
        import mujoco

        self._env = env
        self._parts = mujoco.mjtState.mjSTATE_INTEGRATION
        self._physics = np.empty(mujoco.mj_stateSize(env.model, self._parts))
        mujoco.mj_getState(env.model, env.data, self._physics, self._parts)
        self._attributes = dict(vars(env))
        # Some attributes are views into MuJoCo's data, and must stay so: arrays are refilled, never replaced.
        arrays = [value for value in self._attributes.values() if isinstance(value, np.ndarray)]
        self._arrays = [(array, array.copy()) for array in (*arrays, env.model.body_pos, env.model.site_pos)]

    def restore(self) -> None:
        import mujoco

        vars(self._env).clear()
        vars(self._env).update(self._attributes)
        for array, content in self._arrays:
            array[...] = content
        mujoco.mj_setState(self._env.model, self._env.data, self._physics, self._parts)


def make_env(task: str) -> Any:
    """MetaWorld's own environment for a task, with the goal in view and no limit on an episode's length."""
    from metaworld.env_dict import ALL_V3_ENVIRONMENTS

    env: Any = ALL_V3_ENVIRONMENTS[task]()
    env._set_task_called = True
    env._partially_observable = False
    env.max_path_length = np.inf
    # Cached with the goal hidden, in which case `step` would clip the goal to 0.
    del env.sawyer_observation_space
    return env


class Sawyer:
    """One task's simulator. An episode depends on its layout and actions alone, never on earlier episodes."""

    def __init__(self, task: str) -> None:
        import mujoco

        self._env = env = make_env(task)
        self._advance, self._refresh = mujoco.mj_step, mujoco.mj_forward
        self._low, self._high = env.sawyer_observation_space.low, env.sawyer_observation_space.high
        # Looking a body up by name costs more than using it, so keep live views.
        self._hand, self._right, self._left = (env.data.body(name).xpos for name in ("hand", "rightclaw", "leftclaw"))
        self._mocap, self._control = env.data.mocap_pos[0], env.data.ctrl
        self._new = self._start = Snapshot(env)
        self._layout = np.empty(0)

    def draw_layout(self, rng: Generator) -> np.ndarray:
        """Draw the positions of the objects and the goal, by the task's own rules."""
        self._new.restore()
        env = self._env
        env.np_random, env.seeded_rand_vec, env._freeze_rand_vec = rng, True, False
        # Only the draw matters here, so the arm need not be simulated into place.
        env.frame_skip = 0
        env.reset_model()
        return env._last_rand_vec.copy()

    def reset(self, layout: np.ndarray) -> np.ndarray:
        """Begin an episode, and return its first observation."""
        if np.array_equal(layout, self._layout):
            return self.restart()
        self._new.restore()
        # `reset` places the objects twice. Unless the layout is frozen, some tasks then report the first placement.
        self._env._last_rand_vec = layout.copy()
        self._first, _ = self._env.reset()
        self._env.data.mocap_quat[0] = _MOCAP_ORIENTATION
        self._start, self._layout = Snapshot(self._env), layout.copy()
        return self._first.copy()

    def restart(self) -> np.ndarray:
        """Begin the last episode again, at a small part of a reset's cost."""
        self._start.restore()
        return self._first.copy()

    def step(self, action: np.ndarray, *, orientation: bool = True) -> tuple[np.ndarray, float]:
        """Take an action in [-1, 1], and return the next observation and the reward.

        Without ``orientation``, the objects' quaternions are left at 0.
        """
        env = self._env
        moved = self._mocap + action[:3] * env.action_scale
        np.minimum(np.maximum(moved, env.mocap_low), env.mocap_high, out=self._mocap)
        self._control[0], self._control[1] = action[3], -action[3]
        self._advance(env.model, env.data, env.frame_skip)
        self._refresh(env.model, env.data)
        env.curr_path_length += 1

        seen = np.zeros(STATE_SIZE)
        seen[:3] = self._hand
        seen[3] = min(np.linalg.norm(self._right - self._left) / 0.1, 1.0)
        positions = env._get_pos_objects().reshape(-1, 3)
        objects = seen[4:_FRAME].reshape(2, 7)[: len(positions)]
        objects[:, :3] = positions
        if orientation:
            objects[:, 3:] = env._get_quat_objects().reshape(-1, 4)
        seen[_FRAME:-3], seen[-3:] = env._prev_obs, env._target_pos
        env._prev_obs = seen[:_FRAME]
        observation = np.minimum(np.maximum(seen, self._low), self._high)
        return observation, env.evaluate_state(observation, action)[0]


def simulator(task: str) -> Sawyer:
    """This thread's simulator for a task. Building one takes as long as ten episodes."""
    return _simulator(task, threading.get_ident())


@lru_cache(maxsize=4)
def _simulator(task: str, thread: int) -> Sawyer:
    return Sawyer(task)
