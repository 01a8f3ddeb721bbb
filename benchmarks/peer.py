"""``evaluate`` against d3rlpy's FQE, on the same logs."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import torch
from common import Line, cpu_seconds

from mixedac_pl import Episodes, evaluate
from mixedac_pl.envs import Problem, make_problem

PYTHON = os.environ.get("D3RLPY_PYTHON", ".venv-d3rlpy/bin/python")
SEEDS, MOST_STEPS = range(1000, 1003), 20_000


def write_task(path: Path, problem: Problem, log: Episodes, goal: float) -> None:
    """Everything that the peer needs, as plain arrays."""
    torch.manual_seed(0)
    query, reference, _ = problem.reference()
    at_query = problem.target(query)
    if log.discrete:
        weights = at_query.probs
        actions = torch.arange(weights.shape[1]).expand_as(weights)
    else:
        actions = at_query.sample((16,)).transpose(0, 1)
        weights = torch.full(actions.shape[:2], 1 / 16)
    drawn = problem.target(torch.cat([log.state, log.last_state])).sample((256,)).transpose(0, 1)
    tensors = {name: getattr(log, name) for name in ("state", "action", "reward", "length", "last_state", "terminal")}
    tensors |= {"drawn": drawn, "query": query, "query_actions": actions, "query_weights": weights}
    arrays = {name: (one.float() if one.is_floating_point() else one).numpy() for name, one in tensors.items()}
    np.savez(path, **arrays, reference=reference.numpy(), gamma=problem.gamma, goal=goal, most_steps=MOST_STEPS)


def measure(name: str) -> Iterator[Line]:
    """Medians over three logs. Errors are pointwise MSEs, less the references' own variance."""
    problem = make_problem(name)
    query, reference, stderr = problem.reference()
    evaluate(problem.record(episodes=10, seed=SEEDS[0]), problem.gamma)  # Imports are not timed on either side.
    seconds, errors = [], []
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{seed}.npz") for seed in SEEDS]
        for seed, path in zip(SEEDS, paths, strict=True):
            log = problem.record(seed=seed)
            taken, result = cpu_seconds(partial(evaluate, log, problem.gamma, query=query))
            seconds.append(taken)
            errors.append(float(((result.values - reference.numpy()) ** 2).mean()))
            write_task(path, problem, log, errors[-1])
        command = [PYTHON, str(Path(__file__).with_name("peer_fqe.py")), *map(str, paths)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    peer = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    noise = float(stderr.square().mean())
    reached = sum(run["error"] <= error for run, error in zip(peer, errors, strict=True))
    yield Line(
        f"`evaluate` on {name}, against d3rlpy's FQE",
        f"{median(seconds):.2f} s, MSE {median(errors) - noise:.2g}",
        f"{median(run['seconds'] for run in peer):.1f} s, best MSE {median(run['best'] for run in peer) - noise:.2g};"
        f" reached ours on {reached} of {len(peer)} logs",
        f"{median(run['seconds'] / ours for run, ours in zip(peer, seconds, strict=True)):.1f} times faster",
    )
