"""Numbers with their errors, which add, subtract and divide, and what they allow one to say."""

import math
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.estimates import Estimate, Uncertainty, clipped, t_quantile

# Estimates that agree to this share of their size differ only by rounding.
_RESOLUTION = 1e-9
_DRAWS, _MOST_PARTS, _POWER = 20_000, 6, 0.8
_UNLIMITED = -math.inf, math.inf


class Verdict(StrEnum):
    """How one policy compares with another."""

    BETTER = "better"
    WORSE = "worse"
    CANNOT_TELL = "cannot tell"
    NO_DIFFERENCE = "no difference"


@dataclass(frozen=True)
class Needs:
    """Sizes at which four logs in five would give a verdict.

    Attributes:
        detectable_gain: The smallest true gain that a log like this one would detect.
        episodes: About how many episodes would detect the estimated gain, if the error falls with their square root.
            Infinite where that gain is 0.
    """

    detectable_gain: float
    episodes: float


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
        terms = {one: scale * factor for one, factor in self.terms.items() if scale}
        return _Sum(terms, scale * self.constant + shift, self.pairing)

    @property
    def error(self) -> Uncertainty | None:
        errors = [(one.uncertainty, factor) for one, factor in self.terms.items() if one.uncertainty is not None]
        if len(errors) < len(self.terms):
            return None
        # The luck of the log that the terms share, such as easy starts, cancels. Their other errors need not.
        influence, variances = torch.zeros(1, dtype=torch.float64, device="cpu"), Counter[str]()
        for error, factor in errors:
            influence = influence + factor * error.influence.double().cpu()
            for name, part in (error.parts or {"other": error.allowance}).items():
                variances[name] += (factor * part) ** 2  # type: ignore[assignment]
        allowance = math.hypot(*(factor * error.allowance for error, factor in errors))
        parts = {name: math.sqrt(variance) for name, variance in variances.items() if variance}
        return Uncertainty(influence, min((error.dof for error, _ in errors), default=1), allowance, parts)

    @property
    def limits(self) -> tuple[float, float]:
        ends = [sorted(factor * end for end in one.limits) for one, factor in self.terms.items()]
        return self.constant + sum(low for low, _ in ends), self.constant + sum(high for _, high in ends)

    def quantity(self, *, answerable: bool, level: float | None = None) -> "Quantity":
        parts, error = [factor * float(one.value) for one, factor in self.terms.items()], self.error
        value = sum(parts, self.constant)
        half = math.nan if error is None else error.half_width(level or self.pairing.level)
        low, high = clipped(value, value - half, value + half, self.limits)
        interval = float(low), float(high)
        rounding = _RESOLUTION * max(map(abs, parts), default=0.0)
        if len(parts) > 1 and abs(value) <= rounding and not math.isnan(half):
            widened = min(interval[0], 0.0), max(interval[1], 0.0)
            value, interval = (0.0, (0.0, 0.0)) if half <= rounding else (value, widened)
        return _made(value, interval, answerable, self)


