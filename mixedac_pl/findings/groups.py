"""The value and the gain in each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from mixedac_pl.findings.quantities import Quantity, Verdict, jointly, restated

__all__: list[str] = []

_MOST_SEGMENTED = 3


@dataclass(frozen=True)
class Group:
    """A group's name, its number of starts or decisions, the target's value there, and its gain over the logger."""

    name: str
    count: int
    target: Quantity
    difference: Quantity


@dataclass(frozen=True)
class Groups:
    """Groups whose intervals all hold together.

    Attributes:
        rows: One for each group.
        unlike: The pairs of groups whose gains the log tells apart, the greater gain first.
    """

    rows: tuple[Group, ...]
    unlike: tuple[tuple[str, str], ...]

    def to_frame(self) -> pd.DataFrame:
        """The table of ``Result.groups``."""

        def gain(difference: Quantity) -> tuple[float, ...]:
            # A table has no warning beside it, so it must not show an interval that no verdict may rest on.
            return difference.value, *(difference if difference.answerable else Quantity()).interval

        rows = [(row.name, row.target.value, *row.target.interval, *gain(row.difference)) for row in self.rows]
        columns = ["group", "value", "low", "high", "difference", "difference_low", "difference_high"]
        return pd.DataFrame(rows, columns=columns)


def _withheld(quantity: Quantity) -> Quantity:
    """A group that the log cannot speak for can have a tight interval that means nothing."""
    return quantity if quantity.answerable else restated(Quantity(quantity.value), answerable=False)


def telling_segments(tried: Mapping[str, Groups]) -> dict[str, Groups]:
    """The few columns along which the gain varies most. The gains' intervals hold together over all that were tried."""

    def variation(groups: Groups) -> float:
        known = [(row.count, row.difference, sum(row.difference.error_parts.values())) for row in groups.rows]
        count, gain, half = np.array([one for one in known if one[1].answerable]).reshape(-1, 3).T
        # Less what noise would give, at a standard error of about half the half-width.
        return float(count @ ((gain - count @ gain / max(count.sum(), 1)) ** 2 - half**2 / 4))

    gains = iter(jointly(row.difference for groups in tried.values() for row in groups.rows))
    joint = {name: tuple(replace(row, difference=next(gains)) for row in one.rows) for name, one in tried.items()}
    chosen = sorted(tried, key=lambda name: -variation(tried[name]))[:_MOST_SEGMENTED]
    return {name: Groups(joint[name], ()) for name in chosen}


def groups_of(counts: dict[str, int], target: Sequence[Quantity], logger: Sequence[Quantity]) -> Groups:
    """Compare the policies in each group, and the groups with each other."""
    target, logger = list(map(_withheld, target)), list(map(_withheld, logger))
    gains = [own - other for own, other in zip(target, logger, strict=True)]
    joint = jointly([*target, *gains])
    rows = tuple(map(Group, counts, counts.values(), joint[: len(counts)], joint[len(counts) :]))
    pairs = list(combinations(sorted(zip(counts, gains, strict=True), key=lambda named: -named[1].value), 2))
    gaps = jointly(first - second for (_, first), (_, second) in pairs)
    unlike = [(a, b) for ((a, _), (b, _)), gap in zip(pairs, gaps, strict=True) if gap.verdict is Verdict.BETTER]
    return Groups(rows, tuple(unlike))
