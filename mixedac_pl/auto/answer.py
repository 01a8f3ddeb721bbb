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
from mixedac_pl.auto.means import Mean, joined, mean_of, share_of_actions
from mixedac_pl.auto.mixture_value import ROUNDING, MixtureValue
from mixedac_pl.auto.ranking import Ranking, lean_to_actions
from mixedac_pl.auto.refit import Refit, Refitted
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Diagnostics, Estimate, Uncertainty
from mixedac_pl.functional.intervals import effective_dof, standard_error
from mixedac_pl.modules.features.actions import ActionFeatures

__all__: list[str] = []

# How many pairs of basis and recipe are refitted: usually, and to a log of more than so many steps.
_FITS, _LARGE_LOG_FITS, _LARGE_LOG = 5, 2, 200_000
# The squares of this many sums of random signs give those of a single value's weights closely enough.
_SIGN_SUMS = 32


class Answer:
    """Makes the pass that a question needs, and then turns its totals into an estimate.

    Attributes:
        log_pass: To be run before ``estimate``.
        main: After that, the mixture with the most weight.
    """

    def __init__(
        self, rankings: Sequence[Ranking], sample: SelectionSample, data: EpisodesDataModule, asked: Asked, groups: int
    ) -> None:
        self.rankings, self.sample, self.data, self.asked = rankings, sample, data, asked
        is_large = sample.steps > data.affordable(_LARGE_LOG, 2**25)
        mixtures = [ranking.mixture(_LARGE_LOG_FITS if is_large else _FITS) for ranking in rankings]
        self.lean = lean_to_actions(mixtures, rankings[0].rule, sample) if len(mixtures) > 1 else 0.0
        self.refits = [
            Refit(mixture, sample, data.clusters, is_large, () if is_large else ranking.rivals())
            for ranking, mixture in zip(rankings, mixtures, strict=True)
        ]
        self.log_pass = LogPass(self.refits, sample, asked.everywhere, groups)

    def estimate(self, level: float, miscalibration: float) -> Estimate:
        """The answer. ``miscalibration`` is that of ``RatioWatch``, for an estimated logger."""
        sample, (totals, *by_group) = self.sample, self.log_pass.totals
        fits = [refit.solve(total) for refit, total in zip(self.refits, totals, strict=True)]
        features = [self._query_features(refit, level) for refit in self.refits]
        means = [mean_of(*each, sample.equations.restarts) for each in zip(fits, features, strict=True)]
        lean = share_of_actions(*means, self.lean, sample.overlap) if len(means) > 1 else 0.0
        shares = {place: share for place, share in enumerate([1 - lean, lean]) if share > 0}
        main, fit = max(shares, key=shares.__getitem__), joined([fits[place] for place in shares], [*shares.values()])
        self.main = self.refits[main].mixture
        weights = {one: share * own for at, share in shares.items() for one, own in self.refits[at].mixture.members}
        model = self._model([self.refits[place] for place in shares], level)
        model.clusters, model.chosen = int(fit.steps.count_nonzero()), choices(weights, sample)
        asked = self.asked.mean_features(model)
        mean = mean_of(fit, asked, sample.equations.restarts)
        asked, own = fit.mean_features if asked is None else asked, features[main]
        occupancy = self.refits[main].occupancy(
            totals[main], fits[main].mean_features if own is None else own, sample.batches
        )
        found = review.review(
            sample, self.rankings[main], self.refits[main].mixture, occupancy, float(mean.value - mean.plain)
        )
        values = torch.stack([means[place].value for place in shares])
        apart = float((values.new_tensor([*shares.values()]) @ (values - mean.value).square()).sqrt())
        doubt = math.hypot(found.margin, apart)
        self._fill(model, fit, miscalibration, found.spread)
        # A mean is known no better than its states' values, whose stronger ridge would hide that.
        lacking = (fit.light.influence @ asked).square().sum() - (model.influence @ asked).square().sum()
        model.margin = (lacking.clamp(min=0) + found.margin**2).sqrt()
        valued = self.asked.valued(model, self.data)
        shift = float(mean.value) - float(valued.value[self._in_pass()].mean())
        model.theta[-1] += shift
        valued = valued._replace(value=valued.value + shift)
        far = float(model.far_error(valued.distance).mean()) if self.asked.query is not None else 0.0
        error = _uncertainty(mean, fit, math.hypot(doubt, far), miscalibration)
        cautions = [
            *found.cautions,
            *review.disagreement(values, values.new_tensor([*shares.values()]), float(mean.influence.norm())),
            *review.out_of_range(float(mean.value), sample),
            *(review.far_queries(valued.distance) if self.asked.query is not None else ()),
            *(review.rare_states(float(mean.effective_steps), sample) if self.asked.query is None else ()),
        ]
        groups = []
        for sums in by_group:
            part = joined([self.refits[place].solve(sums[place]) for place in shares], [*shares.values()])
            # A group in which nothing rare happened is no safer from it than the rest.
            own_mean = mean_of(part._replace(jump=part.jump.maximum(fit.jump)), None, sample.equations.restarts)
            groups.append(Estimate(float(own_mean.value), _uncertainty(own_mean, part, doubt, miscalibration)))
        rows = candidate_rows(self.rankings, weights)
        diagnostics = Diagnostics(model.chosen, rows, found.ratio, fitted=found.fitted, residual=found.residual)
        diagnostics, prediction = replace(diagnostics, occupancy=found.occupancy), model.prediction(valued)
        value = float(prediction.values.mean())
        return Estimate(value, error, prediction, model, tuple(cautions), diagnostics, tuple(groups))

    def _model(self, refits: Sequence[Refit], level: float) -> MixtureValue:
        """The model's features. Those of actions learn the target's mean here, so that states alone will do."""
        sample, maps = self.sample, [fit.basis.features for refit in refits for fit in refit.fits]
        for features in maps:
            if isinstance(features, ActionFeatures) and not features.fitted:
                batches = [(batch.tuples, batch.weight(0.5)) for batch in sample.batches]
                features.fit_target(sample.forgetful, batches, sample.folds.ranks)
        return MixtureValue(maps, sample.history, sample.support, 0, level, {})

    def _query_features(self, refit: Refit, level: float) -> Tensor | None:
        return None if self.asked.query is None else self.asked.mean_features(self._model([refit], level))

    def _fill(self, model: MixtureValue, fit: Refitted, miscalibration: float, spread: float) -> None:
        theta, looser = fit.theta, fit.looser
        apart = fit.weights.sqrt()[:, None] * (fit.members - theta)
        model.theta, model.influence, model.jump = theta, looser.influence, fit.jump
        model.doubts = torch.cat([apart, (theta - looser.theta)[None], miscalibration * looser.sensitivity[None]])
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
