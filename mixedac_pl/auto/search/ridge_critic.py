"""The adaptive critic in closed form, cheap enough to fit once for every fold."""

from functools import partial

import torch
from torch import Tensor, nn

from mixedac_pl.auto.sample import Sample
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.moments import adaptive_critic, critic_moment, weighted_gram, whitener
from mixedac_pl.functional.ratios import second_step, step_ratios
from mixedac_pl.modules.features.basis import Basis, with_intercept
from mixedac_pl.modules.recipe import Critic

_HIDDEN = 192


def cross_fitted_critics(features: nn.Module, sample: Sample) -> list[Critic]:
    """One critic for each fold, fitted on the others to what follows the target's action."""
    folds, example = sample.folds, features(sample.forgetful.sample[:512])
    generator = torch.Generator().manual_seed(folds.seed)
    hidden = torch.randn(example.shape[1] + 1, _HIDDEN, dtype=example.dtype, generator=generator, device="cpu").to(
        example
    )

    def sums(batch: FoldBatch) -> list[Tensor]:
        episodes = batch.tuples.episodes
        present, following = batch.tuples.evaluate(features)
        inputs, ratio = torch.cat(_layer(present, hidden), 1), step_ratios(batch.tuples.log_ratio, episodes.is_last)[0]
        ahead = torch.cat([following, second_step(following, episodes.is_last)], 1)
        trains = (torch.arange(folds.count, device="cpu") != batch.fold).to(inputs)[:, None, None]
        return [trains * weighted_gram(inputs, ratio), trains * critic_moment(inputs, ahead * ratio[:, None])]

    gram, cross = folds.ranks.total(map(sums, sample.batches))
    root = whitener(gram, jitter=1e-4)
    return [partial(_critic, hidden, output, sample.discount) for output in root.mT @ (root @ cross)]


def _critic(hidden: Tensor, output: Tensor, gamma: float, basis: Basis) -> Tensor:
    """Predict the features one and two steps on, by a fixed random tanh layer and a linear one."""
    inputs, units = _layer(basis.before[:, :-1], hidden)
    direct, through_units = output.split([inputs.shape[1], _HIDDEN])
    one_ahead, two_ahead = (inputs @ direct).addmm_(units, through_units).chunk(2, 1)
    return adaptive_critic(basis.before, one_ahead, two_ahead, gamma=gamma)


def _layer(features: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
    inputs = with_intercept(features, True)
    # This is tanh, in half the time.
    return inputs, (inputs @ (2 * hidden)).sigmoid_().mul_(2).sub_(1)
