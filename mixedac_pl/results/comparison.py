"""The answer of ``compare``: a ranking that says where the log cannot separate policies."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

from mixedac_pl.estimates import Caution
from mixedac_pl.report.records import comparison_record, strict
from mixedac_pl.report.text import comparison_text, warnings_text
from mixedac_pl.results.power import Needs, needs_of
from mixedac_pl.results.quantities import Quantity, Verdict, jointly
from mixedac_pl.results.result import Result

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Comparison"]


@dataclass(frozen=True)
class Place:
    """A policy in a ranking.

    Attributes:
        name: The policy.
        estimate: Its value and interval.
        ranks: The best and the worst rank that the paired differences allow it, counted from 1.
        tier: Counted from 1. Every policy of a tier is better than all those of later tiers.
    """

    name: str
    estimate: Quantity
    ranks: tuple[int, int]
    tier: int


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
class Comparison:
    """Several policies, judged from one log.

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
    results: dict[str, Result]
    level: float
    worst_share: float | None = None
    others: tuple["Comparison", ...] = ()

    @property
    def any_result(self) -> Result:
        """One policy's result, for what all of them share."""
        return next(iter(self.results.values()))

    @property
    def outcomes(self) -> dict[str, "Comparison"]:
        """The comparison for each reward column, by name. The first is this one."""
        return {one.any_result.settings.outcome: one for one in (self, *self.others)}

    @property
    def needs(self) -> Needs | None:
        """What it would take to tell the first two policies apart, where the log cannot."""
        return needs_of(self.pairs[0].difference, self.any_result.episodes, self.level)

    @property
    def best(self) -> str:
        """The policy with the highest estimate. ``contenders`` tells whether that is more than luck."""
        return self.ranking[0].name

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
        raised: dict[Caution, list[str]] = {}
        for name, result in self.results.items():
            for caution in result.warnings:
                raised.setdefault(caution, []).append(name)
        return [
            caution
            if len(names) == len(self.results)
            else replace(caution, message=f"{', '.join(names)}: {caution.message}")
            for caution, names in raised.items()
        ]

    def difference(self, first: str, second: str) -> Quantity:
        """``first``'s value less ``second``'s, with its joint interval."""
        for pair in self.pairs:
            if (pair.first, pair.second) == (first, second):
                return pair.difference
            if (pair.first, pair.second) == (second, first):
                return -pair.difference
        raise KeyError(f"No pair {first!r}, {second!r} among {[place.name for place in self.ranking]}.")

    def to_frame(self) -> "pd.DataFrame":
        """The ranking as a table."""
        import pandas as pd

        rows = [(p.name, p.estimate.value, *p.estimate.interval, *p.ranks, p.tier) for p in self.ranking]
        return pd.DataFrame(rows, columns=["policy", "value", "low", "high", "best_rank", "worst_rank", "tier"])

    def record(self) -> dict[str, Any]:
        """``to_dict``, with its long columns still arrays."""
        return comparison_record(self)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. NaN and infinity become None."""
        return strict(self.record())

    def to_html(self) -> str:
        """The report, as the text of one page."""
        from mixedac_pl.report.page import comparison_page

        return comparison_page(self)

    def summary(self) -> str:
        """The outcome, the ranking and the warnings, as text."""
        return f"{comparison_text(self)}\n\n{warnings_text(self.warnings)}".rstrip()

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what ``--out`` does: the report, the numbers, the models and the settings."""
        from mixedac_pl.report.folder import run_folder, write_comparison

        with run_folder(folder, overwrite=overwrite) as scratch:
            write_comparison(self, scratch)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"Comparison({', '.join(f'{place.name!r}: {place.estimate.value:.6g}' for place in self.ranking)})"

    def _repr_html_(self) -> str:
        from mixedac_pl.report.page import comparison_card

        return comparison_card(self)


def rank(quantities: Mapping[str, Quantity]) -> tuple[tuple[Place, ...], tuple[Pair, ...]]:
    """Order quantities from one log, and compare every pair of them."""
    names, given = sorted(quantities, key=lambda name: -quantities[name].value), list(combinations(quantities, 2))
    gaps = dict(zip(given, jointly(quantities[a] - quantities[b] for a, b in given), strict=True))
    pairs = tuple(Pair(a, b, gaps[a, b] if (a, b) in gaps else -gaps[b, a]) for a, b in combinations(names, 2))
    wins = {(pair.first, pair.second) for pair in pairs if pair.verdict is Verdict.BETTER}
    places, tier = [], 0
    for number, name in enumerate(names):
        tier += all((above, below) in wins for above in names[:number] for below in names[number:])
        beaten_by, beats = (sum(pair[side] == name for pair in wins) for side in (1, 0))
        places.append(Place(name, quantities[name], (1 + beaten_by, len(names) - beats), tier))
    return tuple(places), pairs
