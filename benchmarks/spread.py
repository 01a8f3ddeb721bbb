"""The 10% quantile and CVaR of the return on problems of the suite, against weighting whole episodes."""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from common import cpu_seconds
from suite_fit import warm_up

from mixedac_pl import AutoEstimator, Episodes, Task
from mixedac_pl.envs import make_problem
from mixedac_pl.envs.suite import SuiteProblem
from mixedac_pl.findings.distribution import Returns
from mixedac_pl.findings.quantities import Pairing

SHARE, ROLLOUTS = 0.1, 40_000


def tail(returns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted quantile, and the mean of the worst share."""
    order = returns.argsort()
    returns, reached = returns[order], weights[order].cumsum() / weights.sum()
    worst = np.diff(reached.clip(max=SHARE), prepend=0)
    return np.array([returns[np.searchsorted(reached, SHARE)], worst @ returns / SHARE])


def true_tail(problem: SuiteProblem) -> np.ndarray:
    """From rollouts of the target."""
    random = np.random.default_rng(0)
    returns = problem._returns(problem.start(ROLLOUTS, random), problem.target, random)["uncut"]
    return tail(returns, np.ones(ROLLOUTS))


def weighted_tail(log: Episodes, gamma: float) -> np.ndarray:
    """Each logged return, weighted by its episode's product of ratios."""
    steps = torch.stack([gamma ** log.position.double() * log.reward, log.target_logprob - log.behavior_logprob], 1)
    returns, log_weights = steps.new_zeros(len(log), 2).index_add(0, log.episode, steps).T
    return tail(returns.numpy(), log_weights.softmax(0).numpy())


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=["visits", "noisy_controller", "subscribers"])
    parser.add_argument("--logs", type=int, default=20)
    parser.add_argument("--setting", default="final")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warm_up()
    print("| problem | measure | true | RMSE | RMSE of weighted episodes | half-width | covered | time |")
    print("|---" * 8 + "|")
    for name in arguments.problems:
        problem, ours, theirs = make_problem(name, setting=arguments.setting), [], []
        true, first = true_tail(problem), 1000 * (arguments.setting == "final")
        for seed in range(first, first + arguments.logs):
            task = Task(problem.record(seed=seed), problem.gamma, seed=seed, distribution=True)
            seconds, estimate = cpu_seconds(partial(AutoEstimator().estimate, task))
            found = Returns(estimate.distribution, Pairing(0.95), len(task.episodes))
            ours.append([(one.value, *one.interval) for one in (found.quantile(SHARE), found.cvar(SHARE))])
            theirs.append(weighted_tail(task.episodes, problem.gamma))
        plain, _ = cpu_seconds(partial(AutoEstimator().estimate, replace(task, distribution=False)))
        value, low, high = np.array(ours).transpose(2, 0, 1)
        errors = [np.sqrt(np.square(one - true).mean(0)) for one in (value, theirs)]
        table = np.column_stack([true, *errors, (high - low).mean(0) / 2])
        for measure, row, covered in zip(("quantile", "CVaR"), table, ((low <= true) & (true <= high)).T, strict=True):
            cells = *(f"{cell:.3g}" for cell in row), f"{covered.mean():.0%}", f"{seconds / plain:.1f} fits"
            print(f"| {name} | {measure} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
