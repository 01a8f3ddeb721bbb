"""Weights for cross-fitted candidates, from their held-out values and residuals alone."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Candidate, CrossFit, Mixture
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.callbacks.board import Board
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.functional.stacking import jackknife_covariance, stable_mixture
from mixedac_pl.modules.features.basis import Basis, side_by_side
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.selection import Evidence, SelectionRule

__all__: list[str] = []

# Sums are kept apart in this many blocks of episodes, for the rule to reweight.
_BLOCKS = 20
_RIVALS = 3


class Ranking:
    """One rule's view of the candidates of some fits, all of state values or all of action values.

    Attributes:
        candidates: All of them.
        choice: The rule's weights and scores.
        values: ``[J]``, each one's mean value near the queries.
    """

    def __init__(self, fits: Sequence[CrossFit], rule: SelectionRule, sample: SelectionSample) -> None:
        self.fits, self.rule, self.gamma = fits, rule, sample.gamma
        self.candidates = [one for fit in fits for one in fit.candidates]

        def tested(place: int) -> tuple[Tensor, Tensor]:
            values = side_by_side([fit.held_out[place] for fit in fits])
            return values.before, long_residual(values, sample.gamma)

        at_queries = torch.cat([fit.at_queries for fit in fits], 2)
        self._evidence, self.values = evidence_of(tested, at_queries, rule, sample), at_queries.mean((0, 1))
        self.choice = rule.choose(self._evidence, self.gamma)

    def mixture(self, most_fits: int | None = None) -> Mixture:
        """The chosen average. ``most_fits`` limits its pairs of basis and recipe, each of which costs a pass's sums."""
        whole = Mixture(self.candidates, self.choice.weights)
        totals: Counter = Counter()
        for one, weight in whole.members:
            totals[one.fit, one.recipe] += weight
        if most_fits is None or len(totals) <= most_fits:
            return whole
        if most_fits == 1:
            # A basis whose weight is split among recipes must not lose to a worse one that has a single recipe.
            totals = Counter({pair: weight for pair, weight in totals.items() if pair[0] is whole.main})
        kept = dict(totals.most_common(most_fits))
        return self.among(lambda one: (one.fit, one.recipe) in kept) or whole

    def log(self, board: Board) -> None:
        """Send each basis's best score and total weight to the loggers."""
        sizes = [len(fit.candidates) for fit in self.fits]
        scores, weights = (part.cpu().split(sizes) for part in (self.choice.scores, self.choice.weights))
        for fit, score, weight in zip(self.fits, scores, weights, strict=True):
            board.log({f"score/{fit.basis.name}": float(score.min()), f"weight/{fit.basis.name}": float(weight.sum())})

    def rivals(self) -> list[CrossFit]:
        """For action values, the bases with the best scores."""
        scores = self.choice.scores.split([len(fit.candidates) for fit in self.fits])
        order = torch.stack([own.min() for own in scores]).argsort(stable=True).tolist()
        return [self.fits[place] for place in order[:_RIVALS] if self.fits[place].basis.of_actions]

    def among(self, allowed: Callable[[Candidate], bool]) -> Mixture | None:
        """The average that would be chosen, had there been only some of the candidates."""
        if not (places := [place for place, one in enumerate(self.candidates) if allowed(one)]):
            return None
        evidence = Evidence(*(part[..., places, :][..., places] for part in self._evidence))
        return Mixture([self.candidates[place] for place in places], self.rule.choose(evidence, self.gamma).weights)


def lean_to_actions(mixtures: Sequence[Mixture], rule: SelectionRule, sample: SelectionSample) -> float:
    """The weight that held-out steps give to a mixture of action values, against one of state values.

    Times the ratio, either's residual has the mean of its state values' Bellman error, so the two can be compared.
    """

    def tested(place: int) -> tuple[Tensor, Tensor]:
        values, tuples = side_by_side([one.held_out(place) for one in reversed(mixtures)]), sample.batches[place].tuples
        weighted = Tuples(tuples.episodes, tuples.log_ratio, values.tuples.counted)
        values = values._replace(tuples=weighted, ratios=step_ratios(tuples.log_ratio, tuples.episodes.is_last))
        return values.expected, long_residual(values, sample.gamma)

    evidence = evidence_of(tested, sample.queries.new_zeros(2, 1, 2), SelectionRule(), sample)
    return float(
        stable_mixture(rule.reweighted(evidence.cross), evidence.gram, max(1 - sample.gamma, 1e-3))[:, 0].mean()
    )


def evidence_of(
    tested: Callable[[int], tuple[Tensor, Tensor]], at_queries: Tensor, rule: SelectionRule, sample: SelectionSample
) -> Evidence:
    """Sum what a rule needs. ``tested`` gives the ``[n, J]`` values and residuals of the batch at a place."""
    folds = sample.folds

    def sums(place: int, batch: FoldBatch) -> list[Tensor]:
        (value, residual), weight = tested(place), batch.weight(1)
        value, blocks = rule.tested(value, residual), min(_BLOCKS, folds.groups)
        weighted, cross = value * weight[:, None], value.new_zeros(blocks, *[value.shape[1]] * 2)
        for block, rows in sample.blocks(place, blocks).items():
            cross[block] = weighted[rows].T @ residual[rows]
        return [cross, weighted.T @ value, weight.sum()]

    cross, gram, weight = folds.ranks.total(sums(*each) for each in enumerate(sample.batches))
    # Among many candidates, some suit a few episodes by chance. Swings from fold to fold then count for more.
    swings = jackknife_covariance(at_queries) / sample.plenty**3
    return Evidence(cross / weight.clamp(min=1e-300), gram / weight.clamp(min=1e-300), swings)


def short_residual(values: Basis, gamma: float) -> Tensor:
    """The ``[n, J]`` one-step residuals of values, with no ratios."""
    return td_error(values.tuples.episodes.reward[:, None], values.before, values.after, gamma=gamma)


def long_residual(values: Basis, gamma: float) -> Tensor:
    """The ``[n, J]`` residuals of values, traced to the end of each episode."""
    tuples, ratios = values.tuples, values.ratios * values.tuples.counted
    residual = TracedResidual(horizon=None if gamma else 1)
    return residual(tuples, ratios, tuples.episodes.reward[:, None], values.before, values.after, gamma)[-1]
