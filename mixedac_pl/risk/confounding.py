"""Bounds on a value, if something unlogged changed the odds of each action by up to a factor G at each step.

Under that marginal sensitivity model, the least mean of a step's outcome ``Y`` is its logged mean less
``(1 - b) (G - 1 / G) E[L(Y - q)]``. Here ``b`` is the logger's chance of the action, ``q`` the quantile of ``Y`` at
``1 / (1 + G)`` given state and action, and ``L`` that quantile's pinball loss (Bruns-Smith and Zhou, arXiv 2302.00662).
Any other ``q`` has a larger loss, so a poor model of it widens the bounds and cannot break them.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Sensitivity
from mixedac_pl.functional.landmarks import inverse_root
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.risk.backups import Backups, Transitions

WIDTH, LEFT = 96, 0.01
_STRENGTHS = (1.0, 1.1, 1.25, 1.5, 2.0, 3.0, 5.0, 10.0)
# The most features of the quantiles' model, and the fewest steps for each.
_FEATURES, _STEPS_EACH = 192, 20
# Rounds of that model's solver: before the first backup, and at least between two.
_FIRST_ROUNDS, _ROUNDS = 40, 1
_KEPT = 12
_ACTIONS, _NEWTON_STEPS = 4, 8
_CELLS, _MOST_COLUMNS = 2**22, 1024
# The strength holds for this share of the steps.
_SHARE = 0.95


def sensitivity(backups: Backups, estimate: Estimate, strength: float, columns: Mapping[str, slice]) -> Sensitivity:
    """The bounds at ``strength`` and at some others, as shifts of the usual ``estimate``."""
    if backups.steps.chance.isnan().any():
        raise InputError("confounding needs the logger's chances, and this target has no ratio to them. Leave it out.")
    strengths = tuple(sorted({*_STRENGTHS, float(strength)}))
    shift, influence = _shifts(backups, backups.asked.new_tensor(strengths[1:]))
    error, bounds = estimate.uncertainty, []
    assert error is not None
    # A strong confounder drives the backups to where the log has few steps, and there they can overshoot.
    least, most = (end - estimate.value for end in estimate.limits)
    kept = shift.clamp(min(least, 0), max(most, 0))
    for moved, own in zip(kept.tolist(), torch.where(kept == shift, influence, 0).T.cpu(), strict=True):
        uncertainty = replace(error, influence=error.influence + own)
        bounds.append(Estimate(estimate.value + moved, uncertainty, answerable=estimate.answerable))
    usual, count = Estimate(estimate.value, error, answerable=estimate.answerable), len(strengths) - 1
    rows = backups.steps.like_population(backups.steps.sampling > 0)
    named = column_strengths(backups.steps.state[rows], backups.steps.action[rows], columns)
    return Sensitivity(strengths, (usual, *bounds[:count]), (usual, *bounds[count:]), named)


def _shifts(backups: Backups, strengths: Tensor) -> tuple[Tensor, Tensor]:
    """How far the ``[S]`` lower and then upper bounds lie from the usual value, and their ``[C, 2 S]`` influence."""
    steps, gamma, restarts = backups.steps, backups.gamma, backups.equations.restarts
    # The first column has no confounding. An upper bound is the lower bound of the negated outcome.
    odds = torch.cat([strengths[:1] ** 0, strengths, strengths]).float()
    sign = torch.where(torch.arange(len(odds), device=odds.device) > len(strengths), -1.0, 1.0).float()
    price, start = (1 - steps.chance.float())[:, None] * (odds - 1 / odds), backups.asked.mean(0).float()
    # A long-run mean is the growth of a sum, here of rewards less their mean, and the values only serve as a feature.
    centered = steps.reward - steps.reward.mean()
    difference = (lambda _: centered) if restarts else backups.difference
    unit, after = float(difference(0).square().mean().sqrt()) or 1.0, backups.after
    # An ending puts rewards of 0 in the place of all others.
    rewards = steps.reward if steps.after[:, -1].all() else torch.cat([steps.reward, centered.new_zeros(1)])
    reach = min(backups.count * float(rewards.max() - rewards.min()) / unit, 1e15)
    # The growth is taken over many backups, as episodes of one length make it swing.
    settled = backups.count // 2
    quantiles, theta = _Quantiles(steps, 1 / (1 + odds)), start.new_zeros(len(start), len(odds))
    rounds, every, kept = max(_ROUNDS, _FIRST_ROUNDS // backups.count), math.ceil(backups.count / _KEPT), {}
    for time in reversed(range(backups.count)):
        later = (after @ theta).clamp_(-reach, reach)
        outcome = sign * (difference(time) / unit).float()[:, None] + gamma * later
        loss, slope = quantiles.fit(outcome, rounds if time < backups.count - 1 else _FIRST_ROUNDS)
        outcome -= price * loss
        theta = backups.smoother @ outcome
        if time == settled:
            halfway = theta
        if time % every == 0:
            kept[time] = outcome - backups.before @ theta, 1 - price * slope
    reaching, terms = start[:, None].expand_as(theta), torch.zeros_like(price)
    for time in range(backups.count):
        (residual, tilt), weight = kept[time - time % every], backups.smoother.T @ reaching
        # A long-run mean rests on where the process ends up.
        if not restarts or time >= backups.count - settled:
            terms.addcmul_(weight, residual)
        reaching = gamma * after.T @ (weight * tilt)
    at_asked = backups.asked.float() @ (theta - halfway if restarts else theta)
    scale = unit * sign.double() / (settled if restarts else 1 - backups.left)
    value, influence = at_asked.double().mean(0) * scale, backups.influence(terms, at_asked) * scale
    return value[1:] - value[0], influence[:, 1:] - influence[:, :1]


class _Quantiles:
    """Linear quantile regressions on state and action, at ``[K]`` levels, which follow outcomes that change slowly.

    The solver is ADMM, whose every round is one least-squares fit.
    """

    def __init__(self, steps: Transitions, levels: Tensor) -> None:
        used = steps.weight > 0
        # The pinball loss of a row that is scaled is scaled as much.
        self.scale, self.sampling = (used * steps.sampling)[:, None].float(), steps.sampling[:, None].float()
        features, action = steps.before * self.scale, steps.action
        room = min(_FEATURES, int(used.sum()) // _STEPS_EACH + 2)
        counts = action[used].bincount()
        commonest = counts.argsort(descending=True, stable=True)[: min(int(counts.count_nonzero()), room // 2)]
        # The constant and the value come first, and then the basis's directions from the largest down.
        ordered = torch.cat([features[:, -1:], features[:, :1], features[:, 1:-1].flip(1)], 1)
        marks, each = action[:, None] == commonest[1:], max(room // max(len(commonest), 2), 1)
        own = (marks[:, :, None] * ordered[:, None, :each]).flatten(1)
        features = torch.cat([ordered[:, : max(room - own.shape[1], 1)], own], 1)
        self.axes = (features @ inverse_root(features.T @ features, 1e-8)).float()
        # A loss on the steps that were fitted is too small by about this.
        self.optimism = 1 / max(1 - self.axes.shape[1] / int(used.sum()), 0.5)
        self.levels, self.gap = levels, self.axes.new_zeros(len(action), len(levels))
        self.slope = torch.zeros_like(self.gap)

    def fit(self, outcome: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
        """The ``[n, K]`` pinball losses, and their slopes in the outcome, which allow for ties."""
        outcome = outcome * self.scale
        plain = outcome - self.axes @ (self.axes.T @ outcome)
        size = (plain.abs().sum(0) / self.scale.sum()).clamp(min=1e-12) * 2
        for _ in range(rounds):
            error = plain - self.axes @ (self.axes.T @ (size * self.slope - self.gap))
            pulled = error + size * self.slope
            self.slope = (pulled / size).clamp(self.levels - 1, self.levels)
            self.gap = pulled - size * self.slope
        return (self.levels * error).maximum((self.levels - 1) * error) * self.optimism / self.sampling, self.slope


def column_strengths(state: Tensor, action: Tensor, columns: Mapping[str, slice]) -> dict[str, float]:
    """By name, the factor by which each column changes the odds of a common action, beyond what the others tell.

    The model is a logistic regression, on broken lines in each number. A column's effect is shrunk by what chance
    would give it. There is no answer for a very wide state.
    """
    blocks = {name: _broken_lines(state[:, place]) for name, place in columns.items()}
    if not blocks or (width := sum(block.shape[1] for block in blocks.values())) > _MOST_COLUMNS:
        return {}
    rows = slice(None, None, len(state) * width // _CELLS + 1)
    features, action = with_intercept(torch.cat([block[rows] for block in blocks.values()], 1)), action[rows]
    counts, identity = action.bincount(), torch.eye(width + 1, device="cpu").to(features)
    places = torch.arange(width, device=state.device).split([block.shape[1] for block in blocks.values()])
    largest = features.new_zeros(len(blocks))
    present = int(counts.count_nonzero())
    for label in counts.argsort(descending=True, stable=True)[: min(present - (present <= 2), _ACTIONS)]:
        taken, beta = (action == label).to(features), torch.zeros_like(features[0])
        for _ in range(_NEWTON_STEPS):
            chance = (features @ beta).sigmoid()
            covariance = regress(features.T @ (features * (chance * (1 - chance))[:, None]), identity, 1.0)
            beta = beta + covariance @ (features.T @ (taken - chance) - beta * (1 - identity[-1]))
        for index, place in enumerate(places):
            pull = torch.linalg.solve(covariance[place][:, place], beta[place])
            real = (1 - len(place) / (pull @ beta[place]).clamp(min=1e-12)).clamp(min=0).sqrt()
            change = (features @ (covariance[:, place] @ pull)).abs().quantile(_SHARE)
            largest[index] = largest[index].maximum(real * change)
    return dict(zip(blocks, largest.exp().tolist(), strict=True))


def _broken_lines(block: Tensor) -> Tensor:
    summary = StateSummary.of(block)
    if block.shape[1] > 1:
        return block - summary.mean
    block = ((block - summary.mean) * summary.inverse_std).clamp(-4, 4)
    if len(block.unique()) <= 2:
        return block
    return torch.cat([block, (block - block[:, 0].quantile(block.new_tensor([1 / 3, 2 / 3]))).relu()], 1)
