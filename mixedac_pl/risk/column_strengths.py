"""How strong a confounder each logged state column would be, had it been left out."""

from collections.abc import Mapping

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import with_intercept

__all__: list[str] = []

_ACTIONS, _NEWTON_STEPS = 4, 8
_CELLS, _MOST_COLUMNS = 2**22, 1024
# The strength holds for this share of the steps.
_SHARE = 0.95


def column_strengths(state: Tensor, action: Tensor, columns: Mapping[str, slice]) -> dict[str, float]:
    """By name, the factor by which each column changes the odds of a common action, beyond what the others tell.

    The model is a logistic regression, on broken lines in each number. A column's effect is shrunk by what chance
    would give it. There is no answer for a very wide state.
    """
    blocks = {name: _broken_lines(state[:, place]) for name, place in columns.items()}
    if not blocks or (width := sum(block.shape[1] for block in blocks.values())) > _MOST_COLUMNS:
        return {}
    rows = slice(None, None, len(state) * width // _CELLS + 1)
    features, action = with_intercept(torch.cat([block[rows] for block in blocks.values()], 1)), action[rows]
    counts, identity = action.bincount(), torch.eye(width + 1).to(features)
    places = torch.arange(width, device=state.device).split([block.shape[1] for block in blocks.values()])
    largest = features.new_zeros(len(blocks))
    present = int(counts.count_nonzero())
    for label in counts.argsort(descending=True, stable=True)[: min(present - (present <= 2), _ACTIONS)]:
        taken, beta = (action == label).to(features), torch.zeros_like(features[0])
        for _ in range(_NEWTON_STEPS):
            chance = (features @ beta).sigmoid()
            covariance = regress(features.T @ (features * (chance * (1 - chance))[:, None]), identity, 1.0)
            beta = beta + covariance @ (features.T @ (taken - chance) - beta * (1 - identity[-1]))
        for index, place in enumerate(places):
            pull = torch.linalg.solve(covariance[place][:, place], beta[place])
            real = (1 - len(place) / (pull @ beta[place]).clamp(min=1e-12)).clamp(min=0).sqrt()
            change = (features @ (covariance[:, place] @ pull)).abs().quantile(_SHARE)
            largest[index] = largest[index].maximum(real * change)
    return dict(zip(blocks, largest.exp().tolist(), strict=True))


def _broken_lines(block: Tensor) -> Tensor:
    summary = StateSummary.of(block)
    if block.shape[1] > 1:
        return block - summary.mean
    block = ((block - summary.mean) * summary.inverse_std).clamp(-4, 4)
    if len(block.unique()) <= 2:
        return block
    return torch.cat([block, (block - block[:, 0].quantile(block.new_tensor([1 / 3, 2 / 3]))).relu()], 1)
