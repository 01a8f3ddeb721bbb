"""The numbers and sentences that the terminal and the page share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from mixedac_pl.errors import Caution
from mixedac_pl.findings.policy import Findings, Settings
from mixedac_pl.findings.proposal import Proposed
from mixedac_pl.findings.quantities import Needs, Quantity
from mixedac_pl.findings.standings import Standings
from mixedac_pl.text import counted

# A table of text, whose first row is its header.
Rows = list[tuple[str, ...]]

_MOST_DIGITS = 6
_OUT_OF_REACH = 1000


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

        >>> from mixedac_pl.evaluation import Quantity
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


def digits_of(result: Findings) -> Digits:
    """The digits that suit a result's three values."""
    return Digits.for_all([result.target, result.baseline, result.difference])


def headline(result: Findings, *, named: bool = False) -> str:
    """The verdict in a few words. It says what the policies are if asked to, and wherever there is a baseline."""
    settings, target, rival = result.settings, "the target", "the logger"
    if named or settings.baseline is not None:
        target, rival = _called(settings.target, target), _called(settings.baseline, f"the {settings.rival}")
    words = {
        "better": f"{target} is better than {rival}",
        "worse": f"{target} is worse than {rival}",
        "cannot tell": f"Cannot tell whether {target} is better than {rival}",
        "no difference": f"No difference between {target} and {rival}",
    }[result.verdict]
    return words[0].upper() + words[1:] + _on_outcome(result)


def advice(found: Proposed) -> str:
    """Whether to take up a proposal, in a few words."""
    settings = found.settings
    own, rival = f"the proposed {'rule' if found.rule else 'policy'}", "the present policy"
    rival = rival if settings.baseline is None else quoted(settings.baseline)
    if found.verdict == "better":
        return f"{own.capitalize()} is better than {rival}{_on_outcome(found)}"
    finding = f"{own} is worse" if found.verdict == "worse" else f"the log does not show that {own} is better"
    return f"Keep {rival}: {finding}{_on_outcome(found)}"


def _called(policy: str | None, otherwise: str) -> str:
    if policy is None or policy in ("<lambda>", "the log's target columns"):
        return otherwise
    return policy if policy.startswith("the ") else quoted(policy)


def gap(result: Findings) -> str:
    """By how much the target and its rival differ."""
    difference, digits = result.difference, digits_of(result)
    if result.context.contrast.obstacle:
        return f"This method gives no value for the logger on this log: {result.context.contrast.obstacle}"
    if result.verdict == "no difference":
        return "On this log, the two policies have the same value."
    size = f"The target's estimate is {digits.number(abs(difference.value))}"
    size += " lower" if difference.value < 0 else " higher"
    if not difference.answerable and not all(check.holds for check in result.checks):
        return f"{size}, but the log contradicts the fit, so the verdict is withheld."
    if not difference.answerable:
        whose = "target" if not result.answerable else result.settings.rival
        return f"{size}, but the log says too little about what the {whose} would do for any verdict."
    if not difference.has_interval:
        return f"{size}, but this method gives no interval, so that may be noise."
    reach = f"from {digits.interval(difference, signed=True)}"
    if result.verdict == "cannot tell":
        return f"{size}, but the log allows a difference {reach}."
    # A share of a value that may be 0 or negative would mislead.
    if result.baseline.interval[0] > 0 and (share := abs(difference.value) / result.baseline.value) >= 0.0005:
        size += f" ({share:.1%})"
    return f"{size}. The log allows a difference {reach}."


def what_it_would_take(needs: Needs | None, episodes: int) -> str:
    """The gain that the log could detect, and the log that would detect the gain. Empty where that is no question."""
    if needs is None:
        return ""
    gain = f"{float(f'{needs.detectable_gain:.2g}'):,g}"
    start = f"What it would take: the smallest gain that this log could detect is about {gain}."
    if needs.episodes > _OUT_OF_REACH * episodes:
        return f"{start} The estimated one would take over {_OUT_OF_REACH:,} times as many episodes."
    rough = int(float(f"{needs.episodes:.2g}"))
    return f"{start} The estimated one would take about {counted(rough, 'episode')}, where the log has {episodes:,}."


def trust(warnings: Sequence[Caution], failures: Sequence[str]) -> str:
    """Whether to rely on a verdict."""
    if not warnings:
        return f"{counted(len(failures), 'check')} against the log failed." if failures else "No warning was raised."
    kinds = dict.fromkeys(caution.code.replace("_", " ") for caution in warnings)
    return f"Treat this with caution: {counted(len(warnings), 'warning')} ({'; '.join(kinds)})."


def given(settings: Settings, *, target: bool = True) -> dict[str, Any]:
    """The settings worth showing, by name."""
    shown = {"log": settings.log_name, "query": settings.query and PurePath(settings.query).name}
    shown |= {"target": settings.target if target else None, "baseline": settings.baseline, "method": settings.method}
    numbers = {"gamma": None if settings.per_step else str(settings.gamma), **settings.asked, "by": settings.by}
    numbers["weight"] = settings.weight
    numbers |= {"seed": settings.seed, "version": f"mixedac-pl {settings.version}"}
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


