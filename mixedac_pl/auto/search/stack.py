"""The stack: the best of each family, averaged, as the later steps see it."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.candidates import Mixture, Unseen
from mixedac_pl.auto.search.ranking import Ranking, family_shares
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.equations import Discounted, Values
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.functional.sums import sum_of
from mixedac_pl.modules.features.basis import Basis, side_by_side, with_intercept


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
        main: The mixture of the family with the most weight, among those that refine no other.
        balanced: The fits whose features the correction balances. Some have no weight, since a fit's own features
            cannot see what they leave out.
        given_action: Whether all values are of the state and the logged action, so that none needs the ratios.
        misfit: That of the stack. Its share is that of ``main``, whose features are balanced.
        unseen: What the fits add to the error.
    """

    def __init__(self, rankings: Sequence[Ranking], sample: Sample) -> None:
        self.rankings, self.sample, count = rankings, sample, 1 if sample.is_large else constants.FITS
        best = {ranking.among(ranking.best(count)): ranking for ranking in rankings}
        refining = [mixture for mixture, ranking in best.items() if ranking.fits[0].base is not None]
        shares = self._shares([mixture for mixture in best if mixture not in refining])
        self.main, self._plain = next(iter(shares)), Mixture.of(shares)
        self.balanced = list(dict.fromkeys([*self._plain.weights, *best[self.main].best(count)]))[:count]
        self.given_action = all(fit.values(sample.probes, 0).tuples.given_action for fit in self._plain.weights)
        others = [fit for fit in best[self.main].fits if fit is not next(iter(self.main.weights))]
        self.mixture, self.misfit = (
            self._plain,
            self._misfit(self.main, best[self.main].among(others) if others else None),
        )
        if refining and (base := best[refining[0]].fits[0].base):
            shares = self._shares([base, *refining])
            if share := min(constants.MODEL_LEAD * (1 - shares.pop(base, 0.0)), 1):
                self.mixture = Mixture.of({self._plain: 1 - share, (refined := Mixture.of(shares)): share})
                size = (1 - share) * self.misfit.size + share * self._misfit(refined, base).size / constants.MODEL_LEAD
                self.misfit = self.misfit._replace(size=size)
        each = [fit.unseen(own) for fit, own in self.mixture.weights.items()]
        # Misfit averages out over many states, but not at one. Without a second fit, it cannot be told from noise.
        each.append(Unseen(state=self.misfit.size * bool(others)))
        self.unseen = Unseen(*(math.hypot(*sizes) for sizes in zip(*each, strict=True)))
        self.solutions = {
            fold: {fit: fit.solve(own, fold, sample.equations) for fit, own in self.mixture.weights.items()}
            for fold in (None, *range(0 if sample.is_large else sample.folds.count))
        }

    def _shares(self, mixtures: Sequence[Mixture]) -> dict[Mixture, float]:
        """The mixtures that earn more than a minor share, heaviest first. A large log is worth only one."""
        shares = family_shares(mixtures, self.rankings[0].rule, self.sample) if len(mixtures) > 1 else [1.0]
        least = max(shares) if self.sample.is_large else min(max(shares), constants.MINOR)
        kept = sorted(
            (pair for pair in zip(mixtures, shares, strict=True) if pair[1] >= least), key=lambda pair: -pair[1]
        )
        return {mixture: share / sum(own for _, own in kept) for mixture, share in kept}

    def evaluate(self, batch: FoldBatch) -> Evaluated:
        """In a large log nearly every step lies outside the sample, and is held out from the fit to all of that."""
        tuples, fold = batch.tuples, None if self.sample.is_large else batch.fold
        features = cache(lambda fit, without: fit.features(tuples, without))

        @cache
        def values(without: int | None) -> Values:
            each = self.solutions[without].items()
            return sum_of(features(fit, None if fit.shares_features else without).solved(own) for fit, own in each)

        members = [features(fit, None) for fit in self._plain.weights]
        counted = torch.stack([basis.tuples.counted for basis in members]).all(0)
        basis = side_by_side([features(fit, None) for fit in self.balanced])._replace(
            tuples=Tuples(tuples.episodes, tuples.log_ratio, counted, given_action=self.given_action),
            ratios=next((one for one in members if not one.tuples.given_action), members[0]).ratios,
        )
        return Evaluated(values(fold), values(None), basis)

    def _misfit(self, mixture: Mixture, other: Mixture | None) -> Misfit:
        """Fits of two kinds share their residuals' noise and not their errors, so their gap shows the errors' size."""
        sample = self.sample

        def squares(batch: FoldBatch) -> list[Tensor]:
            values = side_by_side([one.values(batch.tuples, batch.fold) for one in (mixture, other) if one])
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


class MainFit:
    """The discounted values of a stack's main family and the features of its main fit, as ``risk.backups.Fit``."""

    def __init__(self, stack: Stack) -> None:
        self._main, self._fit, sample = stack.main, next(iter(stack.main.weights)), stack.sample
        self.equations, self.extend, self.extend_states = sample.equations, sample.extend, sample.history
        self.sees_action, self._discounted = self.basis(sample.probes).tuples.given_action, Discounted(sample.discount)

    def values(self, tuples: Tuples) -> Basis:
        return self._main.values(tuples, None)

    def values_at(self, state: Tensor) -> Tensor:
        return self._main.stored(self._discounted).smooth(state)[:, 0]

    def basis(self, tuples: Tuples) -> Basis:
        return self._fit.features(tuples, None)

    def basis_at(self, state: Tensor) -> Tensor:
        return with_intercept(self._fit.portable()(state))
