"""Whether the past tells more about the next step than the state does."""

import torch
from torch import Tensor

from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.landmarks import inverse_root
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures

__all__: list[str] = []

_DIRECTIONS, _ACTION_PARTS = 16, 4
# As a standard normal score. Chance passes it about once in 2,000 logs.
_EVIDENCE = 3.3
# This share of an outcome's variance is taken to be noise, or the least misfit of exact dynamics would be evidence.
_NOISE_FLOOR = 0.02


def past_share(sample: SelectionSample) -> float:
    """The largest share of an outcome's variance that only the past explains, or 0 if that could be chance.

    The outcomes are the reward and the change of state. They and the past (the action history, and the last outcomes
    alone and times the action) are cleared of what the state and the action explain. A score test that allows for
    uneven noise then asks whether the remainders are related.
    """
    folds = sample.folds
    present, past, outcome = _columns(sample)
    count, mean = folds.ranks.total([[rows.new_tensor(len(rows)), rows.sum(0)] for rows in outcome])
    outcome = [rows - mean / count.clamp(min=1) for rows in outcome]

    def products(left: list[Tensor], right: list[Tensor]) -> Tensor:
        return folds.ranks.total([[one.T @ other] for one, other in zip(left, right, strict=True)])[0]

    def times(rows: list[Tensor], matrix: Tensor) -> list[Tensor]:
        return [part @ matrix for part in rows]

    def unit(rows: list[Tensor]) -> list[Tensor]:
        squares = folds.ranks.total([[part.square().sum(0)] for part in rows])[0]
        return [part * torch.where(squares > 1e-20 * count, squares.rsqrt(), 0) for part in rows]

    def remainder(rows: list[Tensor]) -> list[Tensor]:
        return [part - fit for part, fit in zip(rows, times(present, products(present, rows)), strict=True)]

    present = unit(present)
    present = times(present, inverse_root(products(present, present)))
    past, outcome = remainder(unit(past)), remainder(unit(outcome))
    size, direction = torch.linalg.eigh(products(past, past))
    past = times(past, direction[:, size > 1e-6] / size[size > 1e-6].sqrt())
    inputs, dof = past[0].shape[1], float(count) - present[0].shape[1]
    if not inputs or dof < 3 * inputs:
        return 0.0
    left = products(outcome, outcome)
    share = products(past, outcome).square().sum(0) - left.diagonal() * inputs / dof

    size, direction = torch.linalg.eigh(left)
    outcome = times(outcome, direction / size.clamp(min=_NOISE_FLOOR).sqrt())
    variance = products([part.square() for part in past], [part.square() for part in outcome]) * count / dof
    statistic = (products(past, outcome).square() / variance.clamp(min=1 / dof)).sum()
    terms = inputs * max(float((size / _NOISE_FLOOR).clamp(max=1).sum()), 1)
    # Wilson and Hilferty's cube root makes a chi-square normal.
    score = ((statistic / terms) ** (1 / 3) - 1 + 2 / (9 * terms)) / (2 / (9 * terms)) ** 0.5
    return float(share.max()) if score > _EVIDENCE else 0.0


def _columns(sample: SelectionSample) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """For each batch, the present, the past and the outcomes of the steps that have all three."""
    states, history = sample.forgetful, sample.history
    features = KernelFeatures(GaussianKernel(2.0), landmarks=min(sample.folds.steps // 30 + 1, 64))
    features.fit(states)
    scaled = (states.sample[:512] - states.mean) * states.inverse_std
    _, size, direction = torch.linalg.svd(scaled, full_matrices=False)
    axes = states.inverse_std[:, None] * direction[size > 1e-8 * size[0]].T
    main = axes[:, :_DIRECTIONS]
    # Of the centered marks of some labels, the last follows from the others.
    parts = min(len(history.mean) - sample.batches[0].tuples.episodes.discrete, _ACTION_PARTS)
    # Rewards get units of their own, so that the log's do not decide what counts as rounding.
    (total,) = sample.folds.ranks.total([[batch.tuples.episodes.reward.abs().sum()] for batch in sample.batches])
    reward_size = float(total) / sample.folds.steps or 1.0

    def columns(batch: FoldBatch) -> list[Tensor]:
        episodes = batch.tuples.episodes
        state, action = episodes.state - states.mean, history.encode(episodes.action)
        reward = episodes.reward[:, None] / reward_size
        outcome = torch.cat([(episodes.next_state - episodes.state) @ main, reward], 1)
        last, memory = outcome.roll(1, 0), state[:, state.shape[1] - history.width :]
        basis, linear = with_intercept(features(episodes.state), True), state @ axes
        by_state, by_last = (
            (rows[:, :, None] * action[:, None, :parts]).flatten(1)
            for rows in (torch.cat([basis, linear[:, :_DIRECTIONS]], 1), last[:, :-1])
        )
        present = torch.cat([basis, linear, action, by_state], 1)
        kept = (episodes.position > 0) & ~episodes.is_terminal
        return [present[kept], torch.cat([memory, last, by_last], 1)[kept], outcome[kept]]

    present, past, outcome = map(list, zip(*map(columns, sample.batches), strict=True))
    return present, past, outcome
