"""Walks toward a goal, as the clean table that other layouts must agree with."""

import numpy as np
import pandas as pd

STATE, NEXT = ["state_0", "state_1"], ["next_state_0", "next_state_1"]


def walks(episodes=40, limit=6, seed=0, *, sparse=False):
    """Action 1 moves faster. All numbers are exact in float32."""
    random, rows = np.random.default_rng(seed), []
    for episode in range(episodes):
        state = random.normal(0, 0.1, 2)
        for step in range(limit):
            action = random.integers(2)
            following = state + np.array([0.1 + 0.15 * action, 0]) + random.normal(0, 0.02, 2)
            ends = following[0] > 1
            reward = float(ends) if sparse else 2 + random.normal()
            numbers = np.round(np.r_[state, following, reward] * 4096) / 4096
            rows.append((episode, step, action, *numbers, int(ends), int(step == limit - 1 and not ends), 0.5))
            state = following
            if ends:
                break
    return pd.DataFrame(
        rows, columns=["episode", "step", "action", *STATE, *NEXT, "reward", "terminal", "timeout", "behavior_prob"]
    )


def start_ids(log):
    """The id of each episode that has a start, in the order of the table."""
    return tuple(log.episode_names((log.source.first_step == 0).nonzero()[log.start_order, 0]).tolist())
