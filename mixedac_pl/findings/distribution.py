"""The spread of the return: quantiles, the mean of the worst share, and the chance of falling short."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimand import is_number
from mixedac_pl.estimates import Estimate, ReturnCurve, Uncertainty, t_quantile
from mixedac_pl.findings.quantities import Pairing, Quantity, restated
from mixedac_pl.functional.intervals import standard_error

# A grid moves the mean by a small share of the returns' spread, which is no sign of a poor fit.
_GRID_SLACK = 0.02
# Five in the worst tenth.
_FEWEST_RETURNS = 50


@dataclass(frozen=True, eq=False, repr=False)
class Returns:
    """The distribution of one policy's return. Every answer is a ``Quantity``.

    Attributes:
        curve: Its distribution function.
        ruler: Gives its answers their intervals.
        count: How many of the policy's own returns the log is worth.
        answerable: Whether the log can speak for the policy.
    """

    curve: ReturnCurve
    ruler: Pairing
    count: int
    answerable: bool = True

    def quantile(self, q: float) -> Quantity:
        """The return that a share ``q`` stays at or below. Its interval is where the curve's band holds ``q``."""
        _check_share(q, "quantile")
        lower, upper = self.band
        value, low, high = (self._reaching(chance, q) for chance in (self.chance, upper, lower))
        # The band gives the curve's slope, which turns an error of the chance into one of the return. The longer side
        # counts, as a return that takes few values can jump to one side only.
        error = max(value - low, high - value) / t_quantile(self.ruler.level, self.curve.dof)
        at_value = self._error(self._point(value))
        size = float(standard_error(at_value.influence, at_value.allowance))
        scaled = self._error(-self._point(value) * (error / size if size else 0.0), extra=0.0 if size else error)
        return restated(self._quantity(value, scaled), interval=(low, high))

    def cvar(self, q: float) -> Quantity:
        """The mean of the worst share ``q`` of returns."""
        _check_share(q, "cvar")

        # CVaR is the greatest x - (the area under the curve up to x) / q, and the quantile attains it.
        def at(x: float) -> Quantity:
            area = self._area(x)
            return self._quantity(x - float(area @ self.chance) / q, self._error(-area / q))

        cut = self.quantile(q)
        best, *others = map(at, (cut.value, *cut.interval))
        # The true quantile may lie elsewhere, and then this one's sum is too low. It is never too high.
        return restated(best, interval=(best.interval[0], max(one.interval[1] for one in (best, *others))))

    def below(self, x: float) -> Quantity:
        """The chance of a return of at most ``x``."""
        if not is_number(x) or math.isnan(x):
            raise InputError(f"below was given {x!r}. Give a return, as a number.")
        point = self._point(float(x))
        value, error = float(point @ self.chance) * bool(float(x) >= self.grid[0]), self._error(point)
        level, half = self.ruler.level, error.half_width(self.ruler.level)
        # What never happened in so many returns may still have this chance.
        unseen = 1 - ((1 - level) / 2) ** (1 / self.count)
        # What seldom did may have about that much more. Curves without a count keep the intervals they were saved with.
        more = unseen * math.isfinite(self.curve.count)
        low, high = value - math.hypot(half, more * value), value + math.hypot(half, more * (1 - value))
        error = replace(error, allowance=math.hypot(error.allowance, more / t_quantile(level, error.dof)))
        interval = min(max(low, 0.0), 1 - unseen), max(min(high, 1.0), unseen)
        return restated(self._quantity(value, error), interval=interval)

    @property
    def mean(self) -> Quantity:
        """The mean of this distribution, which should agree with the policy's value."""
        return self.cvar(1.0)

    @cached_property
    def grid(self) -> np.ndarray:
        """``[B]`` returns, rising."""
        return self.curve.grid.numpy()

    @cached_property
    def chance(self) -> np.ndarray:
        """``[B]``, the chance of a return up to each."""
        return np.maximum.accumulate(self.curve.chance.numpy().clip(0, 1))

    @cached_property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the interval of each ``chance``, widened where they would not rise."""
        curve = self.curve
        reach = t_quantile(self.ruler.level, curve.dof) * standard_error(curve.influence, curve.allowance).numpy()
        lower, upper = np.minimum.accumulate((self.chance - reach)[::-1])[::-1], self.chance + reach
        return lower.clip(0, 1), np.maximum.accumulate(upper).clip(0, 1)

    def __repr__(self) -> str:
        quantiles = ", ".join(f"{q:.0%}: {self.quantile(q):.6g}" for q in (0.1, 0.5, 0.9))
        return f"{type(self).__name__}({quantiles})"

    def _reaching(self, chance: np.ndarray, q: float) -> float:
        """The least return at which a rising broken line reaches ``q``."""
        after = int(np.searchsorted(chance, q))
        if after in (0, len(chance)):
            return float(self.grid[min(after, len(chance) - 1)])
        return float(np.interp(q, chance[after - 1 : after + 1], self.grid[after - 1 : after + 1]))

    def _point(self, x: float) -> np.ndarray:
        """The ``[B]`` weights that read a broken line at ``x``."""
        places = np.arange(len(self.grid))
        return (1 - np.abs(places - np.interp(x, self.grid, places))).clip(0)

    def _area(self, x: float) -> np.ndarray:
        """The ``[B]`` weights that integrate a broken line up to ``x``."""
        width = np.diff(self.grid)
        covered = (x - self.grid[:-1]).clip(0, width)
        right = np.divide(covered**2, 2 * width, out=np.zeros_like(width), where=width > 0)
        return np.r_[covered - right, 0] + np.r_[0, right]

    def _error(self, weights: np.ndarray, extra: float = 0.0) -> Uncertainty:
        # Neighboring points err together, so their allowances add up.
        curve, along = self.curve, torch.from_numpy(weights)
        return Uncertainty(curve.influence @ along, curve.dof, float(curve.allowance @ along.abs()) + extra)

    def _quantity(self, value: float, error: Uncertainty) -> Quantity:
        return self.ruler(Estimate(value, error, answerable=self.answerable))


@dataclass(frozen=True, eq=False)
class ReturnGap:
    """The target's numbers less the logger's or the baseline's, with paired intervals."""

    target: Returns
    rival: Returns

    def quantile(self, q: float) -> Quantity:
        """The difference of the quantiles."""
        return self._of("quantile", q)

    def cvar(self, q: float) -> Quantity:
        """The difference of the means of the worst share."""
        return self._of("cvar", q)

    def below(self, x: float) -> Quantity:
        """The difference of the chances of a return of at most ``x``."""
        return self._of("below", x)

    def _of(self, measure: str, argument: float) -> Quantity:
        own = getattr(self.target, measure)(argument)
        if self.target.curve is self.rival.curve:
            return own - own
        other = getattr(self.rival, measure)(argument)
        gap = own - other
        if gap.interval[0] < gap.interval[1]:
            return gap
        # Both curves are flat here, so only the policies' own intervals tell what the log may have missed.
        (low, high), (other_low, other_high) = own.interval, other.interval
        return restated(gap, interval=(low - other_high, high - other_low))


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Returns):
    """The distribution of the target's return. ``logger`` and ``difference`` answer the same three questions.

    Attributes:
        logger: The logger's. None where the method cannot value the logger.
        baseline: The baseline's, if there is one.
    """

    logger: Returns | None = field(default=None, kw_only=True)
    baseline: Returns | None = field(default=None, kw_only=True)

    @property
    def difference(self) -> ReturnGap | None:
        """The target's numbers less the baseline's, or without one, the logger's."""
        rival = self.baseline or self.logger
        return ReturnGap(self, rival) if rival else None


