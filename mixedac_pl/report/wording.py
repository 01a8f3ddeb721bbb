"""The numbers and sentences that the terminal and the page share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from mixedac_pl.estimates import Caution
from mixedac_pl.results.comparison import Comparison
from mixedac_pl.results.quantities import Quantity, Verdict
from mixedac_pl.results.result import Result, Settings

__all__: list[str] = []

_MOST_DIGITS = 6


def counted(count: int, noun: str) -> str:
    """``1 step``, ``2 steps``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(level: float) -> str:
    """``95%``."""
    return f"{100 * level:g}%"


@dataclass(frozen=True)
class Digits:
    """Writes numbers down to one decimal place, ``10 ** place``."""

    place: int

    @staticmethod
    def for_all(quantities: Sequence[Quantity]) -> "Digits":
        """Show the narrowest interval to two digits, and the largest value to between three and six.

        >>> Digits.for_all([Quantity(912.3456, (911.1, 913.6))]).number(912.3456)
        '912.3'
        """
        size = max(_usable([abs(number) for one in quantities for number in (one.value, *one.interval)]), default=1.0)
        top = math.floor(math.log10(size) + 1e-6)
        halves = [(quantity.interval[1] - quantity.interval[0]) / 2 for quantity in quantities]
        halves = [half for half in _usable(halves) if half > size * 10**-_MOST_DIGITS]
        place = math.floor(math.log10(min(halves))) - 1 if halves else top - 3
        place = min(max(place, top + 1 - _MOST_DIGITS), top - 2)
        # A difference that is clearly not 0 must not be rounded to it, however large the values beside it.
        clear = [abs(one.value) for one in quantities if one.interval[0] > 0 or one.interval[1] < 0]
        place = min([place, *(math.floor(math.log10(value)) - 1 for value in _usable(clear))])
        return Digits(min(place, 0) if top < _MOST_DIGITS else place)

    def number(self, value: float, *, signed: bool = False) -> str:
        """Write one number."""
        if math.isnan(value):
            return "n/a"
        value = round(value, -self.place) + 0.0
        sign = "+" if signed and value > 0 else ""
        if -8 <= self.place <= 5 and abs(value) < 1e12:
            return f"{sign}{value:.{max(-self.place, 0)}f}"
        return f"{sign}{value:.{_MOST_DIGITS}g}"

    def interval(self, quantity: Quantity, *, signed: bool = False) -> str:
        """Write ``low to high``."""
        if not quantity.has_interval:
            return "none"
        return " to ".join(self.number(end, signed=signed) for end in quantity.interval)

    def cells(self, quantity: Quantity, *, signed: bool = False) -> tuple[str, str]:
        """Write a value and its interval."""
        return self.number(quantity.value, signed=signed), self.interval(quantity, signed=signed)


def _usable(sizes: Sequence[float]) -> list[float]:
    return [size for size in sizes if 0 < size < math.inf]


def _digits(result: Result) -> Digits:
    return Digits.for_all([Quantity(result.value, result.interval), result.logger, result.difference])


def headline(result: Result) -> str:
    """The verdict in a few words."""
    return {
        Verdict.BETTER: "The target is better than the logger",
        Verdict.WORSE: "The target is worse than the logger",
        Verdict.CANNOT_TELL: "Cannot tell whether the target is better than the logger",
        Verdict.NO_DIFFERENCE: "No difference between the target and the logger",
    }[result.verdict]


def margin(result: Result) -> str:
    """By how much the target and the logger differ."""
    difference, digits = result.difference, _digits(result)
    if result.context.contrast.obstacle:
        return f"This method gives no value for the logger on this log: {result.context.contrast.obstacle}"
    if result.verdict is Verdict.NO_DIFFERENCE:
        return "On this log, the two policies have the same value."
    size = f"The target's estimate is {digits.number(abs(difference.value))}"
    size += " lower" if difference.value < 0 else " higher"
    if not difference.has_interval:
        return f"{size}, but this method gives no interval, so that may be noise."
    reach = f"from {digits.interval(difference, signed=True)}"
    if result.verdict is Verdict.CANNOT_TELL:
        return f"{size}, but the log allows a difference {reach}."
    # A share of a value that may be 0 or negative would mislead.
    if result.logger.interval[0] > 0 and (share := abs(difference.value) / result.logger.value) >= 0.0005:
        size += f" ({share:.1%})"
    return f"{size}. The log allows a difference {reach}."


def trust(warnings: Sequence[Caution]) -> str:
    """Whether to rely on a verdict."""
    if not warnings:
        return "No warning was raised."
    kinds = dict.fromkeys(caution.code.replace("_", " ") for caution in warnings)
    return f"Treat this with caution: {counted(len(warnings), 'warning')} ({'; '.join(kinds)})."


