"""Many value functions at once, each fitted without the fold that it is scored on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.sums import stack_sums, sum_of
from mixedac_pl.functional.system import System
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.basis import Basis, basis_of, with_intercept
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.value import MixedACValueModule

__all__: list[str] = []

# Computes plain tensors, or gives those of an earlier run that was killed.
Remember = Callable[[Callable[[], Any]], Any]


@dataclass(eq=False)
class CandidateBasis:
    """A feature map with the recipes to try on it.

    Attributes:
        name: What to call it in a report.
        features: The map for a fit to the whole log.
        recipes: The ways to fit it.
        remembers: Whether it sees the action history.
        per_fold: Where the map has learned from rewards, one for each fold, which has not seen that fold.
        critics: For the adaptive critic, a model of the next two steps' features for each fold, likewise.
    """

    name: str
    features: nn.Module
    recipes: Sequence[Recipe]
    remembers: bool = False
    per_fold: Sequence[nn.Module] = ()
    critics: Sequence[ConditionalMeanModule] = ()

    @property
    def of_actions(self) -> bool:
        """Whether it gives action values."""
        return hasattr(self.features, "on_steps")

    def evaluate(self, tuples: Tuples, without: int | None = None) -> Basis:
        """The features and the constant: for a fit without one fold, or to the whole log."""
        return basis_of(self._map(without), tuples, intercept=True)

    def at_states(self, state: Tensor, without: int | None = None) -> Tensor:
        """The same at ``[m, d]`` states with their memory."""
        return with_intercept(self._map(without)(state))

    def at_steps(self, state: Tensor, action: Tensor, without: int | None = None) -> Tensor:
        """The same, with action values taken at the given actions."""
        features: Any = self._map(without)
        return with_intercept(features.of_pairs(state, action) if self.of_actions else features(state))

    def modules(self, recipe: Recipe, gamma: float, folds: int) -> list[MixedACValueModule]:
        """The value module that sums the steps of each fold."""
        built = [recipe.module(self.features, gamma, critic) for critic in self.critics]
        return built or [recipe.module(self.features, gamma)] * folds

    def _map(self, without: int | None) -> nn.Module:
        return self.per_fold[without] if self.per_fold and without is not None else self.features


class Sums(NamedTuple):
    """A recipe's system, and the ``[D]`` sum of the target's mean features over the states that were asked about."""

    system: System
    asked: Tensor

    def of(self, place: slice) -> "Sums":
        """The sums of a run of the features, if they are their own critic."""
        steps, weight, slope, offset, gram = self.system
        return Sums(
            System(steps, weight, slope[:, place, place], offset[:, place], gram[place, place]), self.asked[place]
        )


class Candidate(NamedTuple):
    """One value function. ``column`` is its place among those of its fit."""

    fit: "CrossFit"
    recipe: Recipe
    alpha: float
    ridge: float
    column: int


class CrossFit:
    """Fits one basis by each of its recipes and ridges, once without each fold of the sample.

    Attributes:
        sums: For each fold, the sums of the other folds by recipe, with the starts as the states asked about.
        theta: For each fold, the ``[D, J]`` coefficients of the candidates.
        held_out: For each of the sample's batches, the ``J`` values from the fit that has not seen it.
        at_queries: ``[folds, m, J]``, the values of some queries, or for action values of logged states near them.
        width: How many features a fit to the whole log has, with the constant.
    """

    def __init__(
        self, basis: CandidateBasis, sample: SelectionSample, ridges: Sequence[float], remember: Remember
    ) -> None:
        self.basis, folds = basis, range(sample.folds.count)
        self.modules = {recipe: basis.modules(recipe, sample.gamma, len(folds)) for recipe in basis.recipes}
        settings = [(recipe, alpha) for recipe in basis.recipes for alpha in recipe.alphas]
        self.candidates = [
            Candidate(self, *setting, ridge, row * len(ridges) + place)
            for row, setting in enumerate(settings)
            for place, ridge in enumerate(ridges)
        ]
        own = [basis.evaluate(batch.tuples, batch.fold) for batch in sample.batches]

        @cache
        def shared(place: int) -> dict[Recipe, Sums]:
            return self.sum(sample.batches[place], own[place])

        def without(fold: int) -> list[list[Tensor]]:
            totals = sample.folds.ranks.total(
                self.sum(batch, basis.evaluate(batch.tuples, fold)) if basis.per_fold else shared(place)
                for place, batch in enumerate(sample.batches)
                if batch.fold != fold
            )
            return [[*system, starts] for system, starts in totals.values()]

        def solve(sums: dict[Recipe, Sums]) -> Tensor:
            penalties = sample.queries.new_tensor(ridges)
            paths = [recipe.solve(sums[recipe].system, alpha, penalties)[..., 0] for recipe, alpha in settings]
            return torch.cat(paths, -2).mT

        self.sums = [
            {recipe: Sums(System(*sums[:-1]), sums[-1]) for recipe, sums in zip(self.modules, totals, strict=True)}
            for totals in remember(lambda: list(map(without, folds)))
        ]
        # Maps for different folds can differ in rank. All others are solved together.
        self.theta = list(map(solve, self.sums) if basis.per_fold else solve(stack_sums(self.sums)))
        self.held_out = [one.times(self.theta[batch.fold]) for batch, one in zip(sample.batches, own, strict=True)]
        probed = [self._probed(sample, fold) for fold in (None, *(folds if basis.per_fold else ()))]
        self.at_queries = torch.stack([probed[fold + 1 if basis.per_fold else 0] @ self.theta[fold] for fold in folds])
        self.width = probed[0].shape[1]

    def sum(self, batch: FoldBatch, basis: Basis, recipes: Sequence[Recipe] | None = None) -> dict[Recipe, Sums]:
        """A batch's sums for some recipes, by default all."""
        starts = (batch.tuples.time == 0).to(basis.expected) @ basis.expected
        return {
            recipe: Sums(self.modules[recipe][batch.fold].system(basis, batch.weight(recipe.focus)), starts)
            for recipe in recipes or self.modules
        }

    def _probed(self, sample: SelectionSample, fold: int | None) -> Tensor:
        if self.basis.of_actions and sample.probes is not None:
            return self.basis.evaluate(sample.probes, fold).expected
        return self.basis.at_states(sample.queries, fold)


