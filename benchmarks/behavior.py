"""The error of the ratios from an estimated logger: ``python benchmarks/behavior.py [PROBLEM ...]``."""

import sys
from dataclasses import replace

import torch

from mixedac_pl.envs import make_problem
from mixedac_pl.modules.behavior.stacked import estimate_behavior

PROBLEMS = ("env1", "env2", "cartpole", "tabular", "lqr", "door_open", "drawer_open", "button_press", "faucet_open")
SEEDS = range(1000, 1005)


def measure(name: str, seed: int) -> list[float]:
    """Steps, the ratios' standard deviation, and their root mean squared error."""
    log = make_problem(name).record(seed=seed)
    scored = estimate_behavior(replace(log, behavior_logprob=None, behavior_probs=None)).episodes
    true, found = ((each.target_logprob - each.behavior_logprob).exp() for each in (log, scored))
    return [log.steps, float(true.std()), float((found - true).square().mean().sqrt())]


def main() -> None:
    """Print a Markdown table of means over the logs."""
    torch.set_num_threads(1)
    print("| problem | steps | spread of the true ratios | error of the estimated ones |\n|---|---|---|---|")
    for name in sys.argv[1:] or PROBLEMS:
        steps, spread, error = torch.tensor([measure(name, seed) for seed in SEEDS]).mean(0).tolist()
        print(f"| {name} | {steps:,.0f} | {spread:.2f} | {error:.3f} |", flush=True)


if __name__ == "__main__":
    main()
