"""Means over states, corrected by the estimated occupancy ratio."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.refit_parts import Refitted
from mixedac_pl.functional.intervals import centered_shares, unseen_jumps
from mixedac_pl.functional.sums import map_sums, scaled, sum_of

__all__: list[str] = []


class Mean(NamedTuple):
    """A mean of values.

    Attributes:
        value: Doubly robust: right if either the values or the occupancy ratio is.
        plain: The mean of the fitted values alone.
        influence: ``[C]``, each cluster's share of the sampling error of ``value``.
        unseen: An allowance for rare residuals that the weighted steps happened to miss, and for the fit's doubt.
        sensitivity: How ``value`` moves as all ratios are raised to a power just above 1.
        mass: The sum of the steps' weights in it.
        effective_steps: How many steps of equal weight would serve as well.
    """

    value: Tensor
    plain: Tensor
    influence: Tensor
    unseen: Tensor
    sensitivity: Tensor
    mass: Tensor
    effective_steps: Tensor

    @property
    def correction(self) -> Tensor:
        """How far the weights moved the mean."""
        return self.value - self.plain


def mean_of(fit: Refitted, features: Tensor | None = None, restarts: bool = False) -> Mean:
    """The mean over the logged states that the pass asked about, or over queries with these ``[D]`` mean features.

    Logged states are valued by the fits that have not seen them, and their sampling counts as error. With
    ``restarts``, each terminal step leads to one of them.
    """
    response, asked = fit.light, fit.mean_features if features is None else features
    value, influence = response.theta @ asked, response.influence @ asked
    if features is None:
        count = fit.asked[:, 0]
        shares = (fit.asked[:, 1] + restarts * (response.restart @ asked) * fit.asked[:, 2]) / count.sum().clamp(min=1)
        value, influence = shares.sum() + response.correction @ asked, influence + centered_shares(shares, count)
    squares, mass = (response.leverage @ asked).square().sum(), response.mass @ asked
    unseen, steps = unseen_jumps(squares, mass, fit.jump), mass.square() / squares.clamp(min=1e-300)
    # Too few events show too little variance. As in Wilson's interval, it is taken at the far end.
    unseen = (unseen * (unseen + influence.norm())).sqrt().hypot(fit.doubt)
    return Mean(value, fit.theta @ asked, influence, unseen, response.sensitivity @ asked, mass, steps)


def joined(fits: Sequence[Refitted], shares: Sequence[float]) -> Refitted:
    """A weighted average of mixtures, as one whose bases stand side by side."""
    pairs = list(zip(fits, shares, strict=True))
    responses = [scaled([fit.looser, fit.light], share) for fit, share in pairs]
    looser, light = map_sums(lambda *each: torch.cat(each, -1), *responses)
    others = sum_of(scaled([fit.asked, fit.steps, fit.jump, fit.doubt], share) for fit, share in pairs)
    members = torch.block_diag(*(fit.members for fit in fits))
    weights = torch.cat([share * fit.weights for fit, share in pairs])
    return Refitted(members, weights, looser, light, torch.cat([fit.mean_features for fit in fits]), *others)
