"""Whether the past or the time tells more about a step than its state and action do.

Both also stand in for whatever a model of the present misses, since the last state was near this one. So they are
believed only where a far more flexible model of the present does not take their place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.landmarks import inverse_root
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures, MaternKernel


class _Finding(NamedTuple):
    """For each outcome: the shares of its variance that the present leaves and the extras explain, and a score."""

    left: Tensor
    share: Tensor
    score: Tensor

    def shown(self, among: Tensor, evidence: float) -> Tensor:
        """Which of some outcomes the extras bear on. Several with weak signs of it count together."""
        noisy = among & (self.left > constants.NOISE_FLOOR)
        together = (self.score * noisy).sum() / noisy.sum().clamp(min=1).sqrt()
        return among & (self.score > torch.where(together > evidence, 1.0, evidence))


def past_share(folds: Folds, batches: Sequence[FoldBatch], states: StateSummary, history: ActionHistory) -> float:
    """The largest share of the variance of the reward or of a change of state that only the past explains.

    The past is the action history, and the last step's outcomes alone and times the action.
    """
    varying, axes = states.std > 0, _main_axes(states)

    def fields(tuples: Tuples) -> list[Tensor]:
        log = tuples.episodes
        outcome = torch.cat([(log.next_state - log.state) @ axes, log.reward[:, None]], 1)
        memory = log.state[:, len(varying) - history.width : len(varying) - history.time]
        kept = (log.position > 0) & ~log.is_terminal & ~tuples.is_borrowed
        return [kept, log.state[:, varying], history.encode(log.action), memory, outcome.roll(1, 0), outcome]

    kept, *drawn = _draw(folds, [(batch.tuples, fields(batch.tuples)) for batch in batches])
    state, action, memory, last, outcome = (_standardized(rows[kept]) for rows in drawn)
    action = _independent(action, folds)
    return _explained(state, action, torch.cat([memory, last, _by_action(last[:, :-1], action)], 1), outcome)


def time_share(folds: Folds, last: int, with_endings: bool) -> float:
    """The same for the reward or the ending, and the step's number up to ``last``."""
    logs = [(one, one.episodes) for one in folds.chunks]
    rows = [(one, [log.state, log.action, one.time, log.reward, log.is_terminal]) for one, log in logs]
    state, action, time, reward, ends = _draw(folds, rows)
    codes, elapsed = ActionHistory(), time.clamp(max=last).to(reward) / last
    codes.fit(action, folds.data.layout.action_labels)
    action = _independent(_standardized(codes.encode(action)), folds)
    shapes = _standardized(torch.stack([elapsed, elapsed.square(), time == 0], 1))
    extras, outcome = torch.cat([shapes, _by_action(shapes, action)], 1), torch.stack([reward, ends & with_endings], 1)
    return _explained(_standardized(state[:, StateSummary.of(state).std > 0]), action, extras, _standardized(outcome))


def shows_time(folds: Folds) -> bool:
    """Whether the state tells the step. A second clock would put queries in mid-episode where no step was logged."""
    state, time = folds.draw([(one, [one.episodes.state, one.time[:, None].double()]) for one in folds.chunks])
    features = KernelFeatures(MaternKernel(), linear=True)
    features.fit(StateSummary.of(state))
    (seen, held), (known, wanted) = (rows.tensor_split(2) for rows in (with_intercept(features(state)), time))
    error = held @ regress(seen.T @ seen, seen.T @ known, 1e-4) - wanted
    return bool(error.square().mean() <= constants.NOISE_FLOOR * time.var(correction=0))


def _draw(folds: Folds, parts: Sequence[tuple[Tuples, Sequence[Tensor]]]) -> list[Tensor]:
    """Some rows, thinned by their sampling weights. Sampling by outcomes would itself tie a step to its past."""
    *fields, luck, weight = folds.draw([(one, [*rows, one.luck, one.episodes.sampling]) for one, rows in parts])
    return [field[luck * weight.max() < weight] for field in fields]


def _explained(state: Tensor, action: Tensor, extras: Tensor, outcome: Tensor) -> float:
    """The largest share of an outcome that only ``extras`` explain, or 0 if chance or a poor fit could.

    All are standardized ``[n, .]``. The last two are cleared of what the state and the action explain. A score test
    that allows for uneven noise then asks whether the remainders are related.
    """
    now, both, width = torch.cat([state, action], 1), torch.cat([extras, outcome], 1), extras.shape[1]
    if len(now) < 2 * constants.STEPS_EACH:
        return 0.0
    _, cell, size = with_intercept(now).unique(dim=0, return_inverse=True, return_counts=True)
    if len(size) <= len(now) / 2:
        # Steps with the very same state and action can be compared with no model at all.
        means = both.new_zeros(len(size), both.shape[1]).index_add(0, cell, both) / size[:, None]
        found = _test(both - means[cell], len(now) - len(size), width)
        return float((found.share * found.shown(found.left > 0, constants.EVIDENCE)).max())
    if now.shape[1] > constants.MANY_COLUMNS:
        return 0.0
    plain = _plain(state, action)
    rest, dof = _cleared(both, plain)
    first = _test(rest, dof, width)
    if not (suspect := first.shown(first.left > 0, constants.EVIDENCE)).any():
        return 0.0
    flexible = _flexible(now, rest[:, width:][:, suspect] * first.share[suspect].clamp(min=0).sqrt())
    second = _test(*_cleared(both, torch.cat([plain, flexible], 1)), width)
    # A model that gained much by growing has more to gain, which the extras may be standing in for.
    lasts = second.share > ((first.left - second.left) / 3).maximum(first.share / 2)
    share = float((second.share * second.shown(suspect & lasts, constants.CONFIRMED)).max())
    return share if share > constants.MISFIT_EACH * now.shape[1] else 0.0


