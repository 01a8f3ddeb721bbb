"""The family of state values, whose residuals are weighted by the ratios of target to behavior probability."""

from collections.abc import Sequence

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample, single_steps
from mixedac_pl.auto.search.candidates import Family, Fit, Mixture, Need
from mixedac_pl.auto.search.linear import LinearFit
from mixedac_pl.auto.search.maps import Maps, for_folds, fresh, name_of, suited, trained_copies
from mixedac_pl.auto.search.ranking import Ranking
from mixedac_pl.auto.search.ridge_critic import cross_fitted_critics
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.functional.choices import Choices
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import KernelFeatures
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner


class StateValues(Family):
    """Maps of the state, with or without the action history. The arguments are as in ``Search``."""

    name = "state"

    def __init__(
        self,
        features: Sequence[FeatureMap],
        history_features: Sequence[FeatureMap],
        learned_features: Sequence[KernelFeatures],
        adaptive_features: Sequence[FeatureMap],
        recipes: Sequence[Recipe],
        ridges: Sequence[float],
    ) -> None:
        self.features, self.history_features, self.learned_features = features, history_features, learned_features
        self.adaptive_features, self.recipes, self.ridges = adaptive_features, recipes, ridges

    def need(self, sample: Sample) -> Need:
        """They need ratios, and are lost in the noise of poor ones."""
        if not sample.overlap or not (self.features or self.history_features or self.adaptive_features):
            return Need.UNFIT
        return Need.FALLBACK if sample.overlap < constants.WEAK_OVERLAP else Need.WANTED

    def fit(self, sample: Sample, runner: StageRunner, rule: SelectionRule, earlier: Sequence[Mixture]) -> list[Fit]:
        """Fixed maps come first. The others measure distances by how those, and earlier families, change."""

        def fitted(maps: Maps, recipes: Sequence[Recipe], history: bool = False) -> Fit:
            return LinearFit(maps, recipes, self.ridges, sample, history=history)

        recipes = self._recipes(sample)
        fits = [fitted(_plain_maps(one, sample, runner), recipes) for one in suited(self.features, sample)]
        # Without a sign of hidden state, a memory could only win by luck, and is costly for the correction to balance.
        remembers = bool(sample.history.decays) and sample.past_share > 0
        for one in self.history_features:
            features = _on_states(one, sample, sample.states if remembers else sample.forgetful)
            fits.append(fitted(Maps(name_of(one) + " with history" * remembers, features), recipes, remembers))
        if sample.equations.is_discounted:
            for one in self.adaptive_features:
                features = _on_states(one, sample, sample.forgetful)
                maps = Maps(
                    f"{name_of(one)} with adaptive critic", features, (), cross_fitted_critics(features, sample)
                )
                fits.append(fitted(maps, recipes[-1:]))
        if not (templates := self._metric_templates(sample)):
            return fits
        pilot = Ranking(self.name, fits, rule, sample).mixture
        # A metric that had seen a fold's rewards would win on that fold by fitting its noise.
        slopes = [
            torch.cat([_slopes(one, sample, fold) for one in (pilot, *earlier)]) for fold in range(sample.folds.count)
        ]
        remembers, one_step = pilot.mean("history") > constants.MINOR, [one for one in recipes if one.is_one_step]
        states = sample.states if remembers else sample.forgetful
        for one in templates:
            whole, *per_fold = (_on_states(one, sample, states, own) for own in (torch.stack(slopes).mean(0), *slopes))
            name = f"{name_of(one)} {'on learned columns' if one.sparse else 'in a learned metric'}"
            fits.append(fitted(Maps(name, whole, per_fold), one_step or recipes[:1], remembers))
        return fits

    def _recipes(self, sample: Sample) -> list[Recipe]:
        """Those that the question allows and that can differ on this log."""
        kept = list(self.recipes)
        if not sample.equations.is_discounted:
            kept = [recipe for recipe in kept if recipe.is_one_step] or [Recipe(kept[0].focus)]
        repeated = [recipe for recipe in kept if recipe.is_one_step][1:] if sample.interest is None else []
        return [recipe for recipe in kept if recipe not in repeated]

    def _metric_templates(self, sample: Sample) -> list[KernelFeatures]:
        columns = int(sample.forgetful.std.count_nonzero())
        if columns > constants.MANY_COLUMNS:
            return []
        templates = [one for one in self.learned_features if not one.sparse or columns >= constants.FEW_COLUMNS]
        # The logger's own value rests on the logged returns, and gains little from a choice of metrics.
        return templates[-1:] if sample.on_policy else templates


def _plain_maps(template: FeatureMap, sample: Sample, runner: StageRunner) -> Maps:
    features = _on_states(for_folds(template, sample), sample, sample.forgetful)  # type: ignore[arg-type]
    copies = trained_copies("features", features, sample, runner)
    return Maps(name_of(features), features, copies)


def _on_states(template: FeatureMap, sample: Sample, states: StateSummary, *slopes: Tensor) -> FeatureMap:
    features = fresh(template, sample)
    features.fit(states, *slopes)
    return features


def _slopes(mixture: Mixture, sample: Sample, without: int) -> Tensor:
    """The ``[n, d]`` gradients of a mixture's values in some logged states. They are 0 if it has none."""
    action, count = sample.action[: 2 * constants.PROBES], 2 * constants.PROBES
    with torch.enable_grad():
        state = sample.states.sample[:count].clone().requires_grad_()
        taken = Choices(action[:, None], torch.ones_like(state[:, :1]))
        values = mixture.values(single_steps(state, action, taken, sample.labels), without).before
        return torch.autograd.grad(values.sum() + 0 * state.sum(), state)[0]
