"""The candidates that the self-tuning estimator tries, and the search among them."""

import copy
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import CandidateModule, Recipe, Space
from mixedac_pl.auto.outlook import Outlook
from mixedac_pl.auto.refit import Mixture
from mixedac_pl.auto.ridge_critic import cross_fitted_predictors
from mixedac_pl.callbacks.stacking import CandidateSelection, SelectionRule
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import InputError
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import GaussianKernel, KernelFeatures, MaternKernel, QuadraticKernel
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.residuals import TracedResidual
from mixedac_pl.modules.runner import StageRunner

__all__ = ["Search"]

Map = TypeVar("Map", bound=FeatureMap)

RIDGES = tuple(10.0**power for power in range(-7, 4))
_GRADIENT_ROWS = 512
# Learned maps see the action history if the fits that they learn from give it this much weight.
_MEMORY_WEIGHT = 0.1
_FEW_COLUMNS = 8


class Searched(NamedTuple):
    """The cross-fitted candidates, and the sums that rank them."""

    module: CandidateModule
    selection: CandidateSelection

    def mixture(self, most_fits: int) -> Mixture:
        """The chosen average. ``most_fits`` limits its pairs of space and recipe, each of which costs a pass's sums."""
        candidates, weights = self.module.candidates, self.selection.choice.weights
        totals: Counter = Counter()
        for one, weight in zip(candidates, weights.tolist(), strict=True):
            totals[one.space, one.recipe] += weight
        kept = dict(totals.most_common(most_fits))
        allowed = [index for index, one in enumerate(candidates) if (one.space, one.recipe) in kept]
        return Mixture(candidates, self.selection.among(allowed))

    def forgetful(self) -> Mixture | None:
        """The average that would be chosen without action history, if any candidate does without."""
        candidates = self.module.candidates
        allowed = [index for index, one in enumerate(candidates) if not one.space.remembers]
        return Mixture(candidates, self.selection.among(allowed)) if allowed else None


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
    ) -> None:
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
        if not (features or history_features or adaptive_features) or not recipes or not ridges or min(ridges) < 0:
            raise InputError("A search needs a feature map that is not learned, a recipe, and ridges of at least 0.")
        self.features, self.history_features = features, history_features
        self.learned_features, self.adaptive_features = learned_features, adaptive_features
        self.recipes, self.ridges, self.rule = recipes, ridges, rule or SelectionRule()

    def run(self, runner: StageRunner, outlook: Outlook) -> Searched:
        """Fit and score the fixed maps, and then the learned ones."""
        module = CandidateModule(outlook.gamma, outlook.folds.count, self.ridges)
        searched = Searched(module, CandidateSelection(self.rule, outlook.folds, outlook.queries))
        batches = Batches(*outlook.batches)

        def add(name: str, spaces: list[Space]) -> None:
            module.spaces += spaces
            runner.train(name, module, batches)
            runner.validate(f"{name}-selection", module, batches, [searched.selection])

        add("candidates", self._fixed_spaces(outlook))
        pilot = Mixture(module.candidates, searched.selection.choice.weights)
        if self.learned_features and (learned := self._learned_spaces(outlook, pilot)):
            add("learned", learned)
        return searched

    def _fixed_spaces(self, outlook: Outlook) -> list[Space]:
        spaces = [Space(_name(one), _fitted(one, outlook.forgetful), self.recipes) for one in self.features]
        for one in self.history_features:
            remembers = outlook.history.width > 0
            name = _name(one) + (" with history" if remembers else "")
            spaces.append(Space(name, _fitted(one, outlook.remembering), self.recipes, remembers))
        for one in self.adaptive_features:
            features = _fitted(one, outlook.forgetful)
            predictors = cross_fitted_predictors(features, outlook)
            spaces.append(
                Space(f"{_name(one)} with adaptive critic", features, self.recipes[-1:], predictors=predictors)
            )
        return spaces

    def _learned_spaces(self, outlook: Outlook, pilot: Mixture) -> list[Space]:
        # A metric that had seen a fold's rewards would win on that fold by fitting its noise.
        states, by_fold = outlook.remembering, []
        for fold in range(outlook.folds.count):
            with torch.enable_grad():
                rows = states.sample[:_GRADIENT_ROWS].clone().requires_grad_()
                by_fold.append(torch.autograd.grad(pilot.value(rows, fold).sum(), rows)[0])
        remembers = sum(weight for one, weight in pilot.members if one.space.remembers) > _MEMORY_WEIGHT
        states = states if remembers else outlook.forgetful
        return [
            Space(
                f"{_name(one)} {'on learned columns' if one.sparse else 'in a learned metric'}",
                _fitted(one, states, torch.stack(by_fold).mean(0)),
                self.recipes[:2],
                remembers,
                per_fold=[_fitted(one, states, gradients) for gradients in by_fold],
            )
            for one in self.learned_features
            if not one.sparse or outlook.forgetful.std.count_nonzero() > _FEW_COLUMNS
        ]


def _fitted(template: Map, states: StateSummary, *gradients: Tensor) -> Map:
    features = copy.deepcopy(template).to(states.mean.device, torch.float64).requires_grad_(False).eval()
    features.fit(states, *gradients)
    return features


def _name(features: FeatureMap) -> str:
    return str(features.kernel) if isinstance(features, KernelFeatures) else type(features).__name__