def _main_axes(states: StateSummary, most: int = 16) -> Tensor:
    """``[d, k]``, the directions in which standardized states vary most."""
    scaled = (states.sample[: 2**18 // len(states.std) + 1][:512] - states.mean) * states.inverse_std
    _, size, direction = torch.linalg.svd(scaled, full_matrices=False)
    return states.inverse_std[:, None] * direction[size > 1e-8 * size[0]][:most].T


def _standardized(rows: Tensor) -> Tensor:
    if not rows.numel():
        return rows
    summary = StateSummary.of(rows)
    return (rows - summary.mean) * summary.inverse_std


def _independent(action: Tensor, folds: Folds) -> Tensor:
    """Of the centered marks of some labels, the last follows from the others."""
    return action[:, : action.shape[1] - folds.data.layout.discrete]


def _by_action(rows: Tensor, action: Tensor, most: int = 4) -> Tensor:
    return (rows[:, :, None] * action[:, None, :most]).flatten(1)


def _plain(state: Tensor, action: Tensor, crossed: int = 64) -> Tensor:
    """Linear and smooth functions of the state. Those and the first columns may differ by action."""
    smooth = state
    if state.shape[1]:
        features = KernelFeatures(GaussianKernel(2.0), landmarks=min(len(state) // 60 + 1, 32))
        features.fit(StateSummary.of(state))
        smooth = torch.cat([features(state), state[:, :crossed]], 1)
    return with_intercept(torch.cat([action, smooth, state[:, crossed:], _by_action(smooth, action)], 1))


def _flexible(now: Tensor, residual: Tensor, bins: int = 12, most: int = 256) -> Tensor:
    """Broken lines in single columns, and a kernel in all. Both go by how much of ``residual`` each column explains."""
    count, ordered = len(now), now.T.contiguous()
    ranked, affordable = ordered.sort().values, min(most, count // constants.STEPS_EACH)

    def quantiles(rows: Tensor, number: int) -> Tensor:
        return rows[..., torch.linspace(0, count - 1, number + 2, device=now.device)[1:-1].long()].contiguous()

    gains = []
    for column in torch.searchsorted(quantiles(ranked, bins - 1), ordered):
        marks = torch.nn.functional.one_hot(column, bins).to(now)
        gains.append(((marks.T @ residual).square().sum(1) / marks.sum(0).clamp(min=1)).sum())
    chance = bins * residual.square().sum() / count
    relevance = ((torch.stack(gains) - 2 * chance).clamp(min=0) + chance / len(gains)).sqrt()
    knots = (relevance / relevance.sum() * affordable / 2).round().long().tolist()
    hinges = [(now[:, [at]] - quantiles(ranked[at], number).unique()).relu() for at, number in enumerate(knots)]
    kernel = KernelFeatures(MaternKernel(1.0), landmarks=affordable)
    # The features divide by the summary's spread, so a small one makes a column count.
    kernel.fit(StateSummary(now.mean(0), relevance.rsqrt(), now))
    return torch.cat([*hinges, kernel.raw(now)], 1)


def _cleared(rows: Tensor, present: Tensor) -> tuple[Tensor, int]:
    """What least squares on ``present`` leaves of ``rows``, and its degrees of freedom."""
    root = inverse_root(present.T @ present, 1e-12)
    return rows - present @ (root @ (root.T @ (present.T @ rows))), len(rows) - root.shape[1]


def _test(remainders: Tensor, dof: int, width: int) -> _Finding:
    """Relate the remainders of ``width`` extras to those of the outcomes that follow them."""
    extras, outcome = remainders.tensor_split([width], 1)
    count, left = len(extras), outcome.square().sum(0) / max(dof, 1)
    size, direction = torch.linalg.eigh(extras.T @ extras)
    kept = size > 1e-6 * count
    extras = extras @ (direction[:, kept] / size[kept].sqrt())
    if not (inputs := extras.shape[1]) or dof < 3 * inputs:
        return _Finding(left, 0 * left, 0 * left)
    explained = (extras.T @ outcome).square()
    variance = extras.square().T @ outcome.square() * count / dof
    mean = (explained / variance.maximum(left.clamp(min=constants.NOISE_FLOOR))).mean(0)
    # Wilson and Hilferty's cube root makes a chi-square normal.
    score = (mean ** (1 / 3) - 1 + 2 / (9 * inputs)) / (2 / (9 * inputs)) ** 0.5
    return _Finding(left, (explained.sum(0) - inputs * left) / (dof - inputs), score)