@dataclass(frozen=True, eq=False)
class Quantity(float):
    """A number with its interval, which also serves as a plain float. What is not known is NaN.

    Quantities from one call of ``evaluate`` or ``compare``, or from one saved result, add, subtract and divide with
    paired intervals. A sum or ratio of others has no interval.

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
    def limits(self) -> tuple[float, float]:
        """The range that the logged rewards allow. The interval stops there."""
        return _UNLIMITED if self._sum is None else self._sum.limits

    @property
    def error_parts(self) -> dict[str, float]:
        """Each source of error's share of half the interval, in proportion to its variance."""
        if self._sum is None or (error := self._sum.error) is None:
            return {}
        others = sorted(error.parts.items(), key=lambda part: -part[1])
        squares = {"sampling": float(error.influence.square().sum())}
        for place, (name, part) in enumerate(others, 2):
            key = name if place < _MOST_PARTS or len(others) < _MOST_PARTS else "other"
            squares[key] = squares.get(key, 0.0) + part**2
        unit = (self.interval[1] - self.interval[0]) / 2 / (sum(squares.values()) or 1.0)
        return {name: unit * square for name, square in squares.items()}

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

    def __truediv__(self, other: float) -> "Quantity":
        if isinstance(other, Quantity):
            return _ratio(self, other)
        if not isinstance(other, numbers.Real):
            return NotImplemented
        scaled = self._affine(1 / float(other), 0.0)
        return _made(self.value / float(other), scaled.interval, self.answerable, scaled._sum)

    def __rtruediv__(self, other: float) -> "Quantity":
        return _ratio(self._affine(0.0, float(other)), self) if isinstance(other, numbers.Real) else NotImplemented

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Quantity):
            return (self.value, self.interval) == (other.value, other.interval)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other if isinstance(other, Quantity) else super().__ne__(other)

    def __hash__(self) -> int:
        return hash(self.value)

    def needs(self, episodes: int, level: float) -> Needs | None:
        """What a verdict on this difference would take. None where it has one, or more of the log would bring none."""
        # An interval that stops at its limits is narrower than its error.
        error = self._sum and self._sum.error
        half = max(
            self.value - self.interval[0], self.interval[1] - self.value, error.half_width(level) if error else 0
        )
        if self.verdict is not Verdict.CANNOT_TELL or not self.answerable or not 0 < half < math.inf:
            return None
        gain = half * (1 + NormalDist().inv_cdf(_POWER) / t_quantile(level, math.inf))
        return Needs(
            gain, math.inf if abs(self.value) < 1e-9 * gain else math.ceil(episodes * (gain / self.value) ** 2)
        )

    def _affine(self, scale: float, shift: float) -> "Quantity":
        low, high = (scale * end + shift for end in self.interval[:: -1 if scale < 0 else 1])
        total = self._sum and self._sum.affine(scale, shift)
        return _made(scale * self.value + shift, (low, high), self.answerable, total)


def _made(value: float, interval: tuple[float, float], answerable: bool, total: _Sum | None = None) -> Quantity:
    quantity = Quantity(value, interval)
    vars(quantity).update(answerable=answerable, _sum=total)
    return quantity


def _ratio(top: Quantity, bottom: Quantity) -> Quantity:
    """Fieller's interval: every ``x`` for which that of ``top - x * bottom`` holds 0. Later sums take the tangent."""
    value, answerable = top.value / bottom.value, top.answerable and bottom.answerable
    tangent = (top - value * bottom)._sum
    if tangent is None or bottom._sum is None or not (top.has_interval and bottom.has_interval):
        return _made(value, (math.nan, math.nan), answerable)
    (off, slope), dof = _loadings([tangent, bottom._sum])
    reach = t_quantile(tangent.pairing.level, dof) ** 2
    # A step h from the value is inside while (h * bottom)^2 <= reach * |off - h * slope|^2.
    square, cross, constant = bottom.value**2 - reach * float(slope @ slope), float(off @ slope), float(off @ off)
    if square <= 0:
        return _made(value, _UNLIMITED, answerable)
    center, half = value - reach * cross / square, math.sqrt((reach * cross) ** 2 + square * reach * constant) / square
    linear = tangent.pairing(Estimate(value, tangent.affine(1 / bottom.value, 0.0).error))
    return restated(linear, interval=(center - half, center + half), answerable=answerable)


def _loadings(sums: Sequence[_Sum]) -> tuple[Tensor, float]:
    """A row for each sum, whose products are their covariances, and the fewest degrees of freedom among them."""
    errors = {one: one.uncertainty for total in sums for one in total.terms if one.uncertainty is not None}
    if not errors:
        return torch.zeros(len(sums), 1, dtype=torch.float64, device="cpu"), 1.0
    influence = torch.stack([error.influence.double().cpu() for error in errors.values()])
    allowance = influence.new_tensor([error.allowance for error in errors.values()])
    factors = influence.new_tensor([[total.terms.get(one, 0.0) for one in errors] for total in sums])
    # The triangular factor has the same covariance, in as many dimensions as there are estimates.
    root = torch.linalg.qr(torch.cat([influence, allowance.diag()], 1).T).R.T
    rows = factors @ root
    rounding = rows.norm(dim=1) <= _RESOLUTION * (factors.abs() @ root.norm(dim=1))
    return rows.masked_fill(rounding[:, None], 0), min(error.dof for error in errors.values())


