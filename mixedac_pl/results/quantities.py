"""Differences between estimates from one log, and what they allow one to say."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations

import torch

from mixedac_pl.estimates import Estimate, Uncertainty

__all__ = ["Quantity", "Verdict"]

# Estimates that agree to this share of their size differ only by rounding.
_RESOLUTION = 1e-9
_DRAWS = 20_000


class Verdict(StrEnum):
    """How one policy compares with another."""

    BETTER = "better"
    WORSE = "worse"
    CANNOT_TELL = "cannot tell"
    NO_DIFFERENCE = "no difference"


@dataclass(frozen=True)
class Quantity:
    """A number with its interval. What is not known is NaN."""

    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)

    @property
    def has_interval(self) -> bool:
        """Whether the method gave an interval."""
        return not any(map(math.isnan, self.interval))


def quantity_of(estimate: Estimate, level: float) -> Quantity:
    """An estimate's value and interval."""
    value = float(estimate.value)
    if estimate.uncertainty is None:
        return Quantity(value)
    half = estimate.uncertainty.half_width(level)
    return Quantity(value, (value - half, value + half))


def paired_difference(first: Estimate, second: Estimate, level: float) -> Quantity:
    """``first`` less ``second``. The luck of the log that both share, such as easy starts, cancels."""
    if first is second:
        return Quantity(0.0, (0.0, 0.0))
    gap = quantity_of(Estimate(first.value - second.value, _paired(first.uncertainty, second.uncertainty)), level)
    rounding = _RESOLUTION * max(abs(first.value), abs(second.value))
    if abs(gap.value) > rounding or not gap.has_interval:
        return gap
    low, high = gap.interval
    return Quantity(0.0, (0.0, 0.0)) if high - low <= 2 * rounding else Quantity(gap.value, (min(low, 0), max(high, 0)))


def verdict_of(difference: Quantity) -> Verdict:
    """What the interval of a difference says.

    >>> verdict_of(Quantity(1.0, (-0.5, 2.5))).value
    'cannot tell'
    """
    low, high = difference.interval
    if low == high == 0:
        return Verdict.NO_DIFFERENCE
    return Verdict.BETTER if low > 0 else Verdict.WORSE if high < 0 else Verdict.CANNOT_TELL


def joint_level(estimates: Sequence[Estimate], level: float) -> float:
    """The level that each paired interval needs for all of them to hold together at ``level``.

    It follows from the largest standardized difference among Gaussian errors with the estimates' covariance. That is
    Tukey's range for independent estimates, and asks less than Bonferroni's rule of policies that are much alike.
    """
    errors = [estimate.uncertainty for estimate in dict.fromkeys(estimates) if estimate.uncertainty is not None]
    pairs = list(combinations(range(len(errors)), 2))
    if len(pairs) < 2:
        return level
    bonferroni = 1 - (1 - level) / len(pairs)
    influence = torch.stack([error.influence for error in errors]).double().cpu()
    allowance = torch.tensor([error.allowance for error in errors], dtype=torch.float64)
    loadings = torch.cat([influence, allowance.diag()], 1)
    if not loadings.isfinite().all():
        return bonferroni
    # The triangular factor has the same covariance, in as many dimensions as there are estimates.
    loadings = torch.linalg.qr(loadings.T).R.T
    noise = torch.randn(len(errors), _DRAWS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    largest = noise.new_zeros(_DRAWS)
    for first, second in pairs:
        gap = loadings[first] - loadings[second]
        if gap.norm() > _RESOLUTION * loadings[first].norm():
            largest = largest.maximum((gap @ noise).abs() / gap.norm())
    return min(max(math.erf(float(largest.quantile(level)) / math.sqrt(2)), level), bonferroni)


def _paired(first: Uncertainty | None, second: Uncertainty | None) -> Uncertainty | None:
    if first is None or second is None:
        return None
    allowance = math.hypot(first.allowance, second.allowance)
    return Uncertainty(first.influence - second.influence, min(first.dof, second.dof), allowance)
