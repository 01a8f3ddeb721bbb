"""``improve`` beside two plain learners on the suite's discrete problems, and on logs with nothing to find.

python benchmarks/improve.py runs/improve --logs 10 --nulls 100
python benchmarks/improve.py runs/improve --logs 0 --nulls 0

A run skips what the folder holds, and prints the summary of all of it. True gains are from rollouts.
"""

import argparse
import json
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from common import cpu_seconds
from plain_learners import Actor, double_q, fitted_q
from scipy.spatial import KDTree

from mixedac_pl import Result, evaluate, improve
from mixedac_pl.envs.suite import SETTINGS, SUITE, SuiteProblem
from mixedac_pl.files import atomic_file

ROLLOUTS = {
    "visits": 8000,
    "doses": 400,
    "subscribers": 4000,
    "wear": 400,
    "traits": 1500,
    "clicks": 30_000,
    "distractors": 1000,
    "thresholds": 2000,
    "ward": 20_000,
    "segments": 10_000,
}
_FIRST_SEED, _NEGLIGIBLE, _REDRAWS = 200, 0.005, 30


def true_value(problem: SuiteProblem, act: Actor, count: int) -> float:
    """The mean return on random numbers that all policies share. A single decision's reward is drawn many times."""
    random, total = np.random.default_rng(0), np.zeros(count)
    world, running, action = problem.start(count, random), np.ones(count, bool), np.zeros(count, int)
    for step in range(math.ceil(math.log(_NEGLIGIBLE, problem.gamma)) if problem.gamma else 1):
        action[running] = act(world[running, : problem.state_size])
        if not problem.gamma:
            return float(np.mean([problem.step(world, action, random).reward for _ in range(_REDRAWS)]))
        world, reward, ends = problem.step(world, action, random)
        total += problem.gamma**step * reward * running
        if not (running := running & ~ends).any():
            break
    return float(total.mean())


def timed(call: Callable[[], Result]) -> tuple[float, Any]:
    """CPU seconds up to the verdict, which needs the logger's value."""
    return cpu_seconds(lambda: (found := call(), found.verdict)[0])


@cache
def _of_logger(name: str, setting: str) -> float:
    problem = SUITE[name](**SUITE[name].options_of(setting))
    torch.manual_seed(0)
    return true_value(problem, lambda state: problem.behavior(torch.from_numpy(state)).sample().numpy(), ROLLOUTS[name])


def on_problem(name: str, setting: str, seed: int) -> dict[str, Any]:
    """One log of one problem."""
    problem = SUITE[name](**SUITE[name].options_of(setting))
    log, gamma = problem.record(seed=seed), problem.gamma
    seconds, proposal = timed(lambda: improve(log, gamma))
    actors = {"proposal": proposal.act, "double_q": double_q(log, gamma), "fitted_q": fitted_q(log, gamma)}
    gains = {who: true_value(problem, act, ROLLOUTS[name]) - _of_logger(name, setting) for who, act in actors.items()}
    low, high = proposal.difference.interval
    told = {"low": low, "high": high, "verdict": proposal.verdict.value, "learner": proposal.learning.learner}
    told |= {"seconds": seconds, "evaluate_seconds": timed(lambda: evaluate(log, gamma, problem.target))[0]}
    return {"problem": name, **gains, **told}


def nearest_luck(rows: pd.DataFrame) -> Callable[[np.ndarray], np.ndarray]:
    """A learner that overfits: repeat the nearest logged action if it paid, and otherwise take the other."""
    neighbors, action = KDTree(rows.filter(like="state_")), np.where(rows.reward > 0, rows.action, 1 - rows.action)
    return lambda state: action[neighbors.query(np.asarray(state))[1]]


def on_nothing(learner: str, seed: int) -> dict[str, Any]:
    """900 steps on which no action matters: single decisions for an even seed, and episodes of 6 for an odd one."""
    random, length = np.random.default_rng(seed), 6 if seed % 2 else 1
    episode, step = np.divmod(np.arange(900), length)
    log = pd.DataFrame(random.normal(size=(900, 3))).add_prefix("state_").assign(episode=episode, step=step)
    log = log.assign(action=random.integers(2, size=900), reward=0.5 * log.state_0 + random.normal(size=900))
    own = nearest_luck if learner == "overfitting" else None
    proposal = improve(log, 0.8 if length > 1 else 0, learner=own, behavior_prob=0.5)
    return {"null": learner, "verdict": proposal.verdict.value}


def summary(records: list[dict[str, Any]]) -> str:
    """The figures, by problem and in all."""
    lines, runs = [], pd.DataFrame([one for one in records if "problem" in one])
    if len(runs):
        runs["covered"], runs["better"] = runs.proposal.between(runs.low, runs.high), runs.verdict == "better"
        table = runs.groupby("problem").mean(numeric_only=True).drop(columns=["low", "high"])
        table.insert(0, "logs", runs.groupby("problem").size())
        rival = table[["double_q", "fitted_q"]].max(axis=1)
        # Where both plain learners lose, there is no gain to take a share of.
        table.insert(1, "share", table.proposal / rival.where(rival > 0))
        table["cost"] = table.pop("seconds") / table.evaluate_seconds
        lines += [
            table.round(3).to_string(),
            f"Share of the better plain learner's gain: {table.share.mean():.2f}, and at least {table.share.min():.2f}",
            f"Intervals that hold the true gain: {runs.covered.sum()} of {len(runs)}",
            f"Time over that of an evaluate: at most {table.cost.max():.1f}",
        ]
    for learner in ("ours", "overfitting"):
        verdicts = [one["verdict"] for one in records if one.get("null") == learner]
        lines.append(f"Better with nothing to find, {learner}: {verdicts.count('better')} of {len(verdicts)}")
    return "\n".join(lines)


def main() -> None:
    """Run what is missing, a log of each problem at a time."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--logs", type=int, default=10, help="how many of each problem")
    parser.add_argument("--nulls", type=int, default=100, help="how many with nothing to find")
    parser.add_argument("--problems", nargs="+", choices=ROLLOUTS, default=list(ROLLOUTS))
    parser.add_argument("--learners", nargs="+", choices=["overfitting", "ours"], default=["overfitting", "ours"])
    parser.add_argument("--setting", choices=SETTINGS, default="final")
    options = parser.parse_args()
    torch.set_num_threads(1)
    folder = options.folder / options.setting
    jobs: list[Any] = [
        (on_problem, name, options.setting, _FIRST_SEED + log)
        for log in range(options.logs)
        for name in options.problems
    ]
    jobs += [(on_nothing, learner, seed) for learner in options.learners for seed in range(options.nulls)]
    if jobs:
        on_nothing("overfitting", 0)  # Imports are no part of anyone's time.
    for job, *arguments in jobs:
        if not (path := folder / f"{'-'.join(map(str, arguments))}.json").exists():
            text = json.dumps(job(*arguments))
            with atomic_file(path) as scratch:
                scratch.write_text(text)
    print(summary([json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]))


if __name__ == "__main__":
    main()
