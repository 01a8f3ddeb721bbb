"""The refit of a log that is many times its sample, at one large product a row for the features and one for moments."""

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Evaluated, Recipe, Space
from mixedac_pl.auto.refit import RefitModule
from mixedac_pl.datamodules.folds import FoldBatch, spread_evenly
from mixedac_pl.functional.moments import critic_moment, weighted_gram
from mixedac_pl.functional.ratios import step_ratios

__all__: list[str] = []

_GRAM_STEPS = 50_000
# Features have a variance of about 1. In float32, a row much beyond that would drown the others of its batch.
_TAME = 100.0


class LargeRefitModule(RefitModule):
    """Takes three short cuts, each of which needs a large log.

    - Residuals come from one fit to the sample, for which nearly every step is held out.
    - The critic's Gram matrix only weights the moments, so it is summed over some 50,000 evenly spread steps.
    - The moments' slopes are float32 products, added up in float64. The features stay in float64, as a wide kernel's
      fine directions need it. So do the rewards and the constant, which may carry a large offset.

    Args:
        on_sample: The same mixture, refitted to the sample.
        steps: The size of the log.
    """

    def __init__(self, on_sample: RefitModule, steps: int) -> None:
        super().__init__(on_sample.mixture, on_sample.outlook, on_sample.clusters)
        widths = [space.basis(self.outlook.queries[:1]).shape[1] for space in self.recipes]
        self.guess = dict(zip(self.recipes, on_sample.theta.split(widths), strict=True))
        self.share = min(_GRAM_STEPS / steps, 1.0)

    def _held_out(self, space: Space, batch: FoldBatch, evaluated: Evaluated) -> Tensor:
        return torch.stack([basis @ self.guess[space] for basis in evaluated[1:]])

    def _recipe_sums(self, recipe: Recipe, batch: FoldBatch, evaluated: Evaluated) -> list[Tensor]:
        tuples, gamma, weight = batch.tuples, self.outlook.gamma, batch.weight(recipe.focus)
        episodes, (critic, features, following) = tuples.episodes, evaluated
        ratios = step_ratios(tuples.log_ratio, episodes.is_last)
        before, after = features.float(), following.float()
        if not (_is_tame(before) and _is_tame(after[episodes.is_last])):
            before, after = features, following
        tested = before if critic is features else critic.to(before)
        slope = recipe.residual(tuples, ratios.to(before), torch.zeros_like(before[:, :1]), before, after, gamma)
        a = -critic_moment(tested, slope.to(before).mul_(weight.to(before)[:, None])).to(critic)

        # One column is the constant with no reward, and the other the reward with no value.
        reward, zero = episodes.reward[:, None], torch.zeros_like(features[:, :1])
        value, next_value = (torch.cat([basis[:, -1:], zero], 1) for basis in (features, following))
        thin = recipe.residual(tuples, ratios, torch.cat([zero, reward], 1), value, next_value, gamma)
        exact = critic_moment(critic, thin * weight[:, None])
        a[..., -1] = -exact[..., 0]

        time, group = episodes.first_step[episodes.episode] + episodes.position, episodes.group[episodes.episode]
        rows = spread_evenly(time, group, self.share)
        gram = weighted_gram(critic[rows], (weight * ratios[0])[rows]) / self.share
        return [weight.new_tensor(len(tuples)), weight.sum(), a, exact[..., 1:], gram]


def _is_tame(features: Tensor) -> bool:
    return not features.numel() or all(abs(float(end)) < _TAME for end in features.aminmax())
