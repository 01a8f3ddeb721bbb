"""Bounds under confounding, on a table whose logger saw a coin that the log lacks."""

import argparse
from functools import partial

import numpy as np
import pandas as pd
import torch
from common import cpu_seconds
from scipy.optimize import linprog

import mixedac_pl

STATES, STEPS, GAMMA, STRENGTH = 4, 10, 0.8, 2.0
_TABLES = np.random.default_rng(3)
# By state, coin and action. Heads brings more, and makes action 1 likelier.
MOVES = _TABLES.dirichlet(np.ones(STATES), (STATES, 2, 2))
REWARD = _TABLES.normal(size=(STATES, 1, 2)).round(1) + np.array([0.0, 2.0])[:, None]
LOGGER = np.array([[STRENGTH, 1], [1, STRENGTH]]) / (1 + STRENGTH)


def record(episodes: int, seed: int) -> pd.DataFrame:
    """Over both sides of the coin, each action has the chance 0.5."""
    random, rows = np.random.default_rng(seed), []
    state = random.integers(STATES, size=episodes)
    for step in range(STEPS):
        coin = random.integers(2, size=episodes)
        action = (random.random(episodes) < LOGGER[coin, 1]).astype(int)
        columns = {
            "state": np.char.add("s", state.astype(str)),
            "action": action,
            "reward": REWARD[state, coin, action],
        }
        rows.append(pd.DataFrame({"episode": np.arange(episodes), "step": step, **columns}))
        state = (random.random((episodes, 1)) > MOVES[state, coin, action].cumsum(1)[:, :-1]).sum(1)
    return pd.concat(rows).sort_values(["episode", "step"])


def true_value() -> float:
    """Of always taking action 1."""
    return np.linalg.solve(np.eye(STATES) - GAMMA * MOVES[:, :, 1].mean(1), REWARD[:, :, 1].mean(1)).mean()


def sharp_bound(sign: int) -> float:
    """The least value that the model allows, or with ``sign`` -1 the greatest, by a linear program at each backup."""
    value, limits = np.zeros(STATES), ((1 + 1 / STRENGTH) / 2, (1 + STRENGTH) / 2)
    shares = (LOGGER[:, 1, None] * MOVES[:, :, 1]).reshape(STATES, -1)
    for _ in range(50):
        outcomes = sign * (REWARD[:, :, 1, None] + GAMMA * value).reshape(STATES, -1)
        pairs = zip(shares, outcomes, strict=True)
        value = sign * np.array([linprog(p * y, A_eq=[p], b_eq=[1], bounds=limits).fun for p, y in pairs])
    return value.mean()


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=50)
    torch.set_num_threads(1)
    evaluate = partial(mixedac_pl.evaluate, gamma=GAMMA, target=1, behavior_prob=0.5)
    true, (least, most) = true_value(), map(sharp_bound, (1, -1))
    print(f"The true value is {true:.3f}, and the sharp bounds are {least:.3f} to {most:.3f}.\n")
    print("| steps | logs | usual interval holds it | bounds hold it | width over the sharp bounds' | time |")
    print("|---" * 6 + "|")
    for episodes, logs in ((300, parser.parse_args().logs), (10_000, 1)):
        ends = []
        for seed in range(1000, 1000 + logs):
            log = record(episodes, seed)
            seconds, result = cpu_seconds(partial(evaluate, log, confounding=STRENGTH))
            ends.append([result.interval, result.bounds])
        low, high = np.array(ends).transpose(2, 1, 0)
        usual, bounded = ((low <= true) & (true <= high)).mean(1)
        width, fits = (high - low)[1].mean() / (most - least), seconds / cpu_seconds(partial(evaluate, log))[0]
        print(f"| {episodes * STEPS:,} | {logs} | {usual:.0%} | {bounded:.0%} | {width:.2f} | {fits:.1f} fits |")


if __name__ == "__main__":
    main()
