"""The error of the ratios from an estimated logger: ``python benchmarks/behavior.py [PROBLEM ...]``."""

import sys
import time
from dataclasses import replace

import torch

from mixedac_pl.envs import make_problem
from mixedac_pl.modules.cross_fit import estimate_behavior

PROBLEMS = ("env1", "env2", "cartpole", "tabular", "lqr", "door_open", "drawer_open", "button_press", "faucet_open")
SEEDS = range(1000, 1005)


def measure(name: str, seed: int) -> list[float]:
    """Steps, the ratios' standard deviation, their root mean squared error, and processor seconds."""
    log = make_problem(name).record(seed=seed)
    start = time.process_time()
    scored = estimate_behavior(replace(log, behavior_logprob=None, behavior_probs=None)).episodes
    seconds = time.process_time() - start
    true, found = ((each.target_logprob - each.behavior_logprob).exp() for each in (log, scored))
    return [log.steps, float(true.std()), float((found - true).square().mean().sqrt()), seconds]


def main() -> None:
    """Print a Markdown table of means over the logs."""
    torch.set_num_threads(1)
    measure("env1", 0)  # The first fit pays for lazy imports.
    print(
        "| problem | steps | spread of the true ratios | error of the estimated ones | seconds |\n|---|---|---|---|---|"
    )
    for name in sys.argv[1:] or PROBLEMS:
        steps, spread, error, seconds = torch.tensor([measure(name, seed) for seed in SEEDS]).mean(0).tolist()
        print(f"| {name} | {steps:,.0f} | {spread:.2f} | {error:.3f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
