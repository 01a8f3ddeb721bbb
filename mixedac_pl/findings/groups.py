"""The value and the gain in each group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import pandas as pd

from mixedac_pl.findings.quantities import Quantity, Verdict, jointly, restated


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
