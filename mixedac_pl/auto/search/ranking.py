"""Step 2: weights on candidates and on their families, from held-out values and residuals alone."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.candidates import Fit, Mixture
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.stacking import jackknife_covariance, stable_mixture
from mixedac_pl.modules.features.basis import Basis, side_by_side
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.selection import Evidence, SelectionRule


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


def family_shares(mixtures: Sequence[Mixture], rule: SelectionRule, sample: Sample) -> list[float]:
    """The weights that held-out steps give to the best mixtures of several families.

    Times the ratio, any residual has the mean of its state values' Bellman error, so that all can be compared. As
    within a family, swings from fold to fold count against a mixture.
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
    cross = rule.reweighted(evidence.cross) - rule.caution * floor * evidence.covariance
    return stable_mixture(cross, evidence.gram, floor).mean(0).tolist()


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
