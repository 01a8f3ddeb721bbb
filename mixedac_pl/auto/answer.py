"""From ranked candidates to an estimate: the refit, the mean with its error, the fitted model and the warnings."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from mixedac_pl.auto import review
from mixedac_pl.auto.account import candidate_rows, choices
from mixedac_pl.auto.asked import Asked
from mixedac_pl.auto.candidates import Candidate
from mixedac_pl.auto.log_pass import LogPass
from mixedac_pl.auto.means import Mean, joined, mean_of
from mixedac_pl.auto.mixture_value import ROUNDING, MixtureValue, Valued
from mixedac_pl.auto.ranking import Ranking, lean_to_actions
from mixedac_pl.auto.refit import Refit
from mixedac_pl.auto.refit_parts import RefitSums, Refitted
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Diagnostics, Estimate, Uncertainty
from mixedac_pl.functional.intervals import effective_dof, standard_error
from mixedac_pl.modules.features.actions import ActionFeatures

__all__: list[str] = []

# How many pairs of basis and recipe are refitted. Few serve the logger's own value and many steps, and one a large log.
_FITS, _FEW_FITS, _MANY_STEPS = 5, 2, 40_000
# The squares of this many sums of random signs give those of a single value's weights closely enough.
_SIGN_SUMS = 32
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
        is_large = sample.is_large
        most = 1 if is_large else _FEW_FITS if sample.on_policy or sample.steps > _MANY_STEPS else _FITS
        mixtures = [ranking.mixture(most) for ranking in rankings]
        lean = lean_to_actions(mixtures, rankings[0].rule, sample) if len(mixtures) > 1 else 0.0
        least = _LARGE_LOG_SHARE if is_large else _LEAST_SHARE
        kept = [place for place, share in enumerate([1 - lean, lean]) if share >= least]
        self.shares = [1 - lean, lean] if len(kept) > 1 else [1.0]
        self.refits = [
            Refit(mixtures[place], sample, data.clusters, () if is_large else rankings[place].rivals())
            for place in kept
        ]
        main = self.shares.index(max(self.shares))
        self.main, self._main = self.refits[main].mixture, (main, rankings[kept[main]])
        self.log_pass = LogPass(self.refits, sample, asked.everywhere, groups)

    def estimate(self, level: float, miscalibration: float) -> Estimate:
        """The answer. ``miscalibration`` is that of ``RatioWatch``, for an estimated logger."""
        sample, (totals, *by_group), (main, ranking) = self.sample, self.log_pass.totals, self._main
        fits, model = self._solved(totals), self._model(level)
        fit, queried = joined(fits, self.shares), self.asked.mean_features(model)
        asked = fit.mean_features if queried is None else queried
        parts = asked.split([len(one.mean_features) for one in fits])
        mean = self._mean(fit, queried)
        apart = [self._mean(one, None if queried is None else part) for one, part in zip(fits, parts, strict=True)]
        values, shares = torch.stack([one.value for one in apart]), asked.new_tensor(self.shares)
        occupancy = self.refits[main].occupancy(totals[main], parts[main], sample.batches)
        found = review.review(sample, ranking, self.main, occupancy, mean)
        doubt = math.hypot(found.margin, float((shares @ (values - mean.value).square()).sqrt()))
        self._fill(model, fit, mean, asked, found, miscalibration)
        valued = self._centered(model, float(mean.value))
        far = 0.0 if queried is None else float(model.far_error(valued.distance).mean())
        cautions = (
            *found.cautions,
            *review.disagreement(values, shares, float(mean.influence.norm())),
            *review.out_of_range(float(mean.value), sample),
            *(review.rare_states(float(mean.effective_steps), sample) if queried is None else ()),
            *(() if queried is None else review.far_queries(valued.distance)),
        )
        groups = tuple(self._of_group(sums, fit.jump, doubt, miscalibration) for sums in by_group)
        diagnostics = Diagnostics(
            model.chosen,
            candidate_rows(self.rankings, self._weights()),
            found.ratio,
            fitted=found.fitted,
            residual=found.residual,
            occupancy=found.occupancy,
        )
        error, prediction = _uncertainty(mean, fit, math.hypot(doubt, far), miscalibration), model.prediction(valued)
        return Estimate(float(prediction.values.mean()), error, prediction, model, cautions, diagnostics, groups)

    def _solved(self, totals: Sequence[RefitSums]) -> list[Refitted]:
        return [refit.solve(total) for refit, total in zip(self.refits, totals, strict=True)]

    def _weights(self) -> dict[Candidate, float]:
        pairs = zip(self.refits, self.shares, strict=True)
        return {one: share * own for refit, share in pairs for one, own in refit.mixture.members}

    def _of_group(self, totals: Sequence[RefitSums], jump: Tensor, doubt: float, miscalibration: float) -> Estimate:
        fit = joined(self._solved(totals), self.shares)
        # A group in which nothing rare happened is no safer from it than the rest.
        mean = self._mean(fit._replace(jump=fit.jump.maximum(jump)), None)
        return Estimate(float(mean.value), _uncertainty(mean, fit, doubt, miscalibration))

    def _mean(self, fit: Refitted, features: Tensor | None) -> Mean:
        mean = mean_of(fit, features, self.sample.equations.restarts)
        if self.main.of_actions or not self.sample.hides_much:
            return mean
        # The correction carries the log's steps far from where they were taken, as only a Markov state allows.
        return mean._replace(value=mean.plain, unseen=mean.unseen.hypot(mean.correction))

    def _model(self, level: float) -> MixtureValue:
        """The model's features. Those of actions learn the target's mean here, so that states alone will do."""
        sample, maps = self.sample, [fit.basis.features for refit in self.refits for fit in refit.fits]
        folds = sample.folds.count * (1 if sample.is_table else _TARGET_STEPS / sample.folds.steps)
        for features in maps:
            if isinstance(features, ActionFeatures) and not features.fitted:
                batches = [(batch.tuples, batch.weight(0.5)) for batch in sample.batches if batch.fold < folds]
                features.fit_target(sample.forgetful, batches, sample.folds.ranks)
        return MixtureValue(maps, sample.history, sample.support, 0, level, {})

    def _fill(
        self, model: MixtureValue, fit: Refitted, mean: Mean, asked: Tensor, found: review.Review, miscalibration: float
    ) -> None:
        """Give the model its coefficients and their errors. ``asked`` has the features that ``mean`` is taken at."""
        model.clusters, model.chosen = int(fit.steps.count_nonzero()), choices(self._weights(), self.sample)
        model.chosen["correction"] = float(f"{mean.correction:.3g}")
        theta, looser = fit.theta, fit.looser
        apart = fit.weights.sqrt()[:, None] * (fit.members - theta)
        model.theta, model.influence, model.jump = theta, looser.influence, fit.jump
        shrinkage = theta - looser.theta
        shrinkage[-1] += mean.correction
        model.doubts = torch.cat([apart, shrinkage[None], miscalibration * looser.sensitivity[None]])
        signs = [part.sum(0) for part in looser.leverage.tensor_split(_SIGN_SUMS)]
        model.weighting, model.spread = torch.stack([looser.mass, *signs]), theta.new_tensor(found.spread)
        # A mean is known no better than its states' values, whose stronger ridge would hide that.
        lacking = (fit.light.influence @ asked).square().sum() - (model.influence @ asked).square().sum()
        model.margin = (lacking.clamp(min=0) + found.margin**2).sqrt()

    def _centered(self, model: MixtureValue, mean: float) -> Valued:
        """Shift the model so that the values asked for average to the corrected mean, and return those."""
        valued = self.asked.valued(model, self.data)
        shift = mean - float(valued.value[self._in_pass()].mean())
        model.theta[-1] += shift
        return valued._replace(value=valued.value + shift, distance=self.asked.far(valued.distance, self.data))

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