def meaning(result: Findings) -> str:
    """Which question was answered."""
    settings = result.settings
    weighted = f", weighted by {settings.weight}" if settings.weight else ""
    if settings.per_step:
        return f"Values are the mean reward of a decision in the long run{weighted} (method: {settings.method})."
    discount = f"at gamma {settings.gamma:.10g}"
    if settings.is_immediate:
        asked = "expected rewards of a single decision"
    elif settings.horizon is not None:
        summed = "undiscounted" if settings.gamma == 1 else f"discounted {discount}"
        asked = f"expected totals of the next {settings.horizon:,} rewards, {summed}"
    else:
        asked = f"expected returns {discount}"
    return f"Values are {asked}, averaged over {_states(result)}{weighted} (method: {settings.method})."


def _states(result: Findings) -> str:
    settings = result.settings
    if settings.query is not None:
        # A saved rule keeps none of them.
        return counted(len(result.values), "query state") if len(result.values) else "the query's states"
    count = result.steps if settings.over == "decisions" else result.episodes
    is_every_row = settings.over == "decisions" or (settings.gamma == 0 and count == result.steps)
    return counted(count, "logged decision" if is_every_row else "logged start")


def value_table(result: Findings) -> Rows:
    """The header and the rows of the target, its rival and their difference."""
    digits = digits_of(result)
    rows: Rows = [
        ("", "value", f"{percent(result.settings.level)} interval"),
        ("target", *digits.cells(result.target)),
        (result.settings.rival, *digits.cells(result.baseline)),
        ("difference", *digits.cells(result.difference, signed=True)),
    ]
    if result.settings.baseline is not None and not math.isnan(result.logger):
        rows.append(("logger", *digits.cells(result.logger)))
    return rows[:2] if result.context.contrast.obstacle else rows


def leaders(comparison: Standings) -> str:
    """The outcome of a comparison in a few words."""
    risk = "" if comparison.worst_share is None else f", by the worst {percent(comparison.worst_share)} of returns"
    return _leaders(comparison) + _on_outcome(comparison.any_result) + risk


def _leaders(comparison: Standings) -> str:
    pick, rivals = quoted(comparison.pick), [quoted(one) for one in comparison.contenders if one != comparison.pick]
    if not rivals:
        return f"{pick} is the best of the {len(comparison.ranking)} policies"
    if all(pair.verdict == "no difference" for pair in comparison.pairs):
        return "No difference between the policies"
    if all(math.isnan(place.regret) for place in comparison.ranking):
        return f"Cannot tell which policy is best, though {pick} has the highest estimate"
    others = " or ".join(rivals) if len(rivals) < 3 else f"{len(rivals)} others"
    return f"{pick} is the best bet, though the log does not rule out {others}"


def prospects(comparison: Standings) -> str:
    """How safe the pick is. Empty where it is shown to be the best."""
    pick = next(place for place in comparison.ranking if place.name == comparison.pick)
    if len(comparison.contenders) == 1 or math.isnan(pick.regret):
        return ""
    unjudged = [quoted(place.name) for place in comparison.ranking if math.isnan(place.regret)]
    aside = f" That leaves out {', '.join(unjudged)}, for which the log cannot speak." if unjudged else ""
    chance, loss = _chance(pick.chance_best), _ranking_digits(comparison).number(pick.regret)
    return f"The chance that {quoted(pick.name)} is best is {chance}, and its expected regret is {loss}.{aside}"


def _chance(chance: float) -> str:
    return "n/a" if math.isnan(chance) else ">99%" if chance > 0.99 else "<1%" if chance < 0.01 else f"{chance:.0%}"


def lead(comparison: Standings) -> str:
    """How far the first policy is ahead of the second."""
    pair = comparison.pairs[0]
    first, second = quoted(pair.first), quoted(pair.second)
    if pair.verdict == "no difference":
        return f"{first} and {second} have the same value."
    digits = _ranking_digits(comparison)
    ahead = f"{first} leads {second} by {digits.number(pair.difference.value)}"
    if not pair.difference.answerable:
        return f"{ahead}, but the log says too little about what one of them would do for any verdict."
    if not pair.difference.has_interval:
        return f"{ahead}, but this method gives no interval, so that may be noise."
    return f"{ahead}. The log allows a difference from {digits.interval(pair.difference, signed=True)}."


def ranking_table(comparison: Standings) -> Rows:
    """The header and a row for each policy, best first."""
    digits = _ranking_digits(comparison)
    interval = f"{percent(comparison.level)} interval"
    rows: Rows = [("policy", measure(comparison), interval, "rank", "tier", "best", "regret")]
    for place in comparison.ranking:
        ranks = "-".join(dict.fromkeys(map(str, place.ranks)))
        odds = _chance(place.chance_best), digits.number(place.regret)
        rows.append((place.name, *digits.cells(place.estimate), ranks, str(place.tier), *odds))
    return rows


def pair_table(comparison: Standings) -> Rows:
    """The header and a row for each pair of policies."""
    digits = _ranking_digits(comparison)
    header: tuple[str, ...] = ("pair", "difference", "joint interval", "verdict")
    return [header] + [
        (f"{pair.first} vs {pair.second}", *digits.cells(pair.difference, signed=True), pair.verdict.value)
        for pair in comparison.pairs
    ]


def measure(comparison: Standings) -> str:
    """What the policies are ranked by."""
    return "value" if comparison.worst_share is None else f"CVaR {percent(comparison.worst_share)}"


def _on_outcome(result: Findings) -> str:
    return f" on {result.settings.outcome}" if result.others else ""


def quoted(name: str) -> str:
    return f'"{name}"'


def _ranking_digits(comparison: Standings) -> Digits:
    return Digits.for_all([place.estimate for place in comparison.ranking] + [comparison.pairs[0].difference])
