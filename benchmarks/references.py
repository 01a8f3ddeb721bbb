"""MetaWorld reference values against a plain reset-and-step loop on one core.

Both sides run the same rollouts, and the benchmark fails unless they give the same values.
"""

import os
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np
from common import Line
from metaworld.policies import ENV_POLICY_MAP

from mixedac_pl.envs import MetaWorld
from mixedac_pl.envs.experts import quiet_experts
from mixedac_pl.envs.sawyer import make_env, simulator
from mixedac_pl.envs.streams import Stream


def plain_values(problem: MetaWorld) -> np.ndarray:
    """The truncated reference values, by ``env.reset`` and ``env.step``."""
    env, expert = make_env(problem.task), ENV_POLICY_MAP[problem.task]()
    returns = np.zeros((problem.reference_states, problem.rollouts))
    with quiet_experts():
        for index in range(problem.reference_states):
            env._last_rand_vec = simulator(problem.task).draw_layout(Stream.REFERENCE_STATES.generator(0, index))
            for rollout in range(problem.rollouts):
                rng = Stream.REFERENCE_ROLLOUTS.generator(0, index, rollout)
                observation, _ = env.reset()
                for step in range(problem.horizon):
                    mean = expert.get_action(observation.copy()).clip(-1, 1)
                    observation, reward, *_ = env.step(np.tanh(mean + 0.3 * rng.standard_normal(4)))
                    returns[index, rollout] += problem.gamma**step * reward
    return returns.mean(1)


def measure() -> Iterator[Line]:
    """Time both sides from an empty cache. Ours also starts its workers and rolls out the tails of the uncut values."""
    problem = MetaWorld(task="door-open-v3", reference_states=12, workers=2)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, MIXEDAC_CACHE=cache):
        start = time.perf_counter()
        ours = problem.reference(truncated=True).values.numpy()
        middle = time.perf_counter()
    plain = plain_values(problem)
    end = time.perf_counter()
    np.testing.assert_allclose(ours, plain, rtol=1e-12)
    work = "door-open reference values on two cores, against a plain loop on one"
    ratio = f"{(end - middle) / (middle - start):.1f} times faster, same values"
    yield Line(work, f"{middle - start:.1f} s", f"{end - middle:.1f} s", ratio)