def _errors(rows: Tensor) -> Tensor:
    """Gaussian errors with those loadings. Each draw comes with its opposite, so that their mean is 0."""
    noise = torch.randn(
        rows.shape[1], _DRAWS, dtype=rows.dtype, generator=torch.Generator().manual_seed(0), device="cpu"
    )
    return rows @ torch.cat([noise, -noise], 1)


def chances_and_regrets(quantities: Sequence[Quantity]) -> list[tuple[float, float]]:
    """For each, the chance that it is the greatest, and its expected shortfall from the greatest.

    The true values are taken to be Gaussian around the estimates, with the paired errors that the intervals rest on.
    One that the log cannot speak for takes no part, and gets NaN. Those that are one estimate share their chance.
    """
    usable = [one.answerable and all(map(math.isfinite, one.interval)) for one in quantities]
    sums = {at: one._sum for at, one in enumerate(quantities) if usable[at] and one._sum is not None}
    found = [(math.nan, math.nan)] * len(quantities)
    if sums:
        (rows, dof), level = _loadings(list(sums.values())), next(iter(sums.values())).pairing.level
        values = rows.new_tensor([quantities[at].value for at in sums])
        true = values[:, None] + _errors(rows) * t_quantile(level, dof) / t_quantile(level, math.inf)
        best = true.amax(0)
        leads = (true >= best - _RESOLUTION * best.abs()).double()
        for at, chance, value in zip(sums, (leads / leads.sum(0)).mean(1).tolist(), values.tolist(), strict=True):
            found[at] = chance, max(float(best.mean()) - value, 0.0)
    return found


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
    rows, _ = _loadings(sums)
    if not rows.isfinite().all():
        return bonferroni
    largest = torch.zeros(2 * _DRAWS, dtype=torch.float64, device="cpu")
    for part in torch.nn.functional.normalize(rows, eps=1e-300).split(32):
        largest = largest.maximum(_errors(part).abs().amax(0))
    return min(max(math.erf(float(largest.quantile(level)) / math.sqrt(2)), level), bonferroni)


class Ledger:
    """Writes the quantities of one call as JSON values and reads them back, so that they still pair up.

    Args:
        level: The coverage of their intervals.
        stored: What ``estimates`` gave when they were written.
    """

    def __init__(self, level: float, stored: Iterable[dict[str, Any]] = ()) -> None:
        self.pairing, self._known = Pairing(level), list[Estimate]()
        for one in stored:
            if error := one["error"]:
                error = error | {"influence": torch.from_numpy(np.array(error["influence"], float))}
            self._known.append(Estimate(one["value"], error and Uncertainty(**error), limits=tuple(one["limits"])))

    @property
    def estimates(self) -> list[dict[str, Any]]:
        """What the quantities that were written are made of."""
        return [
            {"value": one.value, "limits": one.limits, "error": one.uncertainty and vars(one.uncertainty)}
            for one in self._known
        ]

    def write(self, quantity: Quantity) -> dict[str, Any]:
        """A quantity's numbers and terms."""
        stored = {"value": quantity.value, "interval": quantity.interval, "answerable": quantity.answerable}
        if (total := quantity._sum) is None:
            return stored
        self._known += [one for one in total.terms if one not in self._known]
        terms = [(self._known.index(one), factor) for one, factor in total.terms.items()]
        return stored | {"terms": terms, "constant": total.constant}

    def read(self, stored: dict[str, Any]) -> Quantity:
        """The quantity that was written. Formats before the third have no terms, and the first no ``answerable``."""
        terms = {self._known[place]: factor for place, factor in stored.get("terms", ())}
        total = _Sum(terms, stored["constant"], self.pairing) if "terms" in stored else None
        low, high = map(float, stored["interval"])
        return _made(float(stored["value"]), (low, high), stored.get("answerable", True), total)
