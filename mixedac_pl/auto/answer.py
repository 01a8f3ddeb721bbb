"""From ranked candidates to an estimate: the refit, the mean with its error, the fitted model and the warnings."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mixedac_pl.auto import review
from mixedac_pl.auto.account import candidate_rows, choices
from mixedac_pl.auto.asked import Asked
from mixedac_pl.auto.log_pass import LogPass
from mixedac_pl.auto.markov_check import hides_much
from mixedac_pl.auto.means import Mean, joined, mean_of
from mixedac_pl.auto.mixture_value import ROUNDING, MixtureValue
from mixedac_pl.auto.ranking import Ranking, lean_to_actions
from mixedac_pl.auto.refit import Refit
from mixedac_pl.auto.refit_parts import Refitted
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Diagnostics, Estimate, Uncertainty
from mixedac_pl.functional.intervals import effective_dof, standard_error
from mixedac_pl.modules.features.actions import ActionFeatures

__all__: list[str] = []

# How many pairs of basis and recipe are refitted: usually, and to a log of more than so many steps.
_FITS, _FEW_FITS, _MANY_STEPS = 5, 2, 40_000
_LARGE_LOG = 200_000
# The squares of this many sums of random signs give those of a single value's weights closely enough.
_SIGN_SUMS = 32
# Weights that extrapolate are themselves shrunk, and leave a bias of about this share of their correction.
_UNCORRECTED = 0.4
# The target's mean features are regressed on the state over about this many steps.
_TARGET_STEPS = 3000
# State or action values with less weight are not worth their pass: usually, and in a large log.
_LEAST_SHARE, _LARGE_LOG_SHARE = 0.15, 0.5


class Answer:
    """Makes the pass that a question needs, and then turns its totals into an estimate.

    Attributes:
        log_pass: To be run before ``estimate``.
        main: The mixture with the most weight.
    """

    def __init__(
        self, rankings: Sequence[Ranking], sample: SelectionSample, data: EpisodesDataModule, asked: Asked, groups: int
    ) -> None:
        self.rankings, self.sample, self.data, self.asked = rankings, sample, data, asked
        is_large = sample.steps > data.affordable(_LARGE_LOG, 2**25)
        mixtures = [
            ranking.mixture(_FEW_FITS if is_large or sample.steps > _MANY_STEPS else _FITS) for ranking in rankings
        ]
        lean = lean_to_actions(mixtures, rankings[0].rule, sample) if len(mixtures) > 1 else 0.0
        least = _LARGE_LOG_SHARE if is_large else _LEAST_SHARE
        kept = [place for place, share in enumerate([1 - lean, lean]) if share >= least]
        self.shares = [1 - lean, lean] if len(kept) > 1 else [1.0]
        self.refits = [
            Refit(mixtures[place], sample, data.clusters, is_large, () if is_large else rankings[place].rivals())
            for place in kept
        ]
        main = self.shares.index(max(self.shares))
        self.main, self._main = self.refits[main].mixture, (main, rankings[kept[main]])
        self.log_pass = LogPass(self.refits, sample, asked.everywhere, groups)

    def estimate(self, level: float, miscalibration: float) -> Estimate:
        """The answer. ``miscalibration`` is that of ``RatioWatch``, for an estimated logger."""
        sample, (totals, *by_group), (main, ranking) = self.sample, self.log_pass.totals, self._main
        fits = [refit.solve(total) for refit, total in zip(self.refits, totals, strict=True)]
        features = [self._query_features(refit, level) for refit in self.refits]
        means = [self._mean(*each) for each in zip(fits, features, strict=True)]
        fit, model = joined(fits, self.shares), self._model(self.refits, level)
        pairs = zip(self.refits, self.shares, strict=True)
        weights = {one: share * own for refit, share in pairs for one, own in refit.mixture.members}
        model.clusters, model.chosen = int(fit.steps.count_nonzero()), choices(weights, sample)
        asked = self.asked.mean_features(model)
        mean = self._mean(fit, asked)
        model.chosen["correction"] = float(f"{mean.value - mean.plain:.3g}")
        asked, own = fit.mean_features if asked is None else asked, features[main]
        occupancy = self.refits[main].occupancy(
            totals[main], fits[main].mean_features if own is None else own, sample.batches
        )
        found = review.review(sample, ranking, self.main, occupancy, float(mean.value - mean.plain))
        values, shares = torch.stack([one.value for one in means]), asked.new_tensor(self.shares)
        apart = float((shares @ (values - mean.value).square()).sqrt())
        beyond = review.extrapolated(found.occupancy) if self.main.of_actions else []
        doubt = math.hypot(found.margin, apart, _UNCORRECTED * float(mean.value - mean.plain) * bool(beyond))
        self._fill(model, fit, mean.value - mean.plain, miscalibration, found.spread)
        # A mean is known no better than its states' values, whose stronger ridge would hide that.
        lacking = (fit.light.influence @ asked).square().sum() - (model.influence @ asked).square().sum()
        model.margin = (lacking.clamp(min=0) + found.margin**2).sqrt()
        valued = self.asked.valued(model, self.data)
        shift = float(mean.value) - float(valued.value[self._in_pass()].mean())
        model.theta[-1] += shift
        valued = valued._replace(value=valued.value + shift, distance=self.asked.far(valued.distance, self.data))
        far = float(model.far_error(valued.distance).mean()) if self.asked.query is not None else 0.0
        error = _uncertainty(mean, fit, math.hypot(doubt, far), miscalibration)
        cautions = [
            *found.cautions,
            *review.disagreement(values, shares, float(mean.influence.norm())),
            *review.out_of_range(float(mean.value), sample),
            *(review.far_queries(valued.distance) if self.asked.query is not None else ()),
            *(review.rare_states(float(mean.effective_steps), sample) if self.asked.query is None else ()),
            *beyond,
        ]
        groups = []
        for sums in by_group:
            part = joined([refit.solve(own) for refit, own in zip(self.refits, sums, strict=True)], self.shares)
            # A group in which nothing rare happened is no safer from it than the rest.
            own_mean = self._mean(part._replace(jump=part.jump.maximum(fit.jump)), None)
            groups.append(Estimate(float(own_mean.value), _uncertainty(own_mean, part, doubt, miscalibration)))
        rows = candidate_rows(self.rankings, weights)
        diagnostics = Diagnostics(model.chosen, rows, found.ratio, fitted=found.fitted, residual=found.residual)
        diagnostics, prediction = replace(diagnostics, occupancy=found.occupancy), model.prediction(valued)
        value = float(prediction.values.mean())
        return Estimate(value, error, prediction, model, tuple(cautions), diagnostics, tuple(groups))

    def _mean(self, fit: Refitted, features: Tensor | None) -> Mean:
        mean = mean_of(fit, features, self.sample.equations.restarts)
        if self.main.of_actions or not hides_much(self.sample):
            return mean
        # The correction carries the log's steps far from where they were taken, as only a Markov state allows.
        return mean._replace(value=mean.plain, unseen=mean.unseen.hypot(mean.value - mean.plain))

    def _model(self, refits: Sequence[Refit], level: float) -> MixtureValue:
        """The model's features. Those of actions learn the target's mean here, so that states alone will do."""
        sample, maps = self.sample, [fit.basis.features for refit in refits for fit in refit.fits]
        folds = sample.folds.count * (1 if sample.is_table else _TARGET_STEPS / sample.folds.steps)
        for features in maps:
            if isinstance(features, ActionFeatures) and not features.fitted:
                batches = [(batch.tuples, batch.weight(0.5)) for batch in sample.batches if batch.fold < folds]
                features.fit_target(sample.forgetful, batches, sample.folds.ranks)
        return MixtureValue(maps, sample.history, sample.support, 0, level, {})

    def _query_features(self, refit: Refit, level: float) -> Tensor | None:
        return None if self.asked.query is None else self.asked.mean_features(self._model([refit], level))

    def _fill(self, model: MixtureValue, fit: Refitted, shift: Tensor, miscalibration: float, spread: float) -> None:
        theta, looser = fit.theta, fit.looser
        apart = fit.weights.sqrt()[:, None] * (fit.members - theta)
        model.theta, model.influence, model.jump = theta, looser.influence, fit.jump
        shrinkage = theta - looser.theta
        shrinkage[-1] += shift
        model.doubts = torch.cat([apart, shrinkage[None], miscalibration * looser.sensitivity[None]])
        signs = [part.sum(0) for part in looser.leverage.tensor_split(_SIGN_SUMS)]
        model.weighting, model.spread = torch.stack([looser.mass, *signs]), theta.new_tensor(spread)

    def _in_pass(self) -> Tensor | slice:
        """Which of the valued states the pass saw. A start with no step is not among them."""
        source = self.data.source
        if self.asked.query is not None or self.asked.everywhere or not hasattr(source, "first_step"):
            return slice(None)
        return source.length[source.first_step == 0].cpu() > 0


def _uncertainty(mean: Mean, fit: Refitted, doubt: float, miscalibration: float) -> Uncertainty:
    others = torch.stack([mean.unseen, miscalibration * mean.sensitivity, ROUNDING * mean.value])
    allowance, influence = float(standard_error(others, doubt)), mean.influence.cpu()
    return Uncertainty(influence, float(effective_dof(influence, int(fit.steps.count_nonzero()), allowance)), allowance)
