"""From a search's unfitted feature maps to those that suit a sample, with what they learn from its rewards."""

import copy
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample, growth_of
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.default import AutoFeatures
from mixedac_pl.modules.features.kernel import KernelFeatures
from mixedac_pl.modules.features.learned import LearnedFeatures, OneCopy
from mixedac_pl.modules.features.levels import coded_blocks
from mixedac_pl.modules.features.sharp import CodedFeatures, TreeFeatures
from mixedac_pl.modules.recipe import Critic
from mixedac_pl.modules.training.runner import StageRunner

Map = TypeVar("Map", bound=nn.Module)


class Maps(NamedTuple):
    """A fitted feature map.

    Attributes:
        name: What to call it in a report.
        whole: The map for a fit to the whole sample.
        per_fold: Where it has learned from rewards, one for each fold, which has not seen that fold.
        critics: For the adaptive critic, what each fold's residuals are tested against, likewise.
    """

    name: str
    whole: nn.Module
    per_fold: Sequence[nn.Module] = ()
    critics: Sequence[Critic] = ()

    @property
    def are_alike(self) -> bool:
        """Whether the folds' maps differ at most in one prediction, so that each step's held-out one serves all."""
        return not self.per_fold or any(isinstance(part, TreeFeatures) for part in self.whole.modules())


def fresh(template: Map, sample: Sample) -> Map:
    """A frozen copy of a map on the sample's device, with as many landmarks as the size of the log is worth."""
    features = copy.deepcopy(template).to(sample.states.mean.device, torch.float64).requires_grad_(False).eval()
    for part in features.modules():
        if isinstance(part, KernelFeatures):
            part.growth = growth_of(sample.steps) ** 2
    return features


def suited(templates: Sequence[Map], sample: Sample) -> list[Map]:
    """Some maps, less those that a cheap check shows cannot win on this log."""

    def suits(features: nn.Module) -> bool:
        inner = features.features if isinstance(features, ActionFeatures) else features
        if isinstance(inner, CodedFeatures | TreeFeatures) and sample.is_table:
            return False
        if isinstance(inner, CodedFeatures):
            return bool(coded_blocks(sample.forgetful.sample[:, : sample.width]))
        jumps = partial(sample.once, ("jumps", sample.outcome), lambda: _rewards_jump(sample))
        return not isinstance(inner, TreeFeatures) or jumps()

    return [one for one in templates if suits(one)] or list(templates)


def _rewards_jump(sample: Sample) -> bool:
    """Whether trees predict held-out rewards clearly better than a kernel does."""
    if sample.folds.steps < constants.NETWORK_STEPS or sample.width > constants.MANY_COLUMNS:
        return False
    features = fresh(ActionFeatures(TreeFeatures()), sample)
    features.fit_actions(sample.forgetful, sample.action, sample.labels)
    fold, inputs, reward, weight = (field[: 2 * constants.FULL_NETWORK_STEPS] for field in _tree_rows(features, sample))
    seen, held = fold > 0, fold == 0
    basis = features.features.grown(inputs[seen], reward[seen], weight[seen])(inputs)  # type: ignore[operator]
    errors = []
    for own in map(with_intercept, (basis[:, :-1], basis[:, -1:])):
        ridges = torch.logspace(-3, 3, 4, device="cpu").to(own)[:, None, None]
        thetas = regress(own[seen].T @ own[seen], own[seen].T @ reward[seen, None], ridges)
        squares = (own[held] @ thetas - reward[held, None]).square()[..., 0]
        errors.append(squares[squares.mean(1).argmin()])
    gain = errors[0] - errors[1]
    return bool(gain.mean() > constants.CONFIRMED * gain.std() / len(gain) ** 0.5)


def _tree_rows(features: nn.Module, sample: Sample) -> list[Tensor]:
    """The fold, inputs, reward and weight of the sample's steps, in a random order."""

    def fields(batch: FoldBatch) -> list[Tensor]:
        tuples, log = batch.tuples, batch.tuples.episodes
        inputs, weight = log.state * (sample.forgetful.std > 0), batch.weight(0) * tuples.log_ratio.exp()
        if isinstance(features, ActionFeatures):
            inputs, weight = torch.cat([inputs, features.code(log.action)], 1), batch.weight(0)
        return [tuples.luck, batch.fold + 0 * tuples.time, inputs, log.reward, weight]

    return [field.to(sample.states.mean.device) for field in sample.folds.ranks.in_order(map(fields, sample.batches))]


def for_folds(features: nn.Module, sample: Sample) -> nn.Module:
    """The same map, but that a network becomes one for each fold, of a size that suits the log."""
    if not isinstance(features, LearnedFeatures):
        return features
    folds, width = sample.folds, len(sample.states.mean)
    effort = min(max((folds.steps / constants.FULL_NETWORK_STEPS) ** (1 / 3), 0.5), 1) * growth_of(sample.steps) ** 0.5
    # Several targets and outcomes share one network, and it grows a little with their number.
    effort *= max(len(sample.peers.logs), 1) ** 0.1
    return features.for_folds(folds.count, folds.seed, range(width - sample.history.width, width), effort)


def trained_copies(stage: str, features: nn.Module, sample: Sample, runner: StageRunner) -> list[nn.Module]:
    """Train a map's networks or grow its trees, if it has any, and give each fold's."""
    inner = features.features if isinstance(features, ActionFeatures) else features
    if isinstance(inner, TreeFeatures):
        fold, *rows = _tree_rows(features, sample)
        inner.trees = inner.grown(*rows).trees
        return [inner.grown(*(field[fold != one] for field in rows)) for one in range(sample.folds.count)]
    if (learner := learner_of(features, sample.discount)) is None:
        return []
    targets = sample.under_peers() if inner is not features else [sample.batches]
    first, *others = ([(batch.tuples, batch.fold) for batch in batches] for batches in targets)
    learner.take(first, runner.ranks, *others)
    runner.train(stage, learner, learner.batches())
    return [OneCopy(learner.learned, fold) for fold in range(sample.folds.count)]


def name_of(features: nn.Module) -> str:
    """What to call a map in a report."""
    if isinstance(features, AutoFeatures):
        return name_of(features.of_states) + " of state and action" * features.of_actions.fitted
    if isinstance(features, KernelFeatures):
        return str(features.kernel)
    if isinstance(features, CodedFeatures | TreeFeatures):
        return name_of(features.features) + (" with trees" if isinstance(features, TreeFeatures) else " with codes")
    return "Network" if isinstance(features, LearnedFeatures) else type(features).__name__
