"""Exact answers, by linear algebra on the true process. Nothing here sees a log."""

from dataclasses import dataclass
from itertools import count

import numpy as np


def visits(process, policy, question, over):
    """How much each true state counts in the answer, ``[m, X]``, from each of ``m`` distributions of the first one."""
    onward = np.einsum("xa,xay->xy", policy * (1 - process.ends), process.move)
    same = np.eye(len(onward))
    if question.per_step:
        # A chain that rests half of the time has no period, so its powers tend to the other's Cesaro limit.
        chain = (same + onward + np.outer((policy * process.ends).sum(1), process.start)) / 2
        for _ in range(24):
            chain = chain @ chain
            chain[chain < 1e-100] = 0
        return over @ (chain / chain.sum(1, keepdims=True))
    if question.horizon is None:
        return np.linalg.solve((same - question.gamma * onward).T, over.T).T
    total = 0
    for _ in range(question.horizon):
        total, over = total + over, question.gamma * over @ onward
    return total


@dataclass(frozen=True)
class Returns:
    """The distribution of the return on a fine grid, after adding normal noise of standard deviation ``blur``."""

    grid: np.ndarray
    mass: np.ndarray
    blur: float

    def quantile(self, q):
        return float(np.interp(q, self.mass.cumsum() - self.mass / 2, self.grid))

    def cvar(self, q):
        return float(np.diff(np.minimum(self.mass.cumsum(), q), prepend=0) @ self.grid / q)


def returns(process, policy, question, reward):
    """Invert the return's characteristic function, on a finer grid where a long tail crowds out the bulk."""
    coarse = _inverted(process, policy, question, reward, 2**12)
    is_enough = coarse.blur < 0.02 * (coarse.quantile(0.5) - coarse.quantile(0.1))
    return coarse if is_enough or not reward.spread.any() else _inverted(process, policy, question, reward, 2**16)


def _inverted(process, policy, question, reward, points):
    mean = visits(process, policy, question, question.over) @ (policy * reward.mean).sum(1)
    largest = np.abs(reward.center).max() + reward.unit
    slow = np.array([1e-4 / largest])
    variance = -2 * np.log(np.abs(_transform(process, policy, question, reward, slow, 1e-15)[0])) / slow[0] ** 2
    reach = 12 * np.sqrt(max(variance, 0)) + 2 * np.ptp(reward.center) + 0.1 * reward.unit
    spacing = 2 * reach / points
    frequency, blur = 2 * np.pi * np.fft.rfftfreq(points, spacing), 1.5 * spacing
    transform = _transform(process, policy, question, reward, frequency, 1e-7)
    transform *= np.exp(-1j * frequency * (mean - reach) - (blur * frequency) ** 2 / 2)
    mass = np.fft.irfft(transform.conj(), points).clip(0)
    return Returns(mean - reach + spacing * np.arange(points), mass / mass.sum(), blur)


def _transform(process, policy, question, reward, frequency, negligible):
    """``E exp(i w G)``. Each step carries it forward for the rewards so far, split by the state that was reached."""
    going, done = np.outer(question.over, np.ones(len(frequency), complex)), np.zeros(len(frequency), complex)
    for step in count():
        size, discount = np.abs(going), question.gamma**step
        states, live = np.flatnonzero(size.any(1)), size.sum(0) > negligible
        if step == question.horizon or discount < 1e-6 or not live.any():
            return done + going.sum(0)
        w = discount * frequency[live]
        waves = np.exp(1j * reward.center[states, ..., None] * w - (reward.spread[states, ..., None] * w) ** 2 / 2)
        paid = np.einsum("xak,xakw->xaw", policy[states, :, None] * reward.chance[states], waves)
        paid *= going[states][:, None, live]
        ends = process.ends[states]
        done[live] += np.tensordot(ends, paid, 2)
        going[:] = 0
        going[:, live] = np.tensordot((1 - ends)[..., None] * process.move[states], paid, ((0, 1), (0, 1)))
