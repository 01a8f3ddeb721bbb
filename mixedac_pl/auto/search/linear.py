"""Candidates that are linear in a feature map: Mixed-AC, by several recipes and ridges at once."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.candidates import Fit
from mixedac_pl.auto.search.maps import Maps
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.equations import Discounted, Solution, discounted_path
from mixedac_pl.functional.sums import scaled, stack_sums, sum_of
from mixedac_pl.functional.system import System
from mixedac_pl.modules.features.basis import Basis, basis_of
from mixedac_pl.modules.recipe import Recipe, moment_system


class Sums(NamedTuple):
    """A recipe's system, and the ``[D]`` sum of the target's mean features over the starts."""

    system: System
    start: Tensor


class LinearFit(Fit):
    """A feature map, fitted by each recipe with each of its alphas and each ridge. ``marks`` join their settings."""

    def __init__(
        self,
        maps: Maps,
        recipes: Sequence[Recipe],
        ridges: Sequence[float],
        sample: Sample,
        **marks: float,
    ) -> None:
        self.name, self.maps, self.recipes, self.ridges, self.sample = maps.name, maps, recipes, ridges, sample
        self.shares_features, folds = not maps.per_fold, range(sample.folds.count)
        self._paths = [(place, alpha) for place, recipe in enumerate(recipes) for alpha in recipe.alphas]
        self.settings = [
            {"focus": recipes[place].focus, "alpha": alpha, "horizon": recipes[place].reach(alpha, sample.steps)}
            | {"ridge": ridge, "adaptive_critic": bool(maps.critics), **marks}
            for place, alpha in self._paths
            for ridge in ridges
        ]
        own = {batch.tuples: self.features(batch.tuples, batch.fold) for batch in sample.batches}
        shared = cache(lambda batch: self._batch_sums(batch, own[batch.tuples]))

        def sums_without(fold: int) -> list[Sums]:
            return sample.folds.ranks.total(
                shared(batch) if maps.are_alike else self._batch_sums(batch, self.features(batch.tuples, fold))
                for batch in sample.batches
                if batch.fold != fold
            )

        sums = list(map(sums_without, folds))
        # Maps for different folds can differ in rank. All others are solved together.
        thetas = self._thetas(stack_sums(sums)) if maps.are_alike else map(self._thetas, sums)
        self._sums: dict[int | None, list[Sums]] = dict(enumerate(sums))
        self._theta: dict[int | None, Tensor] = dict(enumerate(thetas))
        self._held_out: dict[tuple[Tuples, int | None], Basis] = {
            (tuples, fold): own[tuples].times(self._theta[fold]) for fold, tuples, *_ in sample.batches
        }

    def values(self, tuples: Tuples, without: int | None) -> Basis:
        return self._held_out.get((tuples, without)) or self.features(tuples, without).times(self.coefficients(without))

    def portable(self) -> nn.Module:
        return self.maps.whole

    def features(self, tuples: Tuples, without: int | None) -> Basis:
        features = self.maps.whole if self.shares_features or without is None else self.maps.per_fold[without]
        return basis_of(features, tuples, intercept=True)

    def solve(self, weights: Tensor, without: int | None, equations: Discounted) -> Solution:
        theta = self.coefficients(without)
        if equations.is_discounted:
            return equations.solution(theta @ weights[:, None])
        # Each solution takes long, so a recipe's candidates become one, at the geometric mean of their ridges.
        logs, parts = weights.new_tensor(self.ridges).clamp(min=1e-300).log(), []
        for (place, alpha), own in zip(self._paths, weights.view(len(self._paths), -1), strict=True):
            if share := float(own.sum()):
                ridge = float((own @ logs / share).exp())
                parts.append(scaled(equations.solve(*self._sums[without][place], alpha, ridge), share))
        return sum_of(parts)

    def name_of(self, candidate: int) -> str:
        return "{}, focus {focus:g}, horizon {horizon:g}, ridge {ridge:g}".format(self.name, **self.settings[candidate])

    def coefficients(self, without: int | None) -> Tensor:
        """The ``[D, J]`` coefficients. Only the fits that are chosen need those for the whole sample."""
        if without not in self._theta:
            if self.maps.are_alike:
                self._sums[None] = scaled(sum_of(self._sums.values()), 1 / (len(self._sums) - 1))
            else:
                parts = (self._batch_sums(batch, self.features(batch.tuples, None)) for batch in self.sample.batches)
                self._sums[None] = self.sample.folds.ranks.total(parts)
            self._theta[None] = self._thetas(self._sums[None])
        return self._theta[without]

    def _batch_sums(self, batch: FoldBatch, basis: Basis) -> list[Sums]:
        start = batch.tuples.episodes.weighted((batch.tuples.time == 0).to(basis.expected)) @ basis.expected
        critic, gamma = (
            self.maps.critics[batch.fold](basis) if self.maps.critics else basis.before,
            self.sample.discount,
        )
        return [
            Sums(moment_system(basis, critic, recipe.residual, gamma, batch.weight(recipe.focus)), start)
            for recipe in self.recipes
        ]

    def _thetas(self, sums: Sequence[Sums]) -> Tensor:
        ridges = self.sample.states.mean.new_tensor(self.ridges)
        paths = [discounted_path(sums[place].system, alpha, ridges)[..., 0] for place, alpha in self._paths]
        return torch.cat(paths, -2).mT
