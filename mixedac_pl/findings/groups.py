"""The value and the gain in each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from mixedac_pl.bins import MOST_BINS, quantile_edges
from mixedac_pl.findings.quantities import Quantity, Verdict, jointly, restated

FEWEST_SHOWN = 10
"""No page shows a part of the log that has fewer independent episodes, unless it was asked for."""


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


def rounded_quartiles(values: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """Round cuts near the quartiles, and names for the ranges that give away no row's value. None for few values.

    >>> rounded_quartiles(np.r_[np.arange(31_234.5, 70_000, 100), 987_654])[1]
    ('up to 41000', '41000 to 51000', '51000 to 60000', 'over 60000')
    """
    if len(np.unique(values)) <= MOST_BINS:
        return None
    edges, is_whole = quantile_edges(values, 4), bool((values % 1 == 0).all())
    gap = np.diff(edges).min() if len(edges) > 1 else np.median(np.abs(values - edges)[values != edges])
    edges = np.unique(edges.round(-int(np.floor(np.log10(gap / 5))))) + 0.0
    inner = [dict.fromkeys((f"{low + is_whole:.15g}", f"{high:.15g}")) for low, high in pairwise(edges)]
    return edges, (f"up to {edges[0]:.15g}", *map(" to ".join, inner), f"over {edges[-1]:.15g}")


def joint_segments(segments: Mapping[str, Groups]) -> dict[str, Groups]:
    """The groups of several columns, with gains whose intervals hold together over all of them."""
    gains = iter(jointly(row.difference for groups in segments.values() for row in groups.rows))
    return {
        column: Groups(tuple(replace(row, difference=next(gains)) for row in groups.rows), ())
        for column, groups in segments.items()
    }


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
