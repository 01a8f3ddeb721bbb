"""The error of a mean that lies beyond the logged steps.

A corrected mean errs by the fit's Bellman error, summed with the gap between the true weights and the estimated ones.
True weights are never negative and both kinds have one sum, so the gap is at least twice the negative part of the
estimated ones. An interval of two standard errors reaches that floor times the size of the Bellman error. The allowance
vanishes where the log covers the target, and where the fit is exact.
"""

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Mixture
from mixedac_pl.auto.ranking import Ranking, short_residual
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.errors import Caution

__all__: list[str] = []

_WARNED = 0.2


def extrapolation(
    sample: SelectionSample, ranking: Ranking, mixture: Mixture, occupancy: list[Tensor], mass: float
) -> tuple[float, list[Caution]]:
    """An allowance the size of a standard error, and a warning if negative weights make up much of the mean.

    Args:
        sample: The steps to look at.
        ranking: The candidates that ``mixture`` was chosen from.
        mixture: The values.
        occupancy: For each batch, its steps' weights in the mean, in any unit.
        mass: What they add up to, in the unit of the answer.
    """
    below, total = sample.folds.ranks.total([part.clamp(max=0).sum(), part.sum()] for part in occupancy)
    negative = float(-below / total.abs().clamp(min=1e-300))
    allowance = negative * abs(mass) * _bellman_error(sample, ranking, mixture, occupancy)
    if negative <= _WARNED:
        return allowance, []
    message = (
        "The target acts where the log only comes near, so its value is extrapolated by a model: steps with negative"
        f" weights make up {negative:.0%} of it. The interval has been widened by the model's error, but may miss."
    )
    remedy = "Check the target with a few episodes of its own, or of a policy near it."
    return allowance, [Caution("extrapolated", message, remedy)]


def _bellman_error(sample: SelectionSample, ranking: Ranking, mixture: Mixture, occupancy: list[Tensor]) -> float:
    """The part of the held-out residuals that is not noise, as a root mean square over the steps that count.

    Fits of two kinds share the noise and not their errors, so it is the gap to the best fit without the main basis.
    It cannot exceed the residuals themselves.
    """
    rival = ranking.among(lambda one: one.fit is not mixture.main)

    def residual(values: Mixture, place: int) -> Tensor:
        held = values.held_out(place)
        return short_residual(held, sample.gamma)[:, 0] * held.tuples.counted

    def squares(place: int) -> list[Tensor]:
        own = residual(mixture, place)
        gap = own if rival is None else own - residual(rival, place)
        weight = occupancy[place].abs()
        return [weight @ torch.stack([own, gap], 1).square(), weight.sum()]

    totals, weight = sample.folds.ranks.total(map(squares, range(len(sample.batches))))
    return float((totals.min() / weight.clamp(min=1e-300)).sqrt())
