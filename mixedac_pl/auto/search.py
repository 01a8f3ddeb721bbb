"""The candidates that the self-tuning estimator tries, and the search among them."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import count

import torch

from mixedac_pl.auto.bases import candidate_basis, fitted_map, name_of, stage_of
from mixedac_pl.auto.candidates import CandidateBasis, CrossFit, Mixture
from mixedac_pl.auto.network_budget import kernels_suffice
from mixedac_pl.auto.ranking import Ranking
from mixedac_pl.auto.ridge_critic import cross_fitted_critics
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.errors import InputError
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.actions import ActionFeatures, has_structure
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner

__all__ = ["Search"]

RIDGES = tuple(10.0**power for power in range(-7, 4))
_GRADIENT_ROWS = 512
# Learned maps see the action history if the fits that they learn from give it this much weight.
_MEMORY_WEIGHT = 0.1
# They take their metric from a network too, if the action values give it this much.
_NETWORK_WEIGHT = 0.3
_GOOD_OVERLAP = 0.2
_FEW_COLUMNS, _MANY_COLUMNS = 8, 512


class Search(Portable):
    """Every feature map is fitted by every recipe with every ridge. None takes the default; an empty list, nothing.

    Args:
        features: Maps of the state alone.
        history_features: Maps of the state and the action history.
        learned_features: Maps of both, in a metric learned from the best mixture of the others. Each fold needs its
            own, so they get only the first two recipes. Sparse ones are tried on more than 8 columns.
        adaptive_features: Maps of the state alone that are tested against the adaptive critic, by the last recipe.
        recipes: The weights, residuals and alphas.
        ridges: The penalties, for features with a total variance of about 1.
        rule: How to weight the candidates.
        action_features: Maps of the state and the action, fitted to one-step residuals. Their default is in force
            only where ``features`` has its own.
    """

    def __init__(
        self,
        features: Sequence[FeatureMap] | None = None,
        history_features: Sequence[FeatureMap] | None = None,
        learned_features: Sequence[KernelFeatures] | None = None,
        adaptive_features: Sequence[FeatureMap] | None = None,
        recipes: Sequence[Recipe] | None = None,
        ridges: Sequence[float] = RIDGES,
        rule: SelectionRule | None = None,
        action_features: Sequence[ActionFeatures] | None = None,
    ) -> None:
        if action_features is None and features is None:
            action_features = [
                ActionFeatures(KernelFeatures(QuadraticKernel(), 256, linear=True)),
                ActionFeatures(KernelFeatures(MaternKernel(1.5), linear=True)),
                ActionFeatures(KernelFeatures(MaternKernel(1.5), linear=True), ordered=False),
                ActionFeatures(LearnedFeatures(), ordered=None),
            ]
        if features is None:
            features = [KernelFeatures(QuadraticKernel(), linear=True), KernelFeatures(MaternKernel(1.5))]
        if history_features is None:
            history_features = [KernelFeatures(GaussianKernel(4.0))]
        if learned_features is None:
            learned_features = [
                KernelFeatures(GaussianKernel(1.5)),
                KernelFeatures(MaternKernel(1.5)),
                KernelFeatures(MaternKernel(1.5), sparse=True),
            ]
        if adaptive_features is None:
            adaptive_features = [KernelFeatures(GaussianKernel(4.0), landmarks=48)]
        if recipes is None:
            recipes = [Recipe(focus=0), Recipe(focus=1), Recipe(0.5, TracedResidual(10), alphas=(0.5, 1.0))]
        maps = features or history_features or adaptive_features or action_features
        if not maps or not recipes or not ridges or min(ridges) < 0:
            raise InputError("A search needs a feature map that is not learned, a recipe, and ridges of at least 0.")
        self.features, self.history_features = features, history_features
        self.learned_features, self.adaptive_features = learned_features, adaptive_features
        self.recipes, self.ridges, self.rule = recipes, ridges, rule or SelectionRule()
        self.action_features = action_features or []

    def run(self, runner: StageRunner, outlook: SelectionSample) -> list[Ranking]:
        """Rank the state values and the action values on a sample, as far as the log allows either."""
        # Callers may pass the sample by its released name.
        sample, rankings, numbers = outlook, [], count(1)

        def fitted(bases: Iterable[CandidateBasis]) -> list[CrossFit]:
            named = ((basis, partial(runner.remember, f"candidates{next(numbers)}")) for basis in bases)
            return [CrossFit(basis, sample, self.ridges, remember) for basis, remember in named]

        by_action = sample.probes is not None and bool(self.action_features)
        by_state = bool(self.features or self.history_features or self.adaptive_features) and sample.overlap > 0
        if by_action and not (by_state and _states_suffice(sample)):
            rankings.append(self._rank_actions(runner, sample, fitted))
        if by_state and not (rankings and sample.has_weak_overlap):
            fits = fitted(self._fixed_bases(runner, sample))
            ranking = Ranking(fits, self.rule, sample)
            learned = fitted(self._metric_bases(sample, [one.mixture() for one in (ranking, *rankings)]))
            rankings.insert(0, Ranking(fits + learned, self.rule, sample) if learned else ranking)
        if not rankings:
            raise InputError(
                "No candidate of the search suits this log. Maps of the state need ratios to the logger, which a"
                " deterministic continuous target lacks, and action_features need the target's choice among"
                " all actions."
            )
        for ranking in rankings:
            ranking.log(runner.board("selection"))
        return rankings

    @property
    def trained_stages(self) -> list[str]:
        """The names of the stages that train networks."""
        return [stage_of(one) for one in (*self.features, *self.action_features) if learner_of(one, 0.0) is not None]

    def _rank_actions(
        self, runner: StageRunner, sample: SelectionSample, fitted: Callable[[Iterable[CandidateBasis]], list[CrossFit]]
    ) -> Ranking:
        """Fixed maps come first. They show whether the actions' order helps a network, and whether one is needed."""
        recipes, networks = [Recipe(focus=0.5)], [one for one in self.action_features if learner_of(one, 0.0)]
        fixed = [one for one in self.action_features if one not in networks]
        if not has_structure(sample.labels):
            fixed = [one for one in fixed if one.ordered is not False] or fixed
        fits = fitted(candidate_basis(one, recipes, runner, sample) for one in fixed)
        ranking, ordered = Ranking(fits, self.rule, sample) if fits else None, True
        if ranking is not None:
            if not networks or kernels_suffice(ranking, sample):
                return ranking
            ordered = ranking.mixture().weight_of(lambda basis: basis.features.ordered is False) < 0.5
        networks = [ActionFeatures(one.features, ordered) if one.ordered is None else one for one in networks]
        fits += fitted(candidate_basis(one, recipes, runner, sample) for one in networks)
        return Ranking(fits, self.rule, sample)

    def _recipes(self, sample: SelectionSample) -> list[Recipe]:
        """Those that the question allows and that can differ on this log."""
        kept = list(self.recipes)
        if not sample.equations.any_residual or (sample.is_single and len(kept) > 1):
            kept = [recipe for recipe in kept if recipe.is_one_step] or [Recipe(kept[0].focus)]
        plain = [recipe for recipe in kept if recipe.is_one_step]
        return [recipe for recipe in kept if recipe not in plain[1:]] if sample.is_even else kept

    def _fixed_bases(self, runner: StageRunner, sample: SelectionSample) -> list[CandidateBasis]:
        # On a table the test for hidden state needs no model. Without a sign of any, a memory could only win by luck.
        remembers = sample.history.width > 0 and (not sample.is_table or sample.past_share > 0)
        recipes, states = self._recipes(sample), sample.remembering if remembers else sample.forgetful
        bases = [candidate_basis(one, recipes, runner, sample) for one in self.features]
        for one in self.history_features:
            name = name_of(one) + (" with history" if remembers else "")
            bases.append(CandidateBasis(name, fitted_map(one, sample, states), recipes, remembers))
        for one in self.adaptive_features if sample.equations.any_residual and not (sample.is_single and bases) else ():
            features = fitted_map(one, sample, sample.forgetful)
            critics = cross_fitted_critics(features, sample)
            bases.append(
                CandidateBasis(f"{name_of(one)} with adaptive critic", features, recipes[-1:], critics=critics)
            )
        return bases

    def _metric_bases(self, sample: SelectionSample, pilots: Sequence[Mixture]) -> list[CandidateBasis]:
        """The first of ``pilots`` is of state values. One of action values adds what its network has found."""
        columns = int(sample.forgetful.std.count_nonzero())
        maps = [one for one in self.learned_features if not one.sparse or columns > _FEW_COLUMNS]
        if not maps or columns > _MANY_COLUMNS:
            return []
        # The logger's own value rests on the logged returns, and gains little from a choice of metrics.
        maps, (pilot, *others) = maps[-1:] if sample.on_policy else maps, pilots
        learners = [one for one in others if one.weight_of(lambda basis: bool(basis.per_fold)) > _NETWORK_WEIGHT]
        # A metric that had seen a fold's rewards would win on that fold by fitting its noise.
        states, by_fold = sample.remembering, []
        rows = states.sample[:_GRADIENT_ROWS], sample.action[:_GRADIENT_ROWS]
        for fold in range(sample.folds.count):
            by_fold.append(torch.cat([one.gradients(*rows, fold) for one in (pilot, *learners)]))
        remembers = pilot.weight_of(lambda basis: basis.remembers) > _MEMORY_WEIGHT
        states = states if remembers else sample.forgetful
        return [
            CandidateBasis(
                f"{name_of(one)} {'on learned columns' if one.sparse else 'in a learned metric'}",
                fitted_map(one, sample, states, torch.stack(by_fold).mean(0)),
                [recipe for recipe in self._recipes(sample) if recipe not in self.recipes[2:]] or self.recipes[:1],
                remembers,
                per_fold=[fitted_map(one, sample, states, gradients) for gradients in by_fold],
            )
            for one in maps
        ]


def _states_suffice(sample: SelectionSample) -> bool:
    """Whether action values would add nothing. Only state values have the memory and traces that mend hidden state."""
    # In a large log the ratios' noise averages out, and the error of a model of the actions does not.
    if sample.on_policy or (sample.overlap > _GOOD_OVERLAP and (sample.is_single or sample.is_large)):
        return True
    return not sample.has_weak_overlap and sample.hides_much
