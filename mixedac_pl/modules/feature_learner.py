"""Trains learned features, by fitted value iteration whose last layer is solved in closed form."""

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
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.actions import ActionFeatures, sample_steps
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.stage import Stage
from mixedac_pl.ranks import Ranks

__all__ = ["FeatureLearner"]

# Minibatches between two solves of the last layer, and the most Bellman backups in one solve.
_ROUND, _BACKUPS = 50, 50
_SAMPLE, _SOLVED_AT_ONCE = 50_000, 1024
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

    Each epoch begins by solving the last layer through many Bellman backups, which fixes that epoch's targets. Values
    thus travel over the whole horizon in a few hundred steps, where a slowly moving copy needs thousands.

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
        mine = [[tuples.luck.cpu(), *(part.cpu() for part in self._rows(tuples, fold))] for tuples, fold in batches]
        luck, *fields = map(torch.cat, zip(*(part for rank in ranks.gather(mine) for part in rank), strict=True))
        steps = _Steps(*(field[luck.argsort()].to(ranks.device) for field in fields))
        # The learned features are the same for rewards in any unit.
        unit = steps.reward.std(correction=0).maximum(1e-4 * steps.reward.abs().max()).clamp(min=1e-300)
        used = steps.chance.any(0) & bool(self.gamma)
        following, chance = steps.following[:, used[: steps.following.shape[1]]], steps.chance[:, used]
        self._steps = steps._replace(following=following, chance=chance, reward=steps.reward / unit)
        for part in (*self.learned.layers, *self.learned.networks.parameters()):
            part.requires_grad_()
        self.learned.networks.float().train()
        for layer in self.learned.layers:
            layer.data = layer.data.float()
        with torch.no_grad():
            width = self.learned.units(steps.inputs[:2]).shape[2]
        self.head = nn.Parameter(steps.inputs.new_zeros(self.learned.copies, width + 1, 1))
        self._seen = (steps.fold != torch.arange(self.learned.copies, device=ranks.device)[:, None]) * steps.weight
        self._theta = self.head.detach().double()

    def batches(self, data: EpisodesDataModule | None = None) -> Iterable[Any]:
        """Only a count: minibatches come from the sample that the module holds."""
        return Batches(*torch.arange(min(_ROUND, self.learned.steps)))

    def configure_optimizers(self) -> Any:
        """AdamW, with a rate that falls to 0 in the second half."""
        learned, trained = self.learned, [part for part in self.parameters() if part.requires_grad]
        optimizer = torch.optim.AdamW(trained, lr=learned.lr, weight_decay=learned.weight_decay, fused=True)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, max(2 - 2 * step / learned.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def on_train_epoch_start(self) -> None:
        """Solve the last layer, and set the targets."""
        steps, gamma = self._steps, self.gamma
        reward, afters, sums = steps.reward[:, None], [], 0
        self.learned.networks.eval()
        for rows in torch.arange(len(reward), device=reward.device).split(_SOLVED_AT_ONCE):
            before, chance = with_intercept(self.learned.units(steps.inputs[rows])), steps.chance[rows]
            after = torch.zeros_like(before)
            for slot in range(chance.shape[1]):
                after.addcmul_(with_intercept(self.learned.units(steps.following[rows, slot])), chance[:, slot, None])
            columns = torch.cat([before, after, reward[rows].float().expand(len(before), -1, -1)], 2)
            sums = sums + ((before * self._seen[:, rows, None]).mT @ columns).double()
            afters.append(after)
        self.learned.networks.train()
        width = self.head.shape[1]
        gram = sums[..., :width]  # type: ignore[index]
        # Early features are rough, and a stiff ridge keeps the backups from running away on them.
        ridge = 1e-4 * gram.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
        carry, pull = regress(gram, sums[..., width:], ridge).split([width, 1], 2)  # type: ignore[index]
        theta = self._theta
        for _ in range(min(_BACKUPS, math.ceil(1 / max(1 - gamma, 1e-9)))):
            theta = torch.baddbmm(pull, carry, theta, alpha=gamma)
        later = torch.cat([after @ theta.float() for after in afters], 1)[..., 0].double()
        if gamma < 1:
            low, high = (end / (1 - gamma) for end in reward.aminmax())
            later = later.clamp(low.clamp(max=0), high.clamp(min=0))
        target = steps.reward + gamma * later
        spread, mean = torch.std_mean(target, 1, correction=0, keepdim=True)
        self._spread, self._mean = spread.clamp(min=1e-6)[..., None], mean[..., None]
        self._target = ((target - mean) / self._spread[..., 0]).float()
        theta[:, -1:] -= self._mean
        self.head.copy_(theta / self._spread)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The squared error of each copy on the folds that it may see."""
        learned, inputs = self.learned, self._steps.inputs
        generator = torch.Generator().manual_seed(learned.seed * 100_003 + self.global_step)
        rows = torch.randint(len(inputs), (learned.batch_size,), generator=generator).to(inputs.device)
        value = torch.baddbmm(self.head[:, -1:], learned.units(inputs[rows]), self.head[:, :-1])[..., 0]
        return self.log_loss(((value - self._target[:, rows]).square() * self._seen[:, rows]).mean())

    def on_train_epoch_end(self) -> None:
        """Carry the trained last layer over to the next solve."""
        self._theta = self.head.detach() * self._spread
        self._theta[:, -1:] += self._mean

    def on_train_end(self) -> None:
        """Freeze the features, and let go of the sample."""
        self.learned.freeze(self._steps.inputs[:2048].to(self.device))
        del self._steps, self._seen, self._target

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
        return _Steps(*rows, log.reward, weight.float(), torch.full_like(log.position, fold))


def learner_of(features: nn.Module, gamma: float) -> FeatureLearner | None:
    """The stage that trains a map, if it has something left to learn."""
    learned = _learned_in(features)
    return None if learned is None or learned.trained else FeatureLearner(features, gamma)


def _learned_in(features: nn.Module) -> LearnedFeatures | None:
    inner = features.features if isinstance(features, ActionFeatures) else features
    return inner if isinstance(inner, LearnedFeatures) else None
