"""A last correction of action values, by the ratios.

Features of state and action can miss how the target's choice suits each state, as with many items and many tastes.
Their occupancy weights then miss it too. What they leave of the residuals still shows it, once weighted by the ratios.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.intervals import centered_shares, cluster_sums
from mixedac_pl.functional.solvers import regress
from mixedac_pl.functional.system import System

__all__: list[str] = []

# In units of its sampling variance: the square of a shift that is expected before it is seen, and that which chance
# may explain. For a single decision the ratios are the whole truth, and over many they miss how the states move.
_FOR_ONE, _FOR_MANY = (0.5, 1.0), (0.02, 4.0)


class Shift(NamedTuple):
    """A constant to add to the values, with its ``[C]`` influence and leverage as in ``Response``, and its doubt."""

    value: Tensor
    influence: Tensor
    leverage: Tensor
    doubt: Tensor


def ratio_sums(tuples: Tuples, critic: Tensor, residual: Tensor, weight: Tensor, clusters: int) -> list[Tensor]:
    """Times the ratios, the sum of the features, and each cluster's of ``[n, H + 1]`` residuals and signs."""
    ratio = weight * tuples.log_ratio.exp()
    return [ratio @ critic, cluster_sums(residual * ratio[:, None], tuples.group, clusters)]


def ratio_shift(
    sums: Sequence[Tensor], system: System, moments: Tensor, mass: Tensor, error: Tensor, is_single: bool
) -> Shift:
    """The mean residual under the target's actions, times the ``[H]`` total weight of each equation.

    It is shrunk as far as chance could explain it, since the ratios may be far noisier than the fit, whose standard
    ``error`` is given. ``moments`` are the ``[C, J, H + 1]`` sums of the same residuals times the features.
    """
    features, totals = sums
    explained = regress(system.gram, features[:, None], system.weight / system.steps.clamp(min=1))[:, 0]
    left = (totals - explained @ moments) / features[-1].clamp(min=1e-300)
    shares, signs = left[:, :-1] @ mass, left[:, -1] * mass.sum()
    influence = centered_shares(shares, moments.abs().sum((1, 2)).sign())
    value, variance = shares.sum(), influence.square().sum()
    expected, chance = _FOR_ONE if is_single else _FOR_MANY
    prior = (value.square() - chance * variance).clamp(min=0) + error.square() / 2 + expected * variance
    kept = torch.where(variance > 0, prior / (prior + variance), 0)
    return Shift(kept * value, kept * influence, kept * signs, (kept * (1 - kept) * variance).sqrt())
