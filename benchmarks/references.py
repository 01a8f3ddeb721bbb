"""MetaWorld reference values against a plain reset-and-step loop on one core.

Both sides run the same rollouts, and the benchmark fails unless they give the same values.
Run it as ``python benchmarks/references.py``.
"""

import argparse
import os
import tempfile
import time
from dataclasses import dataclass
from unittest import mock

import numpy as np
from metaworld.policies import ENV_POLICY_MAP

from mixedac_pl.envs import MetaWorld
from mixedac_pl.envs.experts import quiet_experts
from mixedac_pl.envs.sawyer import make_env, simulator
from mixedac_pl.envs.streams import Stream

TASKS = ("door-open-v3", "drawer-open-v3", "button-press-v3", "faucet-open-v3")


@dataclass(frozen=True)
class Timing:
    """Wall-clock seconds on both sides."""

    plain: float
    ours: float

    @property
    def ratio(self) -> float:
        """How many times faster the package is."""
        return self.plain / self.ours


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


def measure(task: str = TASKS[0], *, states: int = 12, rollouts: int = 50, workers: int = 2) -> Timing:
    """Time both sides from an empty cache. Ours also starts its workers and rolls out the tails of the uncut values."""
    problem = MetaWorld(task=task, reference_states=states, rollouts=rollouts, workers=workers)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, MIXEDAC_CACHE=cache):
        start = time.perf_counter()
        ours = problem.reference(truncated=True).values.numpy()
        middle = time.perf_counter()
    plain = plain_values(problem)
    end = time.perf_counter()
    np.testing.assert_allclose(ours, plain, rtol=1e-12)
    return Timing(plain=end - middle, ours=middle - start)


def main() -> None:
    """Print one line for each task."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--states", type=int, default=12)
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    for task in arguments.tasks:
        timing = measure(task, states=arguments.states, workers=arguments.workers)
        print(f"{task}: plain {timing.plain:.1f} s, ours {timing.ours:.1f} s, {timing.ratio:.2f} times faster")


if __name__ == "__main__":
    main()