class Mixture:
    """A weighted average of candidates, all of state values or all of action values.

    Attributes:
        members: The candidates with any weight, and their weights.
        shares: For each of their fits, the ``[J]`` weights of its candidates.
        main: The fit with the most weight.
    """

    def __init__(self, candidates: Sequence[Candidate], weights: Tensor) -> None:
        self.members = [(one, weight) for one, weight in zip(candidates, weights.tolist(), strict=True) if weight > 0]
        shares = {one.fit: [0.0] * len(one.fit.candidates) for one, _ in self.members}
        for one, weight in self.members:
            shares[one.fit][one.column] = weight
        self.shares = {fit: weights.new_tensor(share) for fit, share in shares.items()}
        self.main = max(shares, key=lambda fit: sum(shares[fit]))
        self.of_actions = self.members[0][0].fit.basis.of_actions
        self._folds = range(len(self.members[0][0].fit.theta))

    def weight_of(self, counts: Callable[[CandidateBasis], bool]) -> float:
        """The total weight of some of the bases."""
        return sum(weight for one, weight in self.members if counts(one.fit.basis))

    def gradients(self, state: Tensor, action: Tensor, without: int) -> Tensor:
        """The ``[n, d]`` slopes of the value in states with their memory, as fitted without one fold."""
        with torch.enable_grad():
            rows = state.clone().requires_grad_()
            parts = [
                fit.basis.at_steps(rows, action, without) @ fit.theta[without] @ s for fit, s in self.shares.items()
            ]
            return torch.autograd.grad(torch.stack(parts).sum(), rows)[0]

    def averaged_value(self, state: Tensor) -> Tensor:
        """The ``[n]`` values of such states, averaged over the folds."""
        total = state.new_zeros(len(state))
        for fit, share in self.shares.items():
            for fold, theta in enumerate(fit.theta):
                total += fit.basis.at_states(state, None if self.of_actions else fold) @ (theta @ share)
        return total / len(self._folds)

    def averaged(self, tuples: Tuples) -> Basis:
        """The ``[n, 1]`` values on any steps, averaged over the folds."""
        parts = []
        for fit, share in self.shares.items():
            thetas = [theta @ share[:, None] / len(self._folds) for theta in fit.theta]
            maps = enumerate(thetas) if fit.basis.per_fold else [(None, sum_of(thetas))]
            parts += [fit.basis.evaluate(tuples, fold).times(theta) for fold, theta in maps]
        return _added(parts)

    def held_out(self, place: int) -> Basis:
        """The ``[n, 1]`` values on the sample's batch at ``place``, as fitted without its fold."""
        return _added([fit.held_out[place].times(share[:, None]) for fit, share in self.shares.items()])

    @property
    def at_queries(self) -> Tensor:
        """As in ``CrossFit``, ``[folds, m]``."""
        return torch.stack([fit.at_queries @ share for fit, share in self.shares.items()]).sum(0)


def _added(parts: Sequence[Basis]) -> Basis:
    before, expected, after = sum_of(part[1:4] for part in parts)
    return parts[0]._replace(before=before, expected=expected, after=after)
