"""The two learners that an analyst would write first, as rivals of ``improve``. Each gives a function of states."""

import copy
from collections.abc import Callable

import lightgbm
import numpy as np
import torch
from torch import nn

from mixedac_pl import Episodes
from mixedac_pl.improvement.leaves import Leaves

Actor = Callable[[np.ndarray], np.ndarray]


def double_q(log: Episodes, gamma: float, updates: int = 5000) -> Actor:
    """Double Q-learning, with two layers of 64 and a slow copy."""
    torch.manual_seed(0)
    mean, spread = log.state.mean(0), log.state.std(0)
    state, following = (((one - mean) / spread).float() for one in (log.state, log.next_state))
    reward, discount = (log.reward / log.reward.std()).float(), gamma * ~log.is_terminal
    sizes = state.shape[1], len(log.action_labels or ())
    network = nn.Sequential(nn.Linear(sizes[0], 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, sizes[1]))
    slow, optimizer = copy.deepcopy(network), torch.optim.AdamW(network.parameters(), weight_decay=0.03, fused=True)
    for update in range(updates):
        rows = torch.randint(len(state), (256,))
        with torch.no_grad():
            ahead = slow(following[rows]).gather(1, network(following[rows]).argmax(1, True))[:, 0] if gamma else 0
            for behind, leading in zip(slow.parameters(), network.parameters(), strict=True):
                behind.lerp_(leading, 0.05)
        found = network(state[rows]).gather(1, log.action[rows, None])[:, 0]
        optimizer.param_groups[0]["lr"] = 3e-3 * min(1, 2 * (1 - update / updates))
        optimizer.zero_grad()
        nn.functional.mse_loss(found, reward[rows] + discount[rows] * ahead).backward()
        optimizer.step()
    network.requires_grad_(False)
    return lambda states: network(((torch.from_numpy(states) - mean) / spread).float()).argmax(1).numpy()


def fitted_q(log: Episodes, gamma: float, iterations: int = 25) -> Actor:
    """Fitted Q iteration, with 60 boosted trees on the state and the action's number."""
    count, following, goes_on = len(log.action_labels or ()), log.next_state.numpy(), ~log.is_terminal.numpy()
    settings = {"learning_rate": 0.15, "num_leaves": 16, "min_data_in_leaf": 30, "verbose": -1, "num_threads": 1}
    data = lightgbm.Dataset(np.column_stack([log.state, log.action]), log.reward.numpy(), params=settings)

    values = Leaves(lightgbm.train(settings, data, 60).model_to_string(), np.arange(count))
    for _ in range(iterations if gamma else 0):
        data = lightgbm.Dataset(
            np.column_stack([log.state, log.action]), log.reward.numpy() + gamma * goes_on * values(following).max(1)
        )
        values = Leaves(lightgbm.train(settings, data, 60).model_to_string(), np.arange(count))
    return lambda states: values(states).argmax(1)
