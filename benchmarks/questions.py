"""Each question of ``evaluate`` on many logs of a small table, against its exact answer."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

import mixedac_pl
from mixedac_pl.policies import UsualCare, WhereAvailable

STATES, ACTIONS, EPISODES, STEPS, GAMMA, HORIZON = 5, ["rest", "low", "high"], 120, 10, 0.8, 25
_TABLES = np.random.default_rng(5)
MOVES = _TABLES.dirichlet(np.full(STATES, 0.7), (STATES, 3))
REWARD, COST = _TABLES.normal(size=(STATES, 3)) + np.arange(STATES)[:, None] / 2, _TABLES.random((STATES, 3))
RECORDED = _TABLES.uniform(0.4, 1, (STATES, 3))
LOGGER = np.array([[0.5, 0.5, 0]] + [[0.4, 0.35, 0.25]] * (STATES - 1))
TARGET = np.tile([0.3, 0.7, 0], (STATES, 1))

# The name of a question, and the true value with its estimate and interval, for each of its parts.
Found = tuple[str, list[tuple[float, float, float, float]]]


def record(seed: int) -> pd.DataFrame:
    """A log with two outcomes. ``reported`` is the first one with holes."""
    random, rows = np.random.default_rng(seed), []
    for episode in range(EPISODES):
        state = first = random.integers(STATES)
        for _ in range(STEPS):
            action = random.choice(3, p=LOGGER[state])
            reward, cost = REWARD[state, action] + random.normal(), random.exponential(COST[state, action])
            reported = reward if random.random() < RECORDED[state, action] else np.nan
            rows.append(
                (episode, f"s{state}", ACTIONS[action], reward, cost, reported, "ab"[first % 2], *LOGGER[state])
            )
            state = random.choice(STATES, p=MOVES[state, action])
    names = ["episode", "state", "action", "gain", "cost", "reported", "arm"]
    return pd.DataFrame(rows, columns=[*names, *(f"behavior_prob_{action}" for action in ACTIONS)])


def summed(policy: np.ndarray, gamma: float = GAMMA, steps: int = 200, reward: np.ndarray = REWARD) -> np.ndarray:
    """The exact value of each state."""
    value = np.zeros(STATES)
    for _ in range(steps):
        value = (policy * (reward + gamma * MOVES @ value)).sum(1)
    return value


def ask(seed: int) -> Iterator[Found]:
    """Every question, on one log."""
    log = record(seed)

    def evaluate(**asked: Any) -> mixedac_pl.Result:
        return mixedac_pl.evaluate(log, **{"target": {"rest": 0.3, "low": 0.7}, "reward": "gain", **asked}, seed=seed)

    def scored(result: mixedac_pl.Result, true: float) -> list[tuple[float, float, float, float]]:
        return [(true, result.value, *result.interval)]

    yield "horizon", scored(evaluate(horizon=HORIZON), summed(TARGET, 1, HORIZON).mean())
    yield "per step", scored(evaluate(per_step=True), (summed(TARGET, 1, 201) - summed(TARGET, 1))[0])
    visits = [np.linalg.matrix_power(np.einsum("sa,sat->st", LOGGER, MOVES), step).mean(0) for step in range(STEPS - 1)]
    immediate = evaluate(gamma=0, over="decisions")
    yield "over decisions", scored(immediate, np.mean(visits, 0) @ summed(TARGET, 0, 1))
    both, values = evaluate(gamma=GAMMA, reward=["gain", "cost"], by="arm"), summed(TARGET)
    yield "second outcome", scored(both.outcomes["cost"], summed(TARGET, reward=COST).mean())
    groups, gains, parts = both.groups.set_index("group"), values - summed(LOGGER), []
    for place, name in enumerate("ab"):
        parts.append((values[place::2].mean(), *groups.loc[name, ["value", "low", "high"]]))
        parts.append((gains[place::2].mean(), *groups.loc[name, ["difference", "difference_low", "difference_high"]]))
    yield "two groups' values and gains, jointly", parts
    yield "missing rewards", scored(evaluate(gamma=GAMMA, reward="reported", missing_reward="model"), values.mean())
    where = evaluate(gamma=GAMMA, target=WhereAvailable("high", otherwise="low"))
    yield "where available", scored(where, summed(np.eye(3)[[1] + [2] * (STATES - 1)]).mean())
    changed = evaluate(gamma=GAMMA, target=UsualCare.replacing({"rest": "low"}))
    yield "usual care, changed", scored(changed, summed(LOGGER @ np.eye(3)[[1, 1, 2]]).mean())


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=100)
    torch.set_num_threads(1)
    found = defaultdict(list)
    for seed in range(1000, 1000 + parser.parse_args().logs):
        for question, parts in ask(seed):
            found[question].append(parts)
    print("| question | true value | bias | RMSE | half-width | covered |\n|---|---|---|---|---|---|")
    for question, logs in found.items():
        true, value, low, high = np.array(logs, float).transpose(2, 0, 1)
        cells = true[0, 0], (value - true).mean(), np.sqrt(np.square(value - true).mean()), (high - low).mean() / 2
        covered = ((low <= true) & (true <= high)).all(1).mean()
        print(f"| {question} | {' | '.join(f'{cell:.3g}' for cell in cells)} | {covered:.0%} |")


if __name__ == "__main__":
    main()
