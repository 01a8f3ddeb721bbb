"""Logged decisions in the form that the cross-fitted behavior models learn from.

Steps run along the last axis, which makes the small reductions over actions several times faster.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.modules.behavior.warp import ActionWarp

__all__: list[str] = []


@dataclass(frozen=True, eq=False)
class EncodedSteps:
    """``n`` decisions.

    Attributes:
        features: ``[p, n]``: a row of ones, then the principal components of the standardized state.
        fold: ``[n]``.
        action: ``[1, n]`` indices, or ``[k, n]`` warped values.
        slope: ``[n]``, what turns a log-density of warped values into one of the logged action.
        target: ``[n]``, the target's log-probability of ``action``.
        target_probs: ``[A, n]``, or no rows.
        at_low: ``[k, n]``, where a value was clipped from below.
        at_high: The same from above.
    """

    features: Tensor
    fold: Tensor
    action: Tensor
    slope: Tensor
    target: Tensor
    target_probs: Tensor
    at_low: Tensor
    at_high: Tensor

    def __len__(self) -> int:
        return len(self.fold)

    def take(self, rows: Tensor) -> "EncodedSteps":
        """Some of the steps."""
        return EncodedSteps(*(part.index_select(-1, rows) for part in vars(self).values()))

    def cast(self, dtype: torch.dtype) -> "EncodedSteps":
        """The same steps with floats of another precision."""
        return EncodedSteps(*(part.to(dtype) if part.is_floating_point() else part for part in vars(self).values()))

    def training_mask(self, folds: int) -> Tensor:
        """``[folds, 1, n]``, 1 where a fold's model may learn from the step."""
        return (self.fold != torch.arange(folds, device=self.fold.device)[:, None, None]).to(self.features.dtype)

    def by_fold(self) -> list[tuple[slice, Tensor, "EncodedSteps"]]:
        """For each fold here: the slice that picks its model, its rows, and its steps."""
        rows = {fold: (self.fold == fold).nonzero()[:, 0] for fold in self.fold.unique().tolist()}
        return [(slice(fold, fold + 1), mine, self.take(mine)) for fold, mine in rows.items()]


class StepEncoder(nn.Module):
    """Turns ``Decisions`` into ``EncodedSteps``."""

    center: Tensor
    scale: Tensor
    basis: Tensor
    groups: Tensor
    folds: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.warp = ActionWarp()
        for name in ("center", "scale", "basis", "groups", "folds"):
            self.register_buffer(name, torch.zeros(0))

    def fit(self, sample: Decisions, groups: Tensor, folds: int) -> None:
        """Take scales from a sample, and deal its ``groups`` into folds in the order given."""
        self.groups, order = groups.to(sample.group.device).sort()
        self.folds = order % folds
        # One wild value must not flatten its column. Measured from the median, a constant column is exactly 0.
        ordered = sample.state.sort(0).values
        middle, tail = ordered[len(ordered) // 2], len(ordered) // 200
        tame = sample.state.clamp(ordered[tail], ordered[-1 - tail]) - middle
        std = (sample.state - middle).std(0)
        std = torch.where(tame.any(0), std.minimum(3 * tame.std(0)), std)
        self.center, self.scale = middle + tame.mean(0), torch.where(std > 0, 1 / std, 0)
        standard = self._standardized(sample.state)
        variance, basis = torch.linalg.eigh(standard.T @ standard / len(standard))
        basis = basis[:, variance > 1e-8].flip(1)
        # An eigenvector's sign is arbitrary, and would otherwise turn on rounding.
        self.basis = basis * torch.where(torch.arange(1, len(basis) + 1).to(basis).sqrt() @ basis < 0, -1, 1)
        if sample.action.is_floating_point():
            self.warp.fit(sample.action, self._features(sample.state), _target(sample))

    def forward(self, decisions: Decisions) -> EncodedSteps:
        place = torch.searchsorted(self.groups, decisions.group.contiguous()).clamp(max=len(self.groups) - 1)
        # No model has seen a group from outside the sample, so any may score it.
        fold, target = self.folds[place], _target(decisions)
        if decisions.action.is_floating_point():
            action, slopes, at_low, at_high = self.warp(decisions.action)
            slope = slopes.sum(0)
        else:
            action, slope = decisions.action[None], torch.zeros_like(target)
            at_low = at_high = action[:0].bool()
        features = self._features(decisions.state)
        return EncodedSteps(features, fold, action, slope, target - slope, decisions.target_probs.T, at_low, at_high)

    def _standardized(self, state: Tensor) -> Tensor:
        return ((state - self.center) * self.scale).clamp(-10, 10)

    def _features(self, state: Tensor) -> Tensor:
        return torch.cat([state.new_ones(1, len(state)), self.basis.T @ self._standardized(state).T])


def _target(decisions: Decisions) -> Tensor:
    """Without a target, the mixtures have only their own half."""
    return decisions.target_logprob.masked_fill(decisions.target_logprob.isnan(), -torch.inf)
