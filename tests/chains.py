"""A small tabular problem with exact values, and the paper's formulas written out as loops."""

import numpy as np
import torch

from mixedac_pl.logs import Episodes

GAMMA = 0.8


class Chain:
    """Four one-hot states and two actions. With ``ending``, each step may also be terminal."""

    def __init__(self, ending=0.0, seed=0):
        rng = np.random.default_rng(seed)
        self.ends = ending * rng.uniform(size=(4, 2))
        self.moves = rng.dirichlet(np.ones(4), size=(4, 2))
        self.reward = rng.normal(size=(4, 2)) + np.array([0.0, 2.0])
        self.behavior = np.array([[0.6, 0.4], [0.5, 0.5], [0.7, 0.3], [0.5, 0.5]])
        self.target = np.array([[0.2, 0.8], [0.1, 0.9], [0.5, 0.5], [0.3, 0.7]])

    def value(self, policy=None, gamma=GAMMA):
        policy = self.target if policy is None else policy
        moves = np.einsum("sa,sa,sat->st", policy, 1 - self.ends, self.moves)
        return torch.tensor(np.linalg.solve(np.eye(4) - gamma * moves, (policy * self.reward).sum(1)))

    def record(self, episodes, horizon, seed=0):
        rng = np.random.default_rng(seed)
        states = np.empty((episodes, horizon + 1), int)
        actions, ended = np.empty((episodes, horizon), int), np.empty((episodes, horizon), bool)
        states[:, 0] = rng.integers(4, size=episodes)
        for t in range(horizon):
            here = states[:, t]
            actions[:, t] = taken = rng.uniform(size=episodes) < self.behavior[here, 1]
            taken = taken.astype(int)
            ended[:, t] = rng.uniform(size=episodes) < self.ends[here, taken]
            states[:, t + 1] = (rng.uniform(size=(episodes, 1)) > self.moves[here, taken].cumsum(1)[:, :3]).sum(1)
        length = np.minimum(
            np.where(ended.any(1), ended.argmax(1) + 1, horizon), rng.integers(1, 3 * horizon, episodes)
        )
        kept, rows = np.arange(horizon) < length[:, None], np.arange(episodes)
        state, action = states[:, :-1][kept], actions[kept]
        return Episodes(
            state=torch.tensor(np.eye(4)[state]),
            action=torch.tensor(action),
            reward=torch.tensor(self.reward[state, action]),
            length=torch.tensor(length),
            last_state=torch.tensor(np.eye(4)[states[rows, length]]),
            terminal=torch.tensor(ended[rows, length - 1]),
            group=torch.arange(episodes),
            first_step=torch.zeros(episodes, dtype=torch.long),
            action_labels=("0", "1"),
            behavior_logprob=torch.tensor(np.log(self.behavior[state, action])),
            target_logprob=torch.tensor(np.log(self.target[state, action])),
        )


def literal_terms(episodes, value, critic, gamma, limit=None):
    """Each tuple's critic features and its self-normalized one-step and two-step residuals."""
    rows, at = [], 0
    for length, last, terminal in zip(episodes.length.tolist(), episodes.last_state, episodes.terminal, strict=True):
        states = [*episodes.state[at : at + length], last]
        values = [float(value(state)) for state in states]
        values[-1] *= not terminal
        rewards = episodes.reward[at : at + length].tolist()
        rho = (episodes.target_logprob.exp() / episodes.behavior_logprob.exp())[at : at + length].tolist()
        for t in range(min(length, limit or length)):
            second = (rewards[t + 1], values[t + 2]) if t + 1 < length else None
            pair = rho[t] * (rho[t + 1] if second else 1)
            rows.append((critic(states[t]).numpy(), rho[t], pair, rewards[t], values[t], values[t + 1], second))
        at += length
    mean_one, mean_two = np.mean([row[1] for row in rows]), np.mean([row[2] for row in rows])
    z, r1, r2 = [], [], []
    for features, one, two, reward, v, v_next, second in rows:
        one, two = one / mean_one, two / mean_two
        z.append(features)
        r1.append(one * (reward + gamma * v_next) - v)
        r2.append(one * reward + gamma * two * second[0] + gamma**2 * two * second[1] - v if second else r1[-1])
    return np.array(z), np.array(r1), np.array(r2)


def literal_loss(z, r1, r2, alpha, theta, ridge):
    moment = sum(z[i] * ((1 - alpha) * r1[i] + alpha * r2[i]) for i in range(len(z))) / len(z)
    return sum(m**2 for m in moment) + ridge * sum(float(t) ** 2 for t in theta)


def literal_scores(z, r1, r2, alpha):
    """The critic-scaled and the common-studentized score."""
    n = len(z)
    c = [sum(z[i, j] ** 2 for i in range(n)) / n for j in range(z.shape[1])]
    active = [j for j in range(len(c)) if c[j] > 1e-14 * max(c)]
    scaled = studentized = 0.0
    for j in active:
        scaled += (sum(z[i, j] * ((1 - alpha) * r1[i] + alpha * r2[i]) for i in range(n)) / n) ** 2 / c[j]
        for r in (r1, r2):
            x = [z[i, j] * r[i] for i in range(n)]
            mean = sum(x) / n
            variance = sum((one - mean) ** 2 for one in x) / (n - 1)
            studentized += n * mean**2 / (variance + np.finfo(float).eps * max(1, c[j]))
    return scaled / len(active), studentized / (2 * len(active))
