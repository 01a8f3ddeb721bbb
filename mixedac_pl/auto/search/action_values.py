"""The family of action values, which need the target's choice among all actions and no ratios."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample
from mixedac_pl.auto.search.candidates import Family, Fit, Mixture, Need
from mixedac_pl.auto.search.linear import LinearFit
from mixedac_pl.auto.search.maps import Maps, for_folds, fresh, name_of, suited, trained_copies
from mixedac_pl.auto.search.ranking import Ranking
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.actions import ActionFeatures, has_structure
from mixedac_pl.modules.features.basis import side_by_side
from mixedac_pl.modules.features.kernel import QuadraticKernel
from mixedac_pl.modules.portable import describe
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner


class ActionValues(Family):
    """Maps of the state and the action, fitted to one-step residuals. The arguments are as in ``Search``."""

    name = "action"

    def __init__(self, features: Sequence[ActionFeatures], ridges: Sequence[float]) -> None:
        self.features, self.ridges = features, ridges
        self._networks = [one for one in features if learner_of(one, 0.0)]

    def need(self, sample: Sample) -> Need:
        """They add nothing where ratios are good, and have neither memory nor traces to mend a hidden state."""
        if sample.probes.choices is None:
            return Need.UNFIT
        if sample.on_policy or (sample.overlap > constants.GOOD_OVERLAP and (sample.is_large or not sample.discount)):
            return Need.FALLBACK
        is_hidden = sample.overlap >= constants.WEAK_OVERLAP and sample.past_share > constants.MUCH_HIDDEN
        return Need.FALLBACK if is_hidden else Need.WANTED

    def least(self, sample: Sample) -> Family:
        """The networks alone, where there is room for them."""
        return ActionValues(self._networks, self.ridges) if self._networks and _has_room_for_a_network(sample) else self

    def fit(self, sample: Sample, runner: StageRunner, rule: SelectionRule, earlier: Sequence[Mixture]) -> list[Fit]:
        """Fixed maps come first. They show whether the actions' order helps a network, and whether one is needed."""
        fixed = suited([one for one in self.features if one not in self._networks], sample)
        if not has_structure(sample.labels):
            fixed = [one for one in fixed if one.ordered is not False] or fixed
        fits: list[Fit] = [self._fitted(one, one.ordered, sample, runner) for one in fixed]
        if fits and not (self._networks and _has_room_for_a_network(sample)):
            return fits
        ordered = True
        if fits:
            best = Ranking(self.name, fits, rule, sample).mixture
            if _kernels_suffice(fits, best, sample):
                return fits
            ordered = _weight_of(best, lambda features: features.ordered is False) < 0.5
        orders = [ordered if one.ordered is None else one.ordered for one in self._networks]
        return fits + [self._fitted(*pair, sample, runner) for pair in zip(self._networks, orders, strict=True)]

    def _fitted(self, template: ActionFeatures, ordered: bool | None, sample: Sample, runner: StageRunner) -> Fit:
        def prepared() -> tuple[ActionFeatures, list[nn.Module]]:
            features = fresh(ActionFeatures(for_folds(template.features, sample), ordered), sample)
            features.fit_actions(sample.forgetful, sample.action, sample.labels)
            return features, trained_copies("action-features", features, sample, runner)

        # A network serves all peers, and any other map all targets.
        serves = sample.peers if template in self._networks else sample.outcome
        key = serves, str(describe(template, repr)), ordered, sample.history.width
        features, copies = copy.deepcopy(sample.once(key, prepared))
        name = f"{name_of(features.features)} of state and {'unordered ' * (ordered is False)}action"
        maps = Maps(name, features, list(map(features.around, copies)))
        return _ActionFit(maps, [Recipe(focus=0.5)], self.ridges, sample, action_values=1)


class _ActionFit(LinearFit):
    def portable(self) -> nn.Module:
        """The target's mean features are regressed on the state, so that a model predicts without the target's code."""
        features, sample = self.maps.whole, self.sample
        if isinstance(features, ActionFeatures) and not features.fitted:
            # What is regressed has no noise, so a part of a large sample will do.
            folds = sample.folds.count * (
                1 if sample.is_table else constants.FULL_NETWORK_STEPS / 2 / sample.folds.steps
            )
            batches = [(batch.tuples, batch.weight(0.5)) for batch in sample.batches if batch.fold < folds]
            features.fit_target(sample.forgetful, batches, sample.folds.ranks)
        return features


def action_values_in(earlier: Sequence[Mixture], sample: Sample) -> Mixture | None:
    """The first of some mixtures whose values are of the state and the action."""
    return next((one for one in earlier if one.values(sample.probes, 0).tuples.given_action), None)


def _inputs(sample: Sample) -> int:
    return int(sample.forgetful.std.count_nonzero()) + sample.action[0].numel()


def _has_room_for_a_network(sample: Sample) -> bool:
    if sample.is_table or sample.recurs or sample.steps < constants.NETWORK_STEPS:
        return False
    return constants.DENSE_COLUMNS < _inputs(sample) <= sample.folds.steps / constants.STEPS_EACH


def _kernels_suffice(fits: Sequence[Fit], best: Mixture, sample: Sample) -> bool:
    """Whether a quadratic wins where a bend would show, or some fit is all but exact."""
    quadratic = _weight_of(
        best, lambda features: isinstance(getattr(features.features, "kernel", None), QuadraticKernel)
    )
    if _inputs(sample) <= constants.FEW_COLUMNS and len(fits) > 1 and quadratic > 0.5:
        return True

    def squares(batch: FoldBatch) -> Tensor:
        values = side_by_side([fit.values(batch.tuples, batch.fold) for fit in fits])
        residual = td_error(batch.tuples.episodes.reward[:, None], values.before, values.after, gamma=sample.discount)
        return values.tuples.counted.to(residual) @ residual.square()

    left = sample.folds.ranks.total(map(squares, sample.batches))
    return bool(left.min() < 1e-4 * left.max())


def _weight_of(mixture: Mixture, counts: Callable[[ActionFeatures], bool]) -> float:
    fits: Any = mixture.weights
    return sum(float(own.sum()) for fit, own in fits.items() if counts(fit.maps.whole))
