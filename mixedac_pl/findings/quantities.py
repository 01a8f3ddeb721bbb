"""Numbers with their errors, which add and subtract, and what they allow one to say."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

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


@dataclass(frozen=True, eq=False)
class Pairing:
    """Makes quantities of the estimates from one log. Only those of one pairing share their clusters."""

    level: float

    def __call__(self, estimate: Estimate) -> "Quantity":
        """An estimate's value and interval."""
        return _Sum({estimate: 1.0}, 0.0, self).quantity(answerable=estimate.answerable)


@dataclass(frozen=True)
class _Sum:
    """A constant plus estimates, each times its factor."""

    terms: dict[Estimate, float]
    constant: float
    pairing: Pairing

    def plus(self, other: "_Sum") -> "_Sum":
        factors = {one: self.terms.get(one, 0.0) + other.terms.get(one, 0.0) for one in self.terms | other.terms}
        terms = {one: factor for one, factor in factors.items() if factor}
        return _Sum(terms, self.constant + other.constant, self.pairing)

    def affine(self, scale: float, shift: float) -> "_Sum":
        terms = {one: scale * factor for one, factor in self.terms.items()}
        return _Sum(terms, scale * self.constant + shift, self.pairing)

    def half_width(self, level: float) -> float:
        errors = [(one.uncertainty, factor) for one, factor in self.terms.items() if one.uncertainty is not None]
        if len(errors) < len(self.terms):
            return math.nan
        if not errors:
            return 0.0
        # The luck of the log that the terms share, such as easy starts, cancels. Their other errors need not.
        influence = torch.stack([factor * error.influence.double().cpu() for error, factor in errors]).sum(0)
        allowance = math.hypot(*(factor * error.allowance for error, factor in errors))
        return Uncertainty(influence, min(error.dof for error, _ in errors), allowance).half_width(level)

    def quantity(self, *, answerable: bool, level: float | None = None) -> "Quantity":
        parts = [factor * float(one.value) for one, factor in self.terms.items()]
        value, half = sum(parts, self.constant), self.half_width(level or self.pairing.level)
        interval = value - half, value + half
        rounding = _RESOLUTION * max(map(abs, parts), default=0.0)
        if len(parts) > 1 and abs(value) <= rounding and not math.isnan(half):
            widened = min(interval[0], 0.0), max(interval[1], 0.0)
            value, interval = (0.0, (0.0, 0.0)) if half <= rounding else (value, widened)
        return _made(value, interval, answerable, self)


@dataclass(frozen=True, eq=False)
class Quantity(float):
    """A number with its interval, which also serves as a plain float. What is not known is NaN.

    Quantities from one call of ``evaluate`` or ``compare`` add and subtract with paired intervals. A sum of others,
    such as those of a loaded result, has no interval.

    Attributes:
        answerable: False where the log cannot speak for a policy, so that no verdict may rest on the interval.

    >>> 1 - 2 * Quantity(1.0, (0.5, 2.0))
    Quantity(value=-1.0, interval=(-3.0, 0.0))
    """

    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)

    # Without annotations, these are no fields: a quantity prints and compares as its value and interval.
    answerable = True
    _sum = None  # type: _Sum | None

    def __new__(cls, value: float = math.nan, interval: tuple[float, float] = (math.nan, math.nan)) -> Self:
        return super().__new__(cls, value)

    @property
    def has_interval(self) -> bool:
        """Whether the method gave an interval."""
        return not any(map(math.isnan, self.interval))

    @property
    def verdict(self) -> Verdict:
        """What the interval says, where this is a difference.

        >>> Quantity(1.0, (-0.5, 2.5)).verdict.value
        'cannot tell'
        """
        low, high = self.interval
        if not self.answerable:
            return Verdict.CANNOT_TELL
        if low == high == 0:
            return Verdict.NO_DIFFERENCE
        return Verdict.BETTER if low > 0 else Verdict.WORSE if high < 0 else Verdict.CANNOT_TELL

    def __add__(self, other: float) -> "Quantity":
        if not isinstance(other, Quantity):
            return self._affine(1.0, float(other)) if isinstance(other, numbers.Real) else NotImplemented
        answerable = self.answerable and other.answerable
        if self._sum is None or other._sum is None or self._sum.pairing is not other._sum.pairing:
            return _made(self.value + other.value, (math.nan, math.nan), answerable)
        return self._sum.plus(other._sum).quantity(answerable=answerable)

    def __radd__(self, other: float) -> "Quantity":
        return self + other

    def __neg__(self) -> "Quantity":
        return self._affine(-1.0, 0.0)

    def __sub__(self, other: float) -> "Quantity":
        return self + -other if isinstance(other, numbers.Real) else NotImplemented

    def __rsub__(self, other: float) -> "Quantity":
        return -self + other

    def __mul__(self, other: float) -> float:
        if isinstance(other, Quantity) or not isinstance(other, numbers.Real):
            return super().__mul__(other)
        return self._affine(float(other), 0.0)

    def __rmul__(self, other: float) -> float:
        return self * other

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Quantity):
            return (self.value, self.interval) == (other.value, other.interval)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other if isinstance(other, Quantity) else super().__ne__(other)

    def __hash__(self) -> int:
        return hash(self.value)

    def _affine(self, scale: float, shift: float) -> "Quantity":
        low, high = (scale * end + shift for end in self.interval[:: -1 if scale < 0 else 1])
        total = self._sum and self._sum.affine(scale, shift)
        return _made(scale * self.value + shift, (low, high), self.answerable, total)


