"""A ranking that says where the log cannot separate policies."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import pandas as pd

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.quantities import Needs, Quantity, Verdict, chances_and_regrets, jointly

LOGGER, BASELINE = "logger", "baseline"


@dataclass(frozen=True)
class Place:
    """A policy in a ranking.

    Attributes:
        name: The policy.
        estimate: Its value and interval.
        ranks: The best and the worst rank that the paired differences allow it, counted from 1.
        tier: Counted from 1. Every policy of a tier is better than all those of later tiers.
        chance_best: The chance that it is the best. NaN where the log cannot speak for it, or gives no interval.
        regret: Its expected loss against the best. NaN likewise.
    """

    name: str
    estimate: Quantity
    ranks: tuple[int, int]
    tier: int
    chance_best: float = math.nan
    regret: float = math.nan


@dataclass(frozen=True)
class Pair:
    """``first``'s value less ``second``'s, with an interval that holds jointly with those of all other pairs."""

    first: str
    second: str
    difference: Quantity

    @property
    def verdict(self) -> Verdict:
        """How ``first`` compares with ``second``."""
        return self.difference.verdict


@dataclass(frozen=True, eq=False, repr=False)
class Standings:
    """The numbers of a ``Comparison``.

    Attributes:
        ranking: The policies and the logger, from the highest estimate down.
        pairs: Every pair of them, the higher estimate first.
        results: Each policy's own result, by name and in the order given.
        level: The coverage of the intervals.
        worst_share: Where the ranking is by CVaR, the share of returns whose mean it takes.
        others: The comparisons for the reward columns after the first.
    """

    ranking: tuple[Place, ...]
    pairs: tuple[Pair, ...]
    results: Mapping[str, Findings]
    level: float
    worst_share: float | None = None
    others: tuple[Self, ...] = ()

    @classmethod
    def of(cls, results: Mapping[str, Findings], worst_share: float | None = None) -> Self:
        """Rank the results of one call, the logger, and a baseline that is none of those."""
        first = next(iter(results.values()))
        measured = {name: one.target for name, one in results.items()}
        if not math.isnan(first.logger):
            measured[LOGGER] = first.logger
        if first.settings.baseline is not None and all(one.difference.value for one in results.values()):
            measured[BASELINE] = first.baseline
        if len(measured) == 1:
            obstacle = first.context.contrast.obstacle
            raise InputError(f"There is nothing to compare with, as the logger has no value: {obstacle}")
        if worst_share and (own := first.distribution):
            returns = {LOGGER: own.logger, BASELINE: own.baseline} | {n: one.distribution for n, one in results.items()}
            # Policies that share a fit share a quantity, and so differ by exactly 0.
            worst = {one.curve: one.cvar(worst_share) for one in returns.values() if one}
            measured = {name: worst[one.curve] for name in measured if (one := returns[name])}
        return cls(*rank(measured), results, first.settings.level, worst_share)

    @property
    def any_result(self) -> Findings:
        """One policy's result, for what all of them share."""
        return next(iter(self.results.values()))

    @property
    def outcomes(self) -> dict[str, Self]:
        """The comparison for each reward column, by name. The first is this one."""
        return {one.any_result.settings.outcome: one for one in (self, *self.others)}

    @property
    def needs(self) -> Needs | None:
        """What it would take to tell the first two policies apart, where the log cannot."""
        return self.pairs[0].difference.needs(self.any_result.episodes, self.level)

    @property
    def best(self) -> str:
        """The policy with the highest estimate. ``contenders`` tells whether that is more than luck."""
        return self.ranking[0].name

    @property
    def pick(self) -> str:
        """The one to run if you must choose: that with the least regret, among those that the log can speak for."""
        # Regret falls as the estimate rises, so it is the first of those that have one.
        return min(self.ranking, key=lambda place: (not place.estimate.answerable, math.isnan(place.regret))).name

    @property
    def contenders(self) -> list[str]:
        """The policies that no other is shown to beat."""
        return [place.name for place in self.ranking if place.ranks[0] == 1]

    @property
    def targets(self) -> dict[str, str]:
        """A line on each policy, by name."""
        return {name: result.settings.target for name, result in self.results.items()}

    @property
    def warnings(self) -> list[Caution]:
        """The warnings of all results. Each names its policies, unless it is about all of them."""
        return merged_warnings({name: result.warnings for name, result in self.results.items()})

    def difference(self, first: str, second: str) -> Quantity:
        """``first``'s value less ``second``'s, with its joint interval."""
        for pair in self.pairs:
            if {pair.first, pair.second} == {first, second}:
                return pair.difference if pair.first == first else -pair.difference
        raise KeyError(f"No pair {first!r}, {second!r} among {[place.name for place in self.ranking]}.")

    def to_frame(self) -> pd.DataFrame:
        """The ranking as a table."""
        rows = [
            (one.name, one.estimate.value, *one.estimate.interval, *one.ranks, one.tier, one.chance_best, one.regret)
            for one in self.ranking
        ]
        columns = ["policy", "value", "low", "high", "best_rank", "worst_rank", "tier", "chance_best", "regret"]
        return pd.DataFrame(rows, columns=columns)


def merged_warnings(warnings: Mapping[str, Iterable[Caution]]) -> list[Caution]:
    """Each warning once, after the names that raised it unless all of them did."""
    raised: dict[Caution, list[str]] = {}
    for name, own in warnings.items():
        for caution in own:
            raised.setdefault(caution, []).append(name)
    return [
        caution if len(names) == len(warnings) else replace(caution, message=f"{', '.join(names)}: {caution.message}")
        for caution, names in raised.items()
    ]


def rank(quantities: Mapping[str, Quantity]) -> tuple[tuple[Place, ...], tuple[Pair, ...]]:
    """Order quantities from one log, and compare every pair of them."""
    names, given = sorted(quantities, key=lambda name: -quantities[name].value), list(combinations(quantities, 2))
    gaps = dict(zip(given, jointly(quantities[a] - quantities[b] for a, b in given), strict=True))
    pairs = tuple(Pair(a, b, gaps[a, b] if (a, b) in gaps else -gaps[b, a]) for a, b in combinations(names, 2))
    wins = {(pair.first, pair.second) for pair in pairs if pair.verdict is Verdict.BETTER}
    places, tier, prospects = [], 0, chances_and_regrets([quantities[name] for name in names])
    for number, name in enumerate(names):
        tier += all((above, below) in wins for above in names[:number] for below in names[number:])
        beaten_by, beats = (sum(pair[side] == name for pair in wins) for side in (1, 0))
        places.append(Place(name, quantities[name], (1 + beaten_by, len(names) - beats), tier, *prospects[number]))
    return tuple(places), pairs
