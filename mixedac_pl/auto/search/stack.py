"""Step 2: weights on the candidates, from their held-out values and residuals alone."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.candidates import Fit, Mixture
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.equations import Discounted, Values
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.functional.stacking import jackknife_covariance, stable_mixture
from mixedac_pl.functional.sums import sum_of
from mixedac_pl.modules.features.basis import Basis, side_by_side, with_intercept
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.selection import Evidence, SelectionRule

__all__: list[str] = []


class Ranking:
    """One rule's view of the candidates of one family.

    Attributes:
        mixture: The average that the rule chooses.
        scores: For each fit, the ``[J]`` scores of its candidates. Lower is better.
        values: Likewise, their mean values near the queries.
    """

    def __init__(self, family: str, fits: Sequence[Fit], rule: SelectionRule, sample: Sample) -> None:
        self.family, self.fits, self.rule, self.discount = family, fits, rule, sample.discount
        self._sizes = [len(fit.settings) for fit in fits]

        def values(tuples: Tuples, without: int) -> Basis:
            return side_by_side([fit.values(tuples, without) for fit in fits])

        near = torch.stack([values(sample.probes, fold).expected for fold in range(sample.folds.count)])
        self._evidence = _evidence(values, near, rule, sample)
        choice = rule.choose(self._evidence, self.discount)
        self.scores, self.values = self._by_fit(choice.scores), self._by_fit(near.mean((0, 1)))
        self.mixture = Mixture(self._by_fit(choice.weights))

    def best(self, count: int) -> list[Fit]:
        """So many fits: those with the most weight, and then those with the best scores."""
        by_score = sorted(self.fits, key=lambda fit: float(self.scores[fit].min()))
        return list(dict.fromkeys([*self.mixture.weights, *by_score]))[:count]

    def among(self, fits: Sequence[Fit]) -> Mixture:
        """The average that would be chosen, had there been only some of the fits."""
        if set(self.mixture.weights) <= set(fits):
            return self.mixture
        kept = torch.cat([torch.full_like(self.scores[fit], fit in fits) for fit in self.fits]).bool()
        evidence = Evidence(*(part[..., kept, :][..., kept] for part in self._evidence))
        weights = self.rule.choose(evidence, self.discount).weights
        return Mixture(self._by_fit(weights.new_zeros(len(kept)).masked_scatter(kept, weights)))

    def _by_fit(self, numbers: Tensor) -> dict[Fit, Tensor]:
        return dict(zip(self.fits, numbers.split(self._sizes), strict=True))


class Evaluated(NamedTuple):
    """A stack on some steps.

    Attributes:
        held_out: Its values, as fitted without the steps' fold.
        whole: Those of the fit to the whole sample, which is the one that is stored.
        features: What the correction balances. It takes the ratios if any of the stack's fits do.
    """

    held_out: Values
    whole: Values
    features: Basis


class Misfit(NamedTuple):
    """The part of held-out residuals that is not noise: its root mean square, and its share of their mean square."""

    size: float
    share: float


class Stack:
    """The best of each family, averaged, and solved for the question.

    Attributes:
        mixture: The weights.
        main: The mixture of the family with the most weight.
        balanced: The fits whose features the correction balances. Some have no weight, since a fit's own features
            cannot see what they leave out.
        given_action: Whether all values are of the state and the logged action, so that none needs the ratios.
    """

    def __init__(self, rankings: Sequence[Ranking], sample: Sample) -> None:
        self.rankings, self.sample, count = rankings, sample, 1 if sample.is_large else constants.FITS
        mixtures = [ranking.among(ranking.best(count)) for ranking in rankings]
        shares = _shares(mixtures, rankings[0].rule, sample) if len(rankings) > 1 else [1.0]
        least = max(shares) if sample.is_large else min(max(shares), constants.MINOR)
        kept = sorted((place for place, share in enumerate(shares) if share >= least), key=lambda place: -shares[place])
        total = sum(shares[place] for place in kept)
        self.main, self._main_ranking = mixtures[kept[0]], rankings[kept[0]]
        self.mixture = Mixture(
            {fit: own * shares[place] / total for place in kept for fit, own in mixtures[place].weights.items()}
        )
        self.balanced = list(dict.fromkeys([*self.mixture.weights, *rankings[kept[0]].best(count)]))[:count]
        first = sample.batches[0]
        self.given_action = all(
            fit.values(first.tuples, first.fold).tuples.given_action for fit in self.mixture.weights
        )
        self.solutions = {
            fold: {fit: fit.solve(own, fold, sample.equations) for fit, own in self.mixture.weights.items()}
            for fold in (None, *range(0 if sample.is_large else sample.folds.count))
        }

    def evaluate(self, batch: FoldBatch) -> Evaluated:
        """In a large log nearly every step lies outside the sample, and is held out from the fit to all of that."""
        tuples, fold = batch.tuples, None if self.sample.is_large else batch.fold
        features = cache(lambda fit, without: fit.features(tuples, without))

        @cache
        def values(without: int | None) -> Values:
            each = self.solutions[without].items()
            return sum_of(features(fit, None if fit.shares_features else without).solved(own) for fit, own in each)

        members = [features(fit, None) for fit in self.mixture.weights]
        counted = torch.stack([basis.tuples.counted for basis in members]).all(0)
        basis = side_by_side([features(fit, None) for fit in self.balanced])._replace(
            tuples=Tuples(tuples.episodes, tuples.log_ratio, counted, given_action=self.given_action),
            ratios=next((one for one in members if not one.tuples.given_action), members[0]).ratios,
        )
        return Evaluated(values(fold), values(None), basis)

    @cached_property
    def misfit(self) -> Misfit:
        """Fits of two kinds share their residuals' noise and not their errors, so their gap shows the errors' size."""
        ranking, sample, first = self._main_ranking, self.sample, next(iter(self.main.weights))
        others = [fit for fit in ranking.fits if fit is not first]
        mixtures = [self.main, *([ranking.among(others)] if others else [])]

        def squares(batch: FoldBatch) -> list[Tensor]:
            values = side_by_side([mixture.values(batch.tuples, batch.fold) for mixture in mixtures])
            reward, weight = batch.tuples.episodes.reward[:, None], batch.weight(1) * values.tuples.counted
            own, *rival = td_error(reward, values.before, values.after, gamma=sample.discount).T
            return [weight @ own.square(), weight @ (own - sum(rival)).square() / (1 + len(rival)), weight.sum()]

        total, gap, weight = sample.folds.ranks.total(map(squares, sample.batches))
        return Misfit(float((gap.minimum(total) / weight).sqrt()), float((gap / total).nan_to_num(1).clamp(max=1)))

    def memory_effect(self) -> float:
        """How far the action history moves the answer."""
        equations, effect = self.sample.equations, 0.0
        for ranking in self.rankings:
            forgetful = [fit for fit in ranking.fits if not fit.settings[0].get("history")] or ranking.fits
            for sign, mixture in ((1, ranking.mixture), (-1, ranking.among(forgetful))):
                effect += sign * sum(float(own @ ranking.values[fit]) for fit, own in mixture.weights.items())
        return effect * (1 if equations.is_discounted else equations.span * (1 - equations.discount))

    def chosen(self) -> dict[str, Any]:
        """The settings of the averaged candidates, as JSON values."""
        mixture, sample = self.mixture, self.sample
        names = {name for fit in mixture.weights for settings in fit.settings for name in settings} - {"ridge"}
        found = {name: round(mixture.mean(name), 3) for name in sorted(names | _ALWAYS_SHOWN)}
        each = [pair for fit, own in mixture.weights.items() for pair in zip(fit.settings, own.tolist(), strict=True)]
        ridge = 10 ** sum(weight * math.log10(max(one.get("ridge", 1), 1e-300)) for one, weight in each)
        return {
            "features": ", ".join(f"{fit.name} ({own.sum():.0%})" for fit, own in mixture.weights.items()),
            **found,
            "time": float(sample.history.time),
            "ridge": float(f"{ridge:.2g}"),
            "averaged": sum(weight > 0 for _, weight in each),
            "folds": sample.folds.count,
            "selection_steps": sample.folds.steps,
        }

    def candidate_rows(self) -> list[dict[str, Any]]:
        """The rows of ``Diagnostics.candidates``."""
        return [
            {"name": fit.name_of(place), "family": ranking.family, "alpha": fit.settings[place].get("alpha", 0.0)}
            | {"score": score, "weight": weight, "value": value}
            for ranking in self.rankings
            for fit, scores in ranking.scores.items()
            for place, (score, weight, value) in enumerate(
                torch.stack([scores, self.mixture.weights.get(fit, 0 * scores), ranking.values[fit]], 1).tolist()
            )
        ]


class MainFit:
    """The discounted values of a stack's main family and the features of its main fit, as ``risk.fit.Fit``."""

    def __init__(self, stack: Stack) -> None:
        self._main, self._fit, sample = stack.main, next(iter(stack.main.weights)), stack.sample
        self.equations, self.extend, self.extend_states = sample.equations, sample.extend, sample.history
        self.sees_action, self._discounted = self.basis(sample.probes).tuples.given_action, Discounted(sample.discount)

    def values(self, tuples: Tuples) -> Basis:
        return self._main.values(tuples, None)

    def values_at(self, state: Tensor) -> Tensor:
        return sum_of(
            with_intercept(fit.portable()(state)) @ fit.solve(own, None, self._discounted).answer
            for fit, own in self._main.weights.items()
        )

    def basis(self, tuples: Tuples) -> Basis:
        return self._fit.features(tuples, None)

    def basis_at(self, state: Tensor) -> Tensor:
        return with_intercept(self._fit.portable()(state))


