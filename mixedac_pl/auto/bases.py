"""From the feature maps that a search names to bases that are fitted to its sample."""

import copy
from typing import TypeVar

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import CandidateBasis
from mixedac_pl.auto.network_budget import effort
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.fixed import FeatureMap
from mixedac_pl.modules.features.kernel import KernelFeatures
from mixedac_pl.modules.features.learned import LearnedFeatures, OneCopy
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.training.runner import StageRunner

__all__: list[str] = []

Map = TypeVar("Map", bound=FeatureMap)


def candidate_basis(
    template: FeatureMap, recipes: list[Recipe], runner: StageRunner, sample: SelectionSample
) -> CandidateBasis:
    """Fit a map to the sample. A network in it becomes one for each fold."""
    features, states, folds = _copy(template, sample), sample.forgetful, sample.folds.count
    wrapper = features if isinstance(features, ActionFeatures) else None
    inner = features if wrapper is None else wrapper.features
    if isinstance(inner, LearnedFeatures):
        added = range(len(states.mean) - sample.history.width, len(states.mean))
        inner = inner.for_folds(folds, sample.folds.seed, added, effort(sample))
        features = inner if wrapper is None else ActionFeatures(inner, wrapper.ordered)
        _frozen(features, sample)
    if isinstance(features, ActionFeatures):
        features.fit_actions(states, sample.action, sample.labels)
    else:
        features.fit(states)
    if not isinstance(inner, LearnedFeatures) or (learner := learner_of(features, sample.gamma)) is None:
        return CandidateBasis(name_of(features), features, recipes)
    learner.take([(batch.tuples, batch.fold) for batch in sample.batches], runner.ranks)
    runner.train(stage_of(features), learner, learner.batches(), learner.epochs)
    copies = [OneCopy(inner, fold) for fold in range(folds)]
    per_fold = [features.around(one) for one in copies] if isinstance(features, ActionFeatures) else copies
    return CandidateBasis(name_of(features), features, recipes, per_fold=per_fold)


def _copy(template: Map, sample: SelectionSample) -> Map:
    """A frozen map on the sample's device, whose kernels have as many landmarks as the size of the log is worth."""
    features = _frozen(copy.deepcopy(template), sample)
    for part in features.modules():
        if isinstance(part, KernelFeatures):
            part.growth = sample.growth**2
    return features


def _frozen(features: Map, sample: SelectionSample) -> Map:
    return features.to(sample.queries.device, torch.float64).requires_grad_(False).eval()


def fitted_map(template: Map, sample: SelectionSample, states: StateSummary, *gradients: Tensor) -> Map:
    """A copy of a map, fitted to some of the sample's states."""
    features = _copy(template, sample)
    features.fit(states, *gradients)
    return features


def stage_of(features: FeatureMap) -> str:
    """The name of the stage that trains a map."""
    return "action-features" if isinstance(features, ActionFeatures) else "features"


def name_of(features: object) -> str:
    """What to call a map in a report."""
    if isinstance(features, ActionFeatures):
        return f"{name_of(features.features)} of state and {'unordered ' * (features.ordered is False)}action"
    if isinstance(features, KernelFeatures):
        return str(features.kernel)
    return "Network" if isinstance(features, LearnedFeatures) else type(features).__name__
