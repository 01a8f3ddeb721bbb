"""The default's steps around one given feature map: what makes the value module right without tuning."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.estimate.answer import corrected_estimate
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.module import HISTORY
from mixedac_pl.auto.sample import Sample, require_endings
from mixedac_pl.auto.search import RIDGES, Search
from mixedac_pl.auto.search.action_values import ActionValues
from mixedac_pl.auto.search.candidates import Fit, Mixture
from mixedac_pl.auto.search.linear import LinearFit, Sums
from mixedac_pl.auto.search.maps import Maps, name_of
from mixedac_pl.auto.search.ranking import Ranking
from mixedac_pl.auto.search.stack import Stack
from mixedac_pl.auto.search.state_values import StateValues
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.estimates import Estimate, Peers
from mixedac_pl.functional.equations import Discounted, discounted_path
from mixedac_pl.functional.system import System
from mixedac_pl.modules.features.basis import Basis, sees_action
from mixedac_pl.modules.features.default import Standardized
from mixedac_pl.modules.recipe import Critic, Recipe
from mixedac_pl.modules.residuals import Residual
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner

# One map costs a small part of a search, so it is fitted to more steps.
_FOLDS, _SAMPLE = 5, 30_000
# How far the steps' weights lean toward the states that J is the mean of.
_FOCUS = 0.5
# The ridge, in steps, on the critic's covariance. Whitening directions that few steps carry would flatten the values,
# as many weak instruments do in two-stage least squares.
_CRITIC_RIDGE = 100.0
# The correction follows residuals about this many steps ahead, whatever alpha is. One map leaves more misfit than a
# search does, and a trace leans on the rewards in its place.
_TRACE = 10.0


class SingleMap:
    """Cross-validates the ridge of each alpha, and later corrects the fit and checks it against the whole log.

    Args:
        data: The log, with its behavior probabilities.
        features: The value is linear in these and a constant.
        critic: What the residuals are tested against.
        residual: Gives both ends of alpha.
        gamma: The discount.
        alphas: The grid, of ``K`` values.
        ridge: The penalty, beside mean moments. None tries a grid.
        ratio_mean: ``[2]``, what the one-step and two-step ratios are divided by.

    Attributes:
        system: The sums of all episodes, or of a bounded sample of a large log.
        ridges: ``[K]``, each alpha's best ridge, beside those sums.
        scores: ``[K]``, its score on held-out episodes. Lower is better.
    """

    def __init__(
        self,
        data: EpisodesDataModule,
        features: Standardized,
        critic: Critic,
        residual: Residual,
        gamma: float,
        alphas: Sequence[float],
        ridge: float | None,
        ratio_mean: Tensor,
    ) -> None:
        require_endings(data, equations := Discounted(gamma))
        self.data, self.asked = data, Asked(data.queries.state if data.has_queries else None, data.query_history)
        folds = Folds(data, _FOLDS, data.affordable(_SAMPLE, constants.SAMPLE_CELLS))
        self.sample = Sample(folds, HISTORY, equations, self.asked, data.columns, Peers())
        ridges = RIDGES if ridge is None else [ridge * folds.steps]
        maps = Maps(name_of(features.features), features, (), [critic] * folds.count)
        self.fit = _GivenFit(ratio_mean, maps, Recipe(_FOCUS, residual, alphas), ridges, self.sample)
        family = "action" if sees_action(features) else "state"
        self.ranking = Ranking(family, [self.fit, *self._others(family)], SelectionRule(), self.sample)
        self.scores, self._best = self.ranking.scores[self.fit].view(len(alphas), -1).min(1)
        self.ridges, self.system = self.scores.new_tensor(ridges)[self._best], self.fit.system()

    def fitted_to(self, groups: Tensor) -> Tensor:
        """The ``[K, D]`` coefficients of a fit to some groups alone, which the others can then validate."""
        system, (recipe,) = self.fit.system(groups), self.fit.recipes
        each = zip(recipe.alphas, self.ridges[:, None], strict=True)
        return torch.stack([discounted_path(system, alpha, ridge)[0, :, 0] for alpha, ridge in each])

    def estimate(self, theta: Tensor, selected: int, level: float) -> Estimate:
        """Correct and check the ``[D]`` coefficients that were found for one alpha."""
        weights = torch.zeros_like(self.ranking.scores[self.fit])
        candidate = selected * len(self.fit.ridges) + int(self._best[selected])
        weights[candidate] = 1
        self.fit.coefficients(None)[:, candidate] = theta
        self.ranking.mixture = Mixture({self.fit: weights})
        stack = Stack([self.ranking], self.sample)
        return corrected_estimate(stack, self.data, self.asked, StageRunner(self.data.ranks), level=level)

    def _others(self, family: str) -> list[Fit]:
        """The default's fixed maps. They get no weight, and show the correction what the given map leaves out."""
        search, runner = Search(), StageRunner(self.data.ranks)
        if family == "action":
            return ActionValues(search.action_features[:-1], RIDGES).fit(self.sample, runner, search.rule, [])
        states = StateValues(search.features, search.history_features, [], [], [Recipe(_FOCUS)], RIDGES)
        return states.fit(self.sample, runner, search.rule, [])


class _GivenFit(LinearFit):
    """A fit by one recipe, whose ratios are divided by their means and whose critic has a ridge."""

    def __init__(self, ratio_mean: Tensor, maps: Maps, recipe: Recipe, ridges: Sequence[float], sample: Sample) -> None:
        self.ratio_mean = ratio_mean
        super().__init__(maps, [recipe], ridges, sample, action_values=sees_action(maps.whole), horizon=_TRACE)

    def features(self, tuples: Tuples, without: int | None) -> Basis:
        return super().features(tuples, without).normalized(self.ratio_mean)

    def system(self, groups: Tensor | None = None) -> System:
        """The sums of the whole sample, or of some groups in it."""
        if groups is None:
            self.coefficients(None)
            return self._sums[None][0].system

        def sums(batch: FoldBatch) -> System:
            basis = self.features(batch.tuples, None)
            tuples = basis.tuples.counting(torch.isin(batch.tuples.group, groups.to(batch.tuples.group)))
            return self._batch_sums(batch, basis._replace(tuples=tuples))[0].system

        return self.sample.folds.ranks.total(map(sums, self.sample.batches))

    def _batch_sums(self, batch: FoldBatch, basis: Basis) -> list[Sums]:
        (sums,) = super()._batch_sums(batch, basis)
        ridge = _CRITIC_RIDGE * sums.system.weight / self.sample.folds.steps
        diagonal, constant = sums.system.gram.diagonal(), basis.before.shape[1] - 1
        diagonal[:constant] += ridge
        diagonal[constant + 1 :] += ridge
        return [sums]