_ALWAYS_SHOWN = {"action_values", "adaptive_critic", "alpha", "focus", "history", "horizon"}


def _shares(mixtures: Sequence[Mixture], rule: SelectionRule, sample: Sample) -> list[float]:
    """The weights that held-out steps give to the best mixtures of several families.

    Times the ratio, any residual has the mean of its state values' Bellman error, so that all can be compared.
    """

    def values(tuples: Tuples, without: int) -> Basis:
        each = [mixture.values(tuples, without) for mixture in mixtures]
        joined, counted = side_by_side(each), torch.stack([one.tuples.counted for one in each]).all(0)
        if all(one.tuples.given_action for one in each):
            return joined
        ratios = step_ratios(tuples.log_ratio, tuples.episodes.is_last)
        return joined._replace(tuples=Tuples(tuples.episodes, tuples.log_ratio, counted), ratios=ratios)

    near = torch.stack([values(sample.probes, fold).expected for fold in range(sample.folds.count)])
    evidence, floor = _evidence(values, near, SelectionRule(), sample), max(1 - sample.discount, 1e-3)
    return stable_mixture(rule.reweighted(evidence.cross), evidence.gram, floor).mean(0).tolist()


def _evidence(values: Callable[[Tuples, int], Basis], near: Tensor, rule: SelectionRule, sample: Sample) -> Evidence:
    """Sum what a rule needs. ``near`` has the ``[folds, m, J]`` values near the queries."""
    folds, discount = sample.folds, sample.discount
    blocks, traced = min(constants.BLOCKS, folds.groups), TracedResidual(horizon=None if discount else 1)

    def sums(batch: FoldBatch) -> list[Tensor]:
        (tuples, before, expected, after, ratios), weight = values(batch.tuples, batch.fold), batch.weight(1)
        residual = traced(tuples, ratios * tuples.counted, tuples.episodes.reward[:, None], before, after, discount)[-1]
        tested = rule.tested(before if tuples.given_action else expected, residual)
        weighted, block = tested * weight[:, None], folds.order[tuples.group] % blocks
        cross = tested.new_zeros(blocks, *[tested.shape[1]] * 2)
        for index in block.unique().tolist():
            cross[index] = weighted[block == index].T @ residual[block == index]
        return [cross, weighted.T @ tested, weight.sum()]

    cross, gram, weight = folds.ranks.total(map(sums, sample.batches))
    # Among many candidates, some suit a few episodes by chance. Swings from fold to fold then count for more.
    swings = jackknife_covariance(near) / sample.sufficiency**3
    return Evidence(cross / weight.clamp(min=1e-300), gram / weight.clamp(min=1e-300), swings)
