"""Whether the past tells more about the next step than the state does.

The past also stands in for whatever a model of the present misses, since the last state was near this one. So it is
believed only where a far more flexible model of the present does not take its place.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.landmarks import inverse_root
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures, MaternKernel

__all__: list[str] = []

_DIRECTIONS, _ACTION_PARTS = 16, 4
# As standard normal scores. Chance passes the first for one outcome in 10,000. The second need only confirm it.
_EVIDENCE, _CONFIRMED = 3.7, 2.0
# This share of an outcome's variance is taken to be noise, or the least misfit of exact dynamics would be evidence.
_NOISE_FLOOR = 0.02
# With more columns, no model of the present from a few thousand steps could rule out a poor fit.
_COLUMNS = 512
# Each column leaves room for about this much misfit, even in the flexible model.
_MISFIT_EACH = 5e-4
_KNOTS, _LANDMARKS, _BINS, _STEPS_EACH = 160, 256, 12, 12


class _Steps(NamedTuple):
    """Steps that have a past and a next state. Each field is ``[n, .]``."""

    state: Tensor
    action: Tensor
    past: Tensor
    outcome: Tensor


class _Finding(NamedTuple):
    """For each outcome: the shares of its variance that the present leaves and the past explains, and a score."""

    left: Tensor
    share: Tensor
    score: Tensor

    def shown(self, among: Tensor, evidence: float) -> Tensor:
        """Which of some outcomes the past bears on. Several with weak signs of it count together."""
        noisy = among & (self.left > _NOISE_FLOOR)
        together = (self.score * noisy).sum() / noisy.sum().clamp(min=1).sqrt()
        return among & (self.score > torch.where(together > evidence, 1.0, evidence))


def past_share(folds: Folds, batches: Sequence[FoldBatch], states: StateSummary, history: ActionHistory) -> float:
    """The largest share of an outcome's variance that only the past explains, or 0 if chance or a poor fit could.

    The outcomes are the reward and the change of state. They and the past (the action history, and the last outcomes
    alone and times the action) are cleared of what the state and the action explain. A score test that allows for
    uneven noise then asks whether the remainders are related.
    """
    if (steps := _draw(folds, batches, states, history)) is None:
        return 0.0
    now, asked = torch.cat([steps.state, steps.action], 1), torch.cat([steps.past, steps.outcome], 1)
    widths = [steps.past.shape[1], steps.outcome.shape[1]]
    _, cell, size = with_intercept(now).unique(dim=0, return_inverse=True, return_counts=True)
    if len(size) <= len(now) / 2:
        # Steps with the very same state and action can be compared with no model at all.
        means = asked.new_zeros(len(size), asked.shape[1]).index_add(0, cell, asked) / size[:, None]
        found = _test((asked - means[cell]).split(widths, 1), len(now) - len(size))
        return float((found.share * found.shown(found.left > 0, _EVIDENCE)).max())
    if now.shape[1] > _COLUMNS:
        return 0.0
    plain = _plain(steps)
    rest, dof = _cleared(asked, plain)
    first, outcome = _test(rest.split(widths, 1), dof), rest[:, widths[0] :]
    if not (suspect := first.shown(first.left > 0, _EVIDENCE)).any():
        return 0.0
    flexible = _flexible(now, outcome[:, suspect] * first.share[suspect].clamp(min=0).sqrt())
    rest, dof = _cleared(asked, torch.cat([plain, flexible], 1))
    second = _test(rest.split(widths, 1), dof)
    # A model that gained much by growing has more to gain, which the past may be standing in for.
    lasts = second.share > ((first.left - second.left) / 3).maximum(first.share / 2)
    share = float((second.share * second.shown(suspect & lasts, _CONFIRMED)).max())
    return share if share > _MISFIT_EACH * now.shape[1] else 0.0


def _draw(folds: Folds, batches: Sequence[FoldBatch], states: StateSummary, history: ActionHistory) -> _Steps | None:
    """Some steps, the same for any number of ranks, with standardized columns. None if there are too few."""
    varying = states.std > 0
    scaled = ((states.sample[:512] - states.mean) * states.inverse_std)[:, varying]
    main = scaled.new_zeros(len(varying), 0)
    if varying.any():
        _, size, direction = torch.linalg.svd(scaled[: 2**18 // scaled.shape[1] + 1], full_matrices=False)
        axes = direction[size > 1e-8 * size[0]][:_DIRECTIONS].T
        main = scaled.new_zeros(len(varying), axes.shape[1])
        main[varying] = states.inverse_std[varying, None] * axes

    def fields(batch: FoldBatch) -> list[Tensor]:
        log = batch.tuples.episodes
        outcome = torch.cat([(log.next_state - log.state) @ main, log.reward[:, None]], 1)
        memory = log.state[:, len(varying) - history.width :]
        kept = (log.position > 0) & ~log.is_terminal
        return [kept, log.state[:, varying], history.encode(log.action), memory, outcome.roll(1, 0), outcome]

    kept, *drawn = folds.draw([(batch.tuples, fields(batch)) for batch in batches])
    if kept.sum() < 2 * _STEPS_EACH:
        return None
    state, action, memory, last, outcome = (_standardized(rows[kept]) for rows in drawn)
    # Of the centered marks of some labels, the last follows from the others.
    action = action[:, : action.shape[1] - batches[0].tuples.episodes.discrete]
    return _Steps(state, action, torch.cat([memory, last, _by_action(last[:, :-1], action)], 1), outcome)


def _standardized(rows: Tensor) -> Tensor:
    if not rows.shape[1]:
        return rows
    summary = StateSummary.of(rows)
    return (rows - summary.mean) * summary.inverse_std


def _by_action(rows: Tensor, action: Tensor) -> Tensor:
    return (rows[:, :, None] * action[:, None, :_ACTION_PARTS]).flatten(1)


def _plain(steps: _Steps) -> Tensor:
    """Linear and smooth functions of the state, which may differ by action."""
    smooth = steps.state
    if steps.state.shape[1]:
        features = KernelFeatures(GaussianKernel(2.0), landmarks=min(len(smooth) // 60 + 1, 32))
        features.fit(StateSummary.of(steps.state))
        smooth = torch.cat([features(steps.state), steps.state[:, : 4 * _DIRECTIONS]], 1)
    shared = [steps.action, smooth, steps.state[:, 4 * _DIRECTIONS :]]
    return with_intercept(torch.cat([*shared, _by_action(smooth, steps.action)], 1))


def _flexible(now: Tensor, residual: Tensor) -> Tensor:
    """Broken lines in single columns, and a kernel in all. Both go by how much of ``residual`` each column explains."""
    count, ordered = len(now), now.T.contiguous()
    ranked = ordered.sort().values

    def quantiles(rows: Tensor, number: int) -> Tensor:
        return rows[..., torch.linspace(0, count - 1, number + 2, device=now.device)[1:-1].long()].contiguous()

    bins = torch.searchsorted(quantiles(ranked, _BINS - 1), ordered)
    gains = []
    for column in bins:
        marks = torch.nn.functional.one_hot(column, _BINS).to(now)
        gains.append(((marks.T @ residual).square().sum(1) / marks.sum(0).clamp(min=1)).sum())
    chance = _BINS * residual.square().sum() / count
    relevance = ((torch.stack(gains) - 2 * chance).clamp(min=0) + chance / len(gains)).sqrt()
    knots = (relevance / relevance.sum() * min(_KNOTS, count // (2 * _STEPS_EACH))).round().long().tolist()
    hinges = [(now[:, [at]] - quantiles(ranked[at], number).unique()).relu() for at, number in enumerate(knots)]
    kernel = KernelFeatures(MaternKernel(1.0), landmarks=min(_LANDMARKS, count // _STEPS_EACH))
    # The features divide by the summary's spread, so a small one makes a column count.
    kernel.fit(StateSummary(now.mean(0), relevance.rsqrt(), now))
    return torch.cat([*hinges, kernel.raw(now)], 1)


def _cleared(rows: Tensor, present: Tensor) -> tuple[Tensor, int]:
    """What least squares on ``present`` leaves of ``rows``, and its degrees of freedom."""
    root = inverse_root(present.T @ present, 1e-12)
    return rows - present @ (root @ (root.T @ (present.T @ rows))), len(rows) - root.shape[1]


def _test(remainders: Sequence[Tensor], dof: int) -> _Finding:
    """Relate the remainders of the past and of the outcomes, whose columns were standardized."""
    past, outcome = remainders
    count, left = len(past), outcome.square().sum(0) / max(dof, 1)
    size, direction = torch.linalg.eigh(past.T @ past)
    kept = size > 1e-6 * count
    past = past @ (direction[:, kept] / size[kept].sqrt())
    if not (inputs := past.shape[1]) or dof < 3 * inputs:
        return _Finding(left, 0 * left, 0 * left)
    explained = (past.T @ outcome).square()
    variance = past.square().T @ outcome.square() * count / dof
    mean = (explained / variance.maximum(left.clamp(min=_NOISE_FLOOR))).mean(0)
    # Wilson and Hilferty's cube root makes a chi-square normal.
    score = (mean ** (1 / 3) - 1 + 2 / (9 * inputs)) / (2 / (9 * inputs)) ** 0.5
    return _Finding(left, (explained.sum(0) - inputs * left) / (dof - inputs), score)
