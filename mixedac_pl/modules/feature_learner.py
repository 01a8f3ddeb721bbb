"""Trains learned features by temporal differences."""

import copy
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import InputError
from mixedac_pl.functional.choices import Choices
from mixedac_pl.modules.features.actions import ActionFeatures, sample_steps
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.ranks import Ranks

__all__ = ["FeatureLearner"]

# Minibatches in an epoch.
_ROUND = 100
_SAMPLE = 50_000
# The shares of the way that the slow copy, and the values' common level, move in each step.
_SLOW, _FOLLOW = 0.05, 0.02
# The most choices of the target that the next value is averaged over.
_CHOICES = 2


class _Steps(NamedTuple):
    """``n`` steps, with ``M`` inputs that may follow each, and their chances. The copy ``fold`` must not see it."""

    inputs: Tensor
    following: Tensor
    chance: Tensor
    reward: Tensor
    weight: Tensor
    fold: Tensor


class FeatureLearner(Stage):
    """Trains the ``LearnedFeatures`` in a map on the critic split. All ranks train on the same bounded sample.

    The level that all values share is the slowest thing for temporal differences to find, so it is solved for at each
    step, and the network learns only the shape. The last layer is thrown away: the value module solves it exactly.

    Args:
        features: ``LearnedFeatures``, alone or inside ``ActionFeatures``.
        gamma: The discount.
    """

    resumable = pausable = freezes_features = False

    def __init__(self, features: nn.Module, gamma: float = 0.9) -> None:
        super().__init__()
        self.features, self.gamma, self.head = features, gamma, nn.Parameter(placeholder())
        self.epochs = math.ceil(self.learned.steps / _ROUND)

    @property
    def learned(self) -> LearnedFeatures:
        """What is trained."""
        if (found := _learned_in(self.features)) is None:
            raise InputError("FeatureLearner trains LearnedFeatures. Wrap your module: LearnedFeatures(network).")
        return found

    def prepare(self, data: EpisodesDataModule) -> None:
        """Draw the sample, unless ``take`` has been given one."""
        if self.head.numel():
            return
        chunks = data.tuples(data.bounded("critic", data.affordable(_SAMPLE), least=10))
        state, action = sample_steps(chunks, data.ranks, _SAMPLE)
        if isinstance(self.features, ActionFeatures):
            self.features.fit_actions(StateSummary.of(state), action, data.layout.action_labels)
        else:
            data.require_ratios()
            self.learned.fit(StateSummary.of(state))
        self.take([(chunk, -1) for chunk in chunks], data.ranks)

    def take(self, batches: Iterable[tuple[Tuples, int]], ranks: Ranks) -> None:
        """Train on these steps, each batch with the place of the copy that must not see it."""
        fields = ranks.in_order([tuples.luck, *self._rows(tuples, fold)] for tuples, fold in batches)
        steps = _Steps(*(field.to(ranks.device) for field in fields))
        # The learned features are the same for rewards in any unit.
        unit = steps.reward.std(correction=0).maximum(1e-4 * steps.reward.abs().max()).clamp(min=1e-300)
        # Values spread more widely than rewards, and the more so the farther they look ahead.
        unit = unit * min(1 / max(1 - self.gamma, 1e-9), 100) ** (1 / 3)
        used = steps.chance.any(0) & bool(self.gamma)
        following, chance = steps.following[:, used[: steps.following.shape[1]]], steps.chance[:, used]
        self._steps = steps._replace(following=following, chance=chance, reward=(steps.reward / unit).float())
        for part in (*self.learned.layers, *self.learned.networks.parameters()):
            part.requires_grad_()
        self.learned.networks.float().train()
        for layer in self.learned.layers:
            layer.data = layer.data.float()
        with torch.no_grad():
            width = self.learned.units(steps.inputs[:2]).shape[2]
        copies, generator = self.learned.copies, torch.Generator().manual_seed(self.learned.seed)
        head = torch.empty(copies, width, 1).uniform_(-1, 1, generator=generator) / width**0.5
        self.head, self._level = nn.Parameter(head.to(ranks.device)), steps.inputs.new_zeros(copies, 1)
        # In a tuple, the slow copy is no part of the module.
        self._slow = copy.deepcopy(self.learned).requires_grad_(False).eval(), self.head.detach().clone()
        low, high = (end / max(1 - self.gamma, 1e-9) for end in self._steps.reward.aminmax())
        self._possible = low.clamp(max=0), high.clamp(min=0)
        self._seen = ((steps.fold != torch.arange(copies, device=ranks.device)[:, None]) * steps.weight).cpu().double()
        self._leak = (1 - self.gamma * (steps.weight @ chance.sum(1)) / steps.weight.sum().clamp(min=1e-30)).clamp(
            min=1e-3
        )

    def batches(self, data: EpisodesDataModule | None = None) -> Iterable[Any]:
        """Only a count: minibatches come from the sample that the module holds."""
        return Batches(*torch.arange(min(_ROUND, self.learned.steps)))

    def configure_optimizers(self) -> Any:
        """AdamW, with a rate that falls to 0 in the second half."""
        learned, trained = self.learned, [part for part in self.parameters() if part.requires_grad]
        optimizer = torch.optim.AdamW(
            trained, lr=learned.lr, betas=(0.9, 0.99), weight_decay=learned.weight_decay, fused=True
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, max(2 - 2 * step / learned.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        """Draw each copy's minibatches from the folds that it may see."""
        learned, total = self.learned, self._seen.cumsum(1)
        generator = torch.Generator().manual_seed(learned.seed * 100_003 + self.current_epoch)
        luck = torch.rand(learned.copies, _ROUND * learned.batch_size, dtype=total.dtype, generator=generator)
        rows = torch.searchsorted(total, luck * total[:, -1:], right=True).clamp(max=total.shape[1] - 1)
        self._drawn = rows.to(self.device).split(learned.batch_size, 1)
        self._pairs = _weights(*self._slow), _weights(self.learned, self.head)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The mean squared temporal difference, with the next values held fixed."""
        steps, rows = self._steps, self._drawn[batch_idx]
        with torch.no_grad():
            target, chance = steps.reward[rows] - self._level, steps.chance[rows]
            if chance.shape[2]:
                for behind, ahead in zip(*self._pairs, strict=True):
                    behind.lerp_(ahead, _SLOW)
                later = _values(*self._slow, steps.following[rows].flatten(1, 2)) + self._level
                later = later.clamp(*self._possible)
                target += self.gamma * (later.view_as(chance) * chance).sum(2)
        error = target - _values(self.learned, self.head, steps.inputs[rows])
        mean = error.detach().mean(1, keepdim=True)
        self._level.add_((_FOLLOW if self.global_step else 1) * mean / self._leak)
        return self.log_loss((error - mean).square().mean())

    def on_train_end(self) -> None:
        """Freeze the features, and let go of the sample."""
        self.learned.freeze(self._steps.inputs[:4096].to(self.device), self.head.detach())
        del self._steps, self._seen, self._drawn, self._slow, self._pairs

    def _rows(self, tuples: Tuples, fold: int) -> _Steps:
        log, standardized = tuples.episodes, self.learned.standardized
        inputs, following, chance = log.state, log.next_state[:, None], ~log.is_terminal[:, None]
        weight = tuples.log_ratio.exp().clamp(max=100) * tuples.counted
        if isinstance(self.features, ActionFeatures):
            tuples, code = tuples.of_actions(), self.features.code
            here, at_end = tuples.choices  # type: ignore[misc]
            choices = Choices(log.following(here.action, at_end.action), tuples.following(here.weight, at_end.weight))
            action, chance = choices.thinned(_CHOICES, tuples.luck)
            inputs, weight = torch.cat([inputs, code(log.action)], 1), tuples.counted
            following = torch.cat([following.expand(-1, action.shape[1], -1), code(action)], 2)
        following = following[:, : following.shape[1] if self.gamma else 0]
        rows = standardized(inputs).float(), standardized(following).float(), chance.float()
        return _Steps(*rows, log.reward, log.weighted(weight).float(), torch.full_like(log.position, fold))


def learner_of(features: nn.Module, gamma: float) -> FeatureLearner | None:
    """The stage that trains a map, if it has something left to learn."""
    learned = _learned_in(features)
    return None if learned is None or learned.trained else FeatureLearner(features, gamma)


def _learned_in(features: nn.Module) -> LearnedFeatures | None:
    inner = features.features if isinstance(features, ActionFeatures) else features
    return inner if isinstance(inner, LearnedFeatures) else None


def _values(learned: LearnedFeatures, head: Tensor, inputs: Tensor) -> Tensor:
    return (learned.units(inputs) * head.mT).sum(2)


def _weights(learned: LearnedFeatures, head: Tensor) -> list[Tensor]:
    """All that training changes, with the running means of a batch norm."""
    return [head, *learned.parameters(), *(part for part in learned.networks.buffers() if part.is_floating_point())]
