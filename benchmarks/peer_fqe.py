"""d3rlpy's FQE, with its default settings, timed until it reaches a given error.

d3rlpy needs an older Gymnasium than MetaWorld allows, so this runs in an environment of its own and imports nothing
from the package. It takes the task files that ``peer.py`` writes, and prints one JSON line for each.
"""

import contextlib
import json
import sys
import time
from types import SimpleNamespace

import d3rlpy
import numpy as np
import torch

CHECK_EVERY = 100


class DrawnActions:
    """Stands in for a stochastic target, which d3rlpy has no class for, with actions drawn for each logged state."""

    def __init__(self, states: np.ndarray, actions: np.ndarray) -> None:
        self.direction = torch.randn(states.shape[1], dtype=torch.float64)
        keys, order = (torch.from_numpy(states).double() @ self.direction).sort()
        self.bounds, self.actions = (keys[1:] + keys[:-1]) / 2, torch.from_numpy(actions)[order]

    def predict_best_action(self, states: torch.Tensor) -> torch.Tensor:
        rows = torch.searchsorted(self.bounds, states.double() @ self.direction)
        return self.actions[rows, torch.randint(self.actions.shape[1], rows.shape)]


def dataset_of(task: dict[str, np.ndarray], discrete: bool) -> d3rlpy.dataset.ReplayBuffer:
    """d3rlpy takes a cut episode's last row as a next state only, so each gets its final state as one more row."""
    episodes, cuts = [], task["length"].cumsum()[:-1]
    parts = (np.split(task[name], cuts) for name in ("state", "action", "reward"))
    for state, action, reward, last, terminal in zip(*parts, task["last_state"], task["terminal"], strict=True):
        fields = [state, action.reshape(len(state), -1), reward[:, None]]
        if not terminal:
            fields = [np.vstack([state, last]), *(np.vstack([field, field[-1:]]) for field in fields[1:])]
        episodes.append(d3rlpy.dataset.Episode(*fields, terminated=bool(terminal)))
    space = d3rlpy.ActionSpace.DISCRETE if discrete else d3rlpy.ActionSpace.CONTINUOUS
    return d3rlpy.dataset.ReplayBuffer(d3rlpy.dataset.InfiniteBuffer(), episodes=episodes, action_space=space)


def race(task: dict[str, np.ndarray]) -> dict[str, float]:
    """Train until the error is at most the goal. Only the training is timed."""
    d3rlpy.seed(0)
    discrete, began = task["action"].ndim == 1, time.process_time()
    dataset = dataset_of(task, discrete)
    target = DrawnActions(np.vstack([task["state"], task["last_state"]]), task["drawn"])
    kind = d3rlpy.ope.DiscreteFQE if discrete else d3rlpy.ope.FQE
    fqe = kind(algo=SimpleNamespace(impl=target), config=d3rlpy.ope.FQEConfig(gamma=float(task["gamma"])))
    fqe.build_with_dataset(dataset)
    seconds, best = time.process_time() - began, np.inf
    weights, actions = task["query_weights"], task["query_actions"]
    queries = np.repeat(task["query"], weights.shape[1], 0)
    for steps in range(CHECK_EVERY, int(task["most_steps"]) + 1, CHECK_EVERY):  # noqa: B007
        began = time.process_time()
        for _ in range(CHECK_EVERY):
            fqe.update(dataset.sample_transition_batch(fqe.batch_size))
        seconds += time.process_time() - began
        q = fqe.predict_value(queries, actions.reshape(len(queries), *actions.shape[2:])).reshape(weights.shape)
        error = float((((weights * q).sum(1) - task["reference"]) ** 2).mean())
        best = min(best, error)
        if error <= task["goal"]:
            break
    return {"seconds": seconds, "steps": steps, "error": error, "best": best}


if __name__ == "__main__":
    torch.set_num_threads(1)
    for path in sys.argv[1:]:
        with contextlib.redirect_stdout(sys.stderr):
            outcome = race(dict(np.load(path)))
        print(json.dumps(outcome), flush=True)
