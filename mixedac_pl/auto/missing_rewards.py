"""Stand-ins for rewards that were not recorded."""

from dataclasses import replace

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Estimate
from mixedac_pl.functional.regression import cross_validated_ridge, sums_by_cell
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.basis import with_intercept


class RewardModel:
    """Gives every step a reward with the right mean, if being recorded depends only on the state and the action.

    With ``m`` a model of the reward and ``p`` one of its being recorded, a step gets ``m``, plus ``(R - m) / p`` if it
    was. That mean is right if either model is, and its noise is what the missing rewards cost, so intervals need no
    further care. Both are kernel regressions that have not seen the step's fold.
    """

    def __init__(self, data: EpisodesDataModule, folds: int) -> None:
        self.folds = sample = _sample(data, folds)
        state, action = sample.draw([(one, [_situation(one), one.episodes.action]) for one in sample.chunks])
        self.features = ActionFeatures(ordered=False).to(state.device)
        self.features.fit_actions(StateSummary.of(state), action, data.layout.action_labels)
        # Least squares weights a row by the square of its scale.
        scales = [one.episodes.sampling.sqrt() for one in sample.chunks]
        parts = [
            (self._basis(one) * scale[:, None], self._fold(one), one.episodes.reward * scale, scale)
            for one, scale in zip(sample.chunks, scales, strict=True)
        ]
        self.mean = self._cross_fit([tuple(rows[~part[2].isnan()] for rows in part[:3]) for part in parts])
        self.chance = self._cross_fit([(basis, fold, scale * ~reward.isnan()) for basis, fold, reward, scale in parts])

    def __call__(self, tuples: Tuples) -> Tensor:
        """The ``[n]`` rewards."""
        basis, fold = self._basis(tuples), self._fold(tuples)
        mean, chance = _held_out(basis, fold, self.mean), _held_out(basis, fold, self.chance)
        reward = tuples.episodes.reward
        return torch.where(reward.isnan(), mean, mean + (reward - mean) / chance.clamp(constants.LEAST_CHANCE, 1))

    def judged(self, estimate: Estimate, data: EpisodesDataModule) -> Estimate:
        """Withhold the verdict, of the whole or of a group, where the target's rewards are hardly ever recorded."""

        def rows(tuples: Tuples) -> list[Tensor]:
            chance, log = _held_out(self._basis(tuples), self._fold(tuples), self.chance), tuples.episodes
            by = torch.zeros_like(log.reward) if log.by is None else log.by
            return [tuples.luck, by, log.weighted(tuples.log_ratio.exp().nan_to_num(1)), chance, ~log.reward.isnan()]

        by, ratio, chance, seen = data.ranks.in_order(map(rows, _sample(data, self.folds.count).chunks))

        def of_steps(own: Estimate, weight: Tensor) -> Estimate:
            # A smooth model lends a small group the chances of others, so the record itself is counted too.
            share = float(weight @ ((chance < constants.LEAST_CHANCE) | ~(seen * weight).any()).double() / weight.sum())
            if not share > constants.LEAST_CHANCE:
                return own
            return replace(own, warnings=(_unrecorded(share), *own.warnings), answerable=False)

        groups = tuple(of_steps(own, ratio * (by == group)) for group, own in enumerate(estimate.groups))
        return replace(of_steps(estimate, ratio), groups=groups)

    def _basis(self, tuples: Tuples) -> Tensor:
        return with_intercept(self.features.of_pairs(_situation(tuples), tuples.episodes.action))

    def _fold(self, tuples: Tuples) -> Tensor:
        return self.folds.fold_of(tuples.group)

    def _cross_fit(self, parts: list[tuple[Tensor, ...]]) -> Tensor:
        """The ``[folds, D]`` coefficients without each fold, at the ridge that predicts best."""
        each = (sums_by_cell(x, torch.cat([x, y[:, None]], 1), fold, self.folds.count) for x, fold, y in parts)
        sums = self.folds.ranks.total(each)
        return cross_validated_ridge(sums[..., :-1], sums[..., -1:])


def _sample(data: EpisodesDataModule, folds: int) -> Folds:
    recorded = data.with_rewards(lambda tuples: tuples.episodes.reward)
    return Folds(recorded, folds, data.affordable(constants.CHECKED_STEPS // 2))


def _situation(tuples: Tuples) -> Tensor:
    """An outcome that only comes at the end is also only missing there."""
    log = tuples.episodes
    return torch.cat([log.state, log.is_terminal[:, None].to(log.state)], 1)


def _held_out(basis: Tensor, fold: Tensor, theta: Tensor) -> Tensor:
    return (basis @ theta.T).gather(1, fold[:, None])[:, 0]


def _unrecorded(share: float) -> Caution:
    message = f"On {share:.0%} of the target's steps, rewards are hardly ever recorded. Theirs are guessed from others."
    return Caution("rewards_unrecorded", message, "Record some rewards for every action, in every kind of state.")