def parties(result: Result) -> str:
    """Who the target and the logger are."""
    return f"Target: {result.settings.target}. Logger: the policy that made the log."


def given(settings: Settings, *, target: bool = True) -> dict[str, Any]:
    """The settings worth showing, by name."""
    shown = {"log": settings.log_name, "query": settings.query and PurePath(settings.query).name}
    shown |= {"target": settings.target if target else None, "method": settings.method}
    numbers = {"gamma": str(settings.gamma), "seed": settings.seed, "version": f"mixedac-pl {settings.version}"}
    return {name: value for name, value in (shown | numbers).items() if value is not None}


def plain(value: Any) -> str:
    """Write a JSON value for a reader.

    >>> plain({"ridge": [0.00012345, 1.0], "weighted": True})
    'ridge: 0.0001234, 1; weighted: yes'
    """
    if isinstance(value, dict):
        return "; ".join(f"{name}: {plain(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(plain, value))
    if value is None or isinstance(value, bool):
        return {None: "none", True: "yes", False: "no"}[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def meaning(result: Result) -> str:
    """What the numbers are."""
    settings = result.settings
    states = counted(len(result.values), "logged start" if settings.query is None else "query state")
    returns = f"expected returns at gamma {settings.gamma:.10g}"
    return f"Values are {returns}, averaged over {states} (method: {settings.method})."


def value_table(result: Result) -> list[tuple[str, ...]]:
    """The header and the rows of target, logger and difference."""
    digits = _digits(result)
    rows: list[tuple[str, ...]] = [
        ("", "value", f"{percent(result.settings.level)} interval"),
        ("target", *digits.cells(Quantity(result.value, result.interval))),
        ("logger", *digits.cells(result.logger)),
        ("difference", *digits.cells(result.difference, signed=True)),
    ]
    return rows[:2] if result.context.contrast.obstacle else rows


def leaders(comparison: Comparison) -> str:
    """The outcome of a comparison in a few words."""
    best = list(map(_quoted, comparison.contenders))
    if len(best) == 1:
        return f"{best[0]} is the best of the {len(comparison.ranking)} policies"
    if all(pair.verdict is Verdict.NO_DIFFERENCE for pair in comparison.pairs):
        return "No difference between the policies"
    if len(best) == len(comparison.ranking):
        return "Cannot tell which policy is best"
    return f"The best policy is {', '.join(best[:-1])} or {best[-1]}"


def lead(comparison: Comparison) -> str:
    """How far the first policy is ahead of the second."""
    pair = comparison.pairs[0]
    first, second = _quoted(pair.first), _quoted(pair.second)
    if pair.verdict is Verdict.NO_DIFFERENCE:
        return f"{first} and {second} have the same value."
    digits = _ranking_digits(comparison)
    ahead = f"{first} leads {second} by {digits.number(pair.difference.value)}"
    if not pair.difference.has_interval:
        return f"{ahead}, but this method gives no interval, so that may be noise."
    return f"{ahead}. The log allows a difference from {digits.interval(pair.difference, signed=True)}."


def ranking_table(comparison: Comparison) -> list[tuple[str, ...]]:
    """The header and a row for each policy, best first."""
    digits = _ranking_digits(comparison)
    rows: list[tuple[str, ...]] = [("policy", "value", f"{percent(comparison.level)} interval", "rank", "tier")]
    for place in comparison.ranking:
        ranks = "-".join(dict.fromkeys(map(str, place.ranks)))
        rows.append((place.name, *digits.cells(place.estimate), ranks, str(place.tier)))
    return rows


def pair_table(comparison: Comparison) -> list[tuple[str, ...]]:
    """The header and a row for each pair of policies."""
    digits = _ranking_digits(comparison)
    header: tuple[str, ...] = ("pair", "difference", "joint interval", "verdict")
    return [header] + [
        (f"{pair.first} vs {pair.second}", *digits.cells(pair.difference, signed=True), pair.verdict.value)
        for pair in comparison.pairs
    ]


def ranking_key(comparison: Comparison) -> str:
    """How to read the ranks and tiers."""
    return (
        "Rank gives the places that a policy could hold. Every policy of a tier beats all those of the tiers below. "
        f"Both rest on paired differences, whose intervals hold jointly at {percent(comparison.level)} "
        f"over {counted(len(comparison.pairs), 'comparison')}."
    )


def _quoted(name: str) -> str:
    return f'"{name}"'


def _ranking_digits(comparison: Comparison) -> Digits:
    return Digits.for_all([place.estimate for place in comparison.ranking] + [comparison.pairs[0].difference])