def _made(value: float, interval: tuple[float, float], answerable: bool, total: _Sum | None = None) -> Quantity:
    quantity = Quantity(value, interval)
    vars(quantity).update(answerable=answerable, _sum=total)
    return quantity


def restated(quantity: Quantity, *, interval: tuple[float, float] | None = None, answerable: bool = True) -> Quantity:
    """The same quantity with an interval that is not symmetric, or with its claim to a verdict withdrawn."""
    return _made(quantity.value, interval or quantity.interval, quantity.answerable and answerable, quantity._sum)


def jointly(quantities: Iterable[Quantity]) -> list[Quantity]:
    """Widen the intervals of quantities from one pairing, so that all of them hold together at its level."""
    summed = [(one, one._sum) for one in quantities]
    sums = [total for one, total in summed if total is not None and total.terms and one.has_interval]
    level = _joint_level(sums) if sums else None
    return [one if total is None else total.quantity(answerable=one.answerable, level=level) for one, total in summed]


def _joint_level(sums: list[_Sum]) -> float:
    """The level that each interval needs.

    It follows from the largest standardized error among Gaussian ones with the estimates' covariance. That is Tukey's
    range for the pairs of independent estimates, and asks less than Bonferroni's rule of those that are much alike.
    """
    level = sums[0].pairing.level
    distinct = {frozenset(total.terms) for total in sums}
    if len(distinct) < 2:
        return level
    bonferroni = 1 - (1 - level) / len(sums)
    errors = {one: one.uncertainty for total in sums for one in total.terms if one.uncertainty is not None}
    influence = torch.stack([error.influence.double().cpu() for error in errors.values()])
    allowance = torch.tensor([error.allowance for error in errors.values()], dtype=torch.float64)
    loadings = torch.cat([influence, allowance.diag()], 1)
    if not loadings.isfinite().all():
        return bonferroni
    # The triangular factor has the same covariance, in as many dimensions as there are estimates.
    rows = dict(zip(errors, torch.linalg.qr(loadings.T).R.T, strict=True))
    noise = torch.randn(len(errors), _DRAWS, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    largest = noise.new_zeros(_DRAWS)
    for total in sums:
        parts = torch.stack([factor * rows[one] for one, factor in total.terms.items()])
        loading = parts.sum(0)
        if loading.norm() > _RESOLUTION * parts.norm():
            largest = largest.maximum((loading @ noise).abs() / loading.norm())
    return min(max(math.erf(float(largest.quantile(level)) / math.sqrt(2)), level), bonferroni)
