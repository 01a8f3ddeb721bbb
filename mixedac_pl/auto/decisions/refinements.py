"""Fits to what a regression leaves, each with a cheap trial of whether it gains.

Everywhere ``left`` is ``[n, F]``: what the fit without each fold leaves of every row's outcome. So no fold's rewards
reach its own predictions by way of another fold's residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.functional.regression import cross_validated_ridge, sums_by_cell
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.kernel import Kernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.features.sharp import grow_trees, tree_outputs

# A trial looks at so many rows, and features take their scales from so many.
_TRIAL_ROWS, _SCALING_ROWS = 4000, 2048
# A refinement is kept if its held-out gain, less one standard error, is this share of the squared error.
_LEAST_GAIN = 0.005
# The knots of all splines, and the most in one column.
_KNOTS, _KNOTS_EACH = 128, 16
# The products of so many columns are few enough for a kernel's landmarks to span.
_QUADRATIC_COLUMNS = 16

Map = Callable[[Tensor, Tensor], Tensor]
"""From ``[n, D]`` inputs and their actions to features."""
Refinement = Callable[[Tensor, Tensor, int], Tensor]
"""From those and a fold to the ``[n]`` outputs of the fit that has not seen that fold."""


@dataclass
class _Way:
    features: Map
    inputs: Tensor
    action: Tensor
    weight: Tensor
    fold: Tensor

    @cached_property
    def tried(self) -> Tensor:
        return self.features(self.inputs[:_TRIAL_ROWS], self.action[:_TRIAL_ROWS])


class Ridge(_Way):
    """A cross-validated ridge regression on some features, of which the last is a constant."""

    def gains(self, left: Tensor) -> bool:
        """Whether it clearly lowers the held-out error on the first rows."""
        fitted, fold = self.tried @ self._solved(self.tried, left).T, self.fold[:_TRIAL_ROWS, None]
        return _gains(left.gather(1, fold)[:, 0], fitted.gather(1, fold)[:, 0], self.weight[:_TRIAL_ROWS])

    def fit(self, left: Tensor) -> tuple[Refinement, Tensor]:
        """The fit to all rows, and its ``[n, F]`` outputs there."""
        features = self.features
        basis = features(self.inputs, self.action)
        theta = self._solved(basis, left)
        return lambda inputs, action, fold: features(inputs, action) @ theta[fold], basis @ theta.T

    def _solved(self, basis: Tensor, left: Tensor) -> Tensor:
        weight, fold, left = (part[: len(basis)] for part in (self.weight, self.fold, left))
        sums = sums_by_cell(basis * weight[:, None], torch.cat([basis, left], 1), fold, left.shape[1])
        return cross_validated_ridge(*sums.tensor_split([basis.shape[1]], -1))


class Trees(_Way):
    """Boosted trees. The methods are as in ``Ridge``, but the trial is of the first fold alone."""

    def gains(self, left: Tensor) -> bool:
        seen, held = (marks[:_TRIAL_ROWS].nonzero()[:, 0] for marks in (self.fold > 0, self.fold == 0))
        if len(seen) < constants.FEW_STEPS or not len(held):
            return False
        trees = grow_trees(self.tried[seen], left[seen, 0], self.weight[seen])
        return _gains(left[held, 0], tree_outputs(trees, self.tried[held]), self.weight[held])

    def fit(self, left: Tensor) -> tuple[Refinement, Tensor]:
        features = self.features
        pairs, each = features(self.inputs, self.action), range(left.shape[1])
        seen = [(self.fold != fold).nonzero()[:, 0] for fold in each]
        trees = [grow_trees(pairs[rows], left[rows, fold], self.weight[rows]) for fold, rows in enumerate(seen)]
        fitted = torch.stack([tree_outputs(own, pairs) for own in trees], 1)
        return lambda inputs, action, fold: tree_outputs(trees[fold], features(inputs, action)), fitted


def ways_of(
    inputs: Tensor, action: Tensor, labels: Sequence[str] | None, weight: Tensor, fold: Tensor
) -> dict[str, Ridge | Trees]:
    """By name, the refinements to try in turn. The arguments are those of ``Regression``."""
    summary, rows = StateSummary.of(inputs[:_SCALING_ROWS]), (inputs, action, weight, fold)

    def of_pairs(kernel: Kernel) -> ActionFeatures:
        features = ActionFeatures(KernelFeatures(kernel, linear=True)).to(inputs.device)
        features.fit_actions(summary, action[:_SCALING_ROWS], labels)
        return features

    def ridge(features: ActionFeatures) -> Ridge:
        return Ridge(lambda inputs, action: with_intercept(features.of_pairs(inputs, action)), *rows)

    ways: dict[str, Ridge | Trees] = {"splines": Ridge(_splines(summary), *rows)}
    if inputs.shape[1] <= _QUADRATIC_COLUMNS:
        ways["quadratic"] = ridge(of_pairs(QuadraticKernel()))
    ways["kernel"] = ridge(smooth := of_pairs(MaternKernel()))
    return ways | {"trees": Trees(lambda inputs, action: torch.cat([inputs, smooth.code(action)], 1), *rows)}


def _splines(summary: StateSummary) -> Map:
    """A ramp between each two neighboring knots of a column. A ridge on ramps penalizes the slope."""
    ordered = summary.sample.sort(0).values
    columns = (ordered.diff(dim=0).count_nonzero(0) > 1).nonzero()[:_KNOTS, 0]
    count = min(max(_KNOTS // max(len(columns), 1), 2), _KNOTS_EACH)
    shares, ordered = torch.linspace(0, 1, count + 1, dtype=ordered.dtype, device=ordered.device), ordered[:, columns]
    # Quantiles alone would leave the tails straight, and even steps would leave few knots among most rows.
    knots = (ordered[(shares * (len(ordered) - 1)).long()] + ordered[0].lerp(ordered[-1], shares[:, None])) / 2
    slopes = (1 / knots.diff(dim=0)).nan_to_num(posinf=0)
    return lambda inputs, _: with_intercept(((inputs[:, None, columns] - knots[:-1]) * slopes).clamp_(0, 1).flatten(1))


def _gains(left: Tensor, fitted: Tensor, weight: Tensor) -> bool:
    """Whether ``[n]`` held-out outputs clearly lower the squared error."""
    error = weight * left.square()
    gain = error - weight * (left - fitted).square()
    return bool(gain.mean() - gain.std(correction=0) / len(gain) ** 0.5 > _LEAST_GAIN * error.mean() + 1e-9)