def distribution_of(
    target: Estimate, logger: Estimate | None, baseline: Estimate | None, pairing: Pairing, count: int
) -> Distribution | None:
    """The distributions in some estimates, where they have them."""
    own, logged, other = (returns_of(one, pairing, count) if one else None for one in (target, logger, baseline))
    return Distribution(own.curve, pairing, own.count, own.answerable, logger=logged, baseline=other) if own else None


def returns_of(estimate: Estimate, pairing: Pairing, count: int) -> Returns | None:
    """The distribution in an estimate, from a log of ``count`` returns."""
    curve = estimate.distribution
    return Returns(curve, pairing, max(round(min(count, curve.count)), 1), estimate.answerable) if curve else None


def cautions_of(returns: Returns, value: Quantity) -> Iterator[Caution]:
    """Warn if the distribution's mean lies outside the value's interval, or the log is too small for worst cases."""
    mean, (low, high) = returns.mean.value, value.interval if value.has_interval else (value.value, value.value)
    slack = _GRID_SLACK * (returns.quantile(0.99).value - returns.quantile(0.01).value) + 1e-6 * abs(mean)
    if not low - slack <= mean <= high + slack:
        message = f"The distribution of returns has the mean {mean:.4g}, which disagrees with the value {value:.4g}."
        remedy = "Rely on the value, and take the quantiles as rough. A shorter horizon or more episodes firm them up."
        yield Caution("distribution_mean", message, remedy)
    if returns.count < _FEWEST_RETURNS:
        message = f"The log is worth {returns.count} of the target's episodes. The worst may lie below their intervals."
        yield Caution("thin_tail", message, "Rely on the middle of the distribution, or log more episodes.")


def _check_share(q: Any, name: str) -> None:
    if not is_number(q) or not 0 < float(q) <= 1:
        raise InputError(f"{name} was given {q!r}. Give a share above 0 and up to 1, such as 0.1 for the worst tenth.")
