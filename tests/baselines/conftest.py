"""Two small problems whose values are known exactly, and far from the logger's."""

from dataclasses import replace
from typing import NamedTuple

import pytest
import torch
from torch.distributions import Categorical, Independent, Normal

from mixedac_pl.estimates import Task
from mixedac_pl.logs.episodes import Episodes

F64 = torch.float64


class Solved(NamedTuple):
    task: Task
    states: torch.Tensor
    values: torch.Tensor
    start_value: float
    logger_value: float


def simulate(start, step, behavior, target, horizon, labels=None):
    state, alive, columns = start, torch.ones(len(start), dtype=torch.bool), []
    for _ in range(horizon):
        action = behavior(state).sample()
        following, reward, ends = step(state, action)
        columns.append((alive, state, action, reward))
        state, alive = following, alive & ~ends
    logged, states, actions, rewards = (torch.stack(column, 1) for column in zip(*columns, strict=True))
    count = torch.arange(len(start))
    log = Episodes(states[logged], actions[logged], rewards[logged], logged.sum(1), state, ~alive, count, 0 * count)
    return replace(
        log,
        action_labels=labels,
        behavior_logprob=behavior(log.state).log_prob(log.action),
        target_logprob=target(log.state).log_prob(log.action),
    )


@pytest.fixture(scope="session")
def chain():
    """Three states, two actions, and a fourth outcome that ends the episode."""
    gamma = 0.7
    moves = torch.tensor(
        [
            [[0.7, 0.1, 0.0, 0.2], [0.1, 0.7, 0.1, 0.1]],
            [[0.6, 0.1, 0.0, 0.3], [0.0, 0.2, 0.7, 0.1]],
            [[0.3, 0.3, 0.1, 0.3], [0.0, 0.1, 0.7, 0.2]],
        ],
        dtype=F64,
    )
    rewards = torch.tensor([[0.0, 0.5], [0.0, 1.0], [1.0, 2.0]], dtype=F64)
    behavior = torch.tensor([[0.5, 0.5], [0.6, 0.4], [0.5, 0.5]], dtype=F64)
    target = torch.tensor([[0.2, 0.8], [0.3, 0.7], [0.1, 0.9]], dtype=F64)
    eye = torch.eye(3, dtype=F64)

    def solve(table):
        return torch.linalg.solve(eye - gamma * (table[..., None] * moves).sum(1)[:, :3], (table * rewards).sum(1))

    def step(state, action):
        outcome = Categorical(moves[state.argmax(1), action]).sample()
        return eye[outcome % 3], rewards[state.argmax(1), action], outcome == 3

    def policy(table):
        return lambda state: Categorical(table[state.argmax(1)])

    with torch.random.fork_rng():
        torch.manual_seed(0)
        log = simulate(eye[[0] * 2000], step, policy(behavior), policy(target), 20, ("left", "right"))
    values = solve(target)
    return Solved(Task(log, gamma, target=policy(target)), eye, values, float(values[0]), float(solve(behavior)[0]))


@pytest.fixture(scope="session")
def drift():
    """s' = 0.5 s + 0.3 a + noise and r = s + a, so that V is affine in s. Episodes never end."""
    gamma, shift = 0.6, 0.5
    slope = 1 / (1 - 0.5 * gamma)
    level = shift * (1 + 0.3 * gamma * slope) / (1 - gamma)

    def step(state, action):
        following = 0.5 * state + 0.3 * action + 0.3 * torch.randn_like(state)
        return following, (state + action)[:, 0], torch.zeros(len(state), dtype=torch.bool)

    def policy(mean, scale):
        return lambda state: Independent(Normal(torch.full_like(state, mean), scale), 1)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        log = simulate(0.5 * torch.randn(2000, 1, dtype=F64), step, policy(0, 1.0), policy(shift, 0.8), 10)
    states, start = torch.tensor([[-0.5], [0.0], [0.5]], dtype=F64), slope * float(log.starts.mean())
    return Solved(
        Task(log, gamma, target=policy(shift, 0.8)), states, slope * states[:, 0] + level, start + level, start
    )


@pytest.fixture(params=["chain", "drift"])
def solved(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def first():
    def episodes(task, count, **changes):
        return replace(task, episodes=replace(task.episodes.select(torch.arange(count)), **changes))

    return episodes
