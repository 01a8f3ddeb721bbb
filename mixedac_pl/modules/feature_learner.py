"""Trains learned features by temporal differences."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.choices import Choices, scrambled
from mixedac_pl.modules.features.actions import ActionFeatures, sample_steps
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.fold_networks import FoldNetworks
from mixedac_pl.ranks import Ranks

_SAMPLE = 50_000
# The shares of the way that the slow copy, and the values' common level, move in each step.
_SLOW, _FOLLOW = 0.05, 0.02
# The most choices of the target that the next value is averaged over.
_CHOICES = 2
# However many targets there are, each step is held for about this many of them.
_TARGETS_EACH = 4

Batches = Iterable[tuple[Tuples, int]]


class _Steps(NamedTuple):
    """``n`` steps, with ``M`` inputs that may follow each under its ``target``, and their chances."""

    inputs: Tensor
    following: Tensor
    chance: Tensor
    reward: Tensor
    weight: Tensor
    fold: Tensor
    target: Tensor


class FeatureLearner(FoldNetworks):
    """Trains the ``LearnedFeatures`` in a map on the critic split.

    The level that all values share is the slowest thing for temporal differences to find, so it is solved for at each
    step, and the network learns only the shape. The last layer is thrown away: the value module solves it exactly.

    Args:
        features: ``LearnedFeatures``, alone or inside ``ActionFeatures``.
        gamma: The discount.
    """

    def __init__(self, features: nn.Module, gamma: float = 0.9) -> None:
        if (learned := _learned_in(features)) is None:
            raise InputError("FeatureLearner trains LearnedFeatures. Wrap your module: LearnedFeatures(network).")
        super().__init__(learned.steps)
        self.features, self.gamma = features, gamma

    @property
    def learned(self) -> LearnedFeatures:  # type: ignore[override]
        """What is trained."""
        return _learned_in(self.features)  # type: ignore[return-value]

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
        validated = data.tuples(data.bounded("val", data.steps("critic"))) if data.validates else ()
        self.take([*((chunk, -1) for chunk in chunks), *((chunk, 0) for chunk in validated)], data.ranks)

    def take(self, batches: Batches, ranks: Ranks, *others: Batches) -> None:
        """Train on these steps, each batch with the place of the copy that must not see it.

        ``others`` are the same steps under further targets or rewards. Each gets a last layer of its own.
        """

        def rows(target: int, tuples: Tuples, fold: int) -> list[Tensor]:
            luck = scrambled(tuples.group, tuples.time + (target << 24))
            return [
                field[luck * (1 + len(others)) < _TARGETS_EACH] for field in (luck, *self._rows(tuples, fold, target))
            ]

        fields = ranks.in_order(rows(target, *batch) for target, own in enumerate([batches, *others]) for batch in own)
        steps = _Steps(*(field.to(ranks.device) for field in fields))
        # The learned features are the same for rewards in any unit.
        rewards = (steps.reward[steps.target == target] for target in range(1 + len(others)))
        units = [own.std(correction=0).maximum(1e-4 * own.abs().max()).clamp(min=1e-300) for own in rewards]
        # Values spread more widely than rewards, and the more so the farther they look ahead.
        unit = torch.stack(units)[steps.target] * min(1 / max(1 - self.gamma, 1e-9), 100) ** (1 / 3)
        used = steps.chance.any(0) & bool(self.gamma)
        following, chance = steps.following[:, used[: steps.following.shape[1]]], steps.chance[:, used]
        self._steps = steps._replace(following=following, chance=chance, reward=(steps.reward / unit).float())
        self.begin(steps.inputs, 1 + len(others), steps.weight, steps.fold)
        self._level = torch.zeros_like(self.head[:, 0])
        # In a tuple, the slow copy is no part of the module.
        self._slow = copy.deepcopy(self.learned).requires_grad_(False).eval(), self.head.detach().clone()
        low, high = (end / max(1 - self.gamma, 1e-9) for end in self._steps.reward.aminmax())
        self._possible = low.clamp(max=0), high.clamp(min=0)
        going_on = (steps.weight @ chance.sum(1)) / steps.weight.sum().clamp(min=1e-30)
        self._leak = (1 - self.gamma * going_on).clamp(min=1e-3)

    def on_train_epoch_start(self) -> None:
        """Draw the minibatches."""
        super().on_train_epoch_start()
        self._pairs = _weights(*self._slow), _weights(self.learned, self.head)

    def loss(self, rows: Tensor) -> Tensor:
        """The mean squared temporal difference, with the next values held fixed."""
        steps, levels = self._steps, self._level[self.own]
        target, chance = steps.target[rows], steps.chance[rows]
        with torch.no_grad():
            aim = steps.reward[rows] - (level := levels.gather(1, target))
            if chance.shape[2]:
                for behind, ahead in zip(*self._pairs, strict=True) if self.training else ():
                    behind.lerp_(ahead, _SLOW)
                later = self._values(*self._slow, steps.following[rows], target) + level[..., None]
                aim += self.gamma * (later.clamp(*self._possible) * chance).sum(2)
        error = aim - self._values(self.learned, self.head, steps.inputs[rows][:, :, None], target)[..., 0]
        mean = torch.zeros_like(levels).scatter_reduce_(1, target, error.detach(), "mean", include_self=False)
        if self.training:
            levels.add_((_FOLLOW if self.global_step else 1) * mean / self._leak)
        return self.global_mean((error - mean.gather(1, target)).square())

    def on_train_end(self) -> None:
        """Freeze the features, and let go of the sample."""
        self.learned.freeze(self._steps.inputs[:4096].to(self.device), self.head.detach())
        del self._steps, self._slow, self._pairs, self.seen, self.held, self.minibatches

    def _values(self, learned: LearnedFeatures, head: Tensor, inputs: Tensor, target: Tensor) -> Tensor:
        """Those of ``[copies, m, M, d]`` inputs, each row under its ``[copies, m]`` target."""
        values = (learned.units(inputs.flatten(1, 2), self.own) @ head[self.own]).unflatten(1, inputs.shape[1:3])
        return values.take_along_dim(target[..., None, None], 3)[..., 0]

    def _rows(self, tuples: Tuples, fold: int, target: int) -> _Steps:
        log, standardized = tuples.episodes, self.learned.standardized
        inputs, following, chance = log.state, log.next_state[:, None], ~log.is_terminal[:, None]
        weight = tuples.log_ratio.exp().clamp(max=100) * tuples.counted
        if isinstance(self.features, ActionFeatures):
            tuples, code = tuples.of_actions(), self.features.code
            here, at_end = tuples.choices  # type: ignore[misc]
            choices = Choices(log.following(here.action, at_end.action), tuples.following(here.weight, at_end.weight))
            action, chance = choices.thinned(_CHOICES, tuples.luck)
            # A deterministic target gets a second choice with no chance, so that all targets' rows are alike.
            action = action.expand(-1, _CHOICES, *action.shape[2:])
            chance = nn.functional.pad(chance, (0, _CHOICES - chance.shape[1]))
            inputs, weight = torch.cat([inputs, code(log.action)], 1), tuples.counted
            following = torch.cat([following.expand(-1, action.shape[1], -1), code(action)], 2)
        following = following[:, : following.shape[1] if self.gamma else 0]
        rows = standardized(inputs).float(), standardized(following).float(), chance.float()
        return _Steps(
            *rows, log.reward, log.weighted(weight).float(), fold + 0 * log.position, target + 0 * log.position
        )


def learner_of(features: nn.Module, gamma: float) -> FeatureLearner | None:
    """The stage that trains a map, if it has something left to learn."""
    learned = _learned_in(features)
    return None if learned is None or learned.trained else FeatureLearner(features, gamma)


def _learned_in(features: nn.Module) -> LearnedFeatures | None:
    inner = features.features if isinstance(features, ActionFeatures) else features
    return inner if isinstance(inner, LearnedFeatures) else None


def _weights(learned: LearnedFeatures, head: Tensor) -> list[Tensor]:
    """All that training changes, with the running means of a batch norm."""
    return [head, *learned.parameters(), *(part for part in learned.networks.buffers() if part.is_floating_point())]
