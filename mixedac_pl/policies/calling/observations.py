"""Finding the parts of a Gymnasium observation among a log's state columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateColumn
from mixedac_pl.policies.calling.labels import listing

__all__: list[str] = []

_PREFIX = r"(?:(?:observations?|obs|states?)_)?"


class Part(NamedTuple):
    """``size`` numbers of an observation, under a Dict's key if it has one. ``counts`` marks discrete ones."""

    key: str | None
    size: int
    counts: bool


def by_name(parts: Sequence[Part], columns: Sequence[StateColumn]) -> list[StateColumn]:
    """The columns that are named after the parts, in the parts' order. If none is, all as they come."""
    found: dict[Part, list[tuple[list[int], StateColumn]]] = {part: [] for part in parts if part.key is not None}
    # The longest key goes first, so that goal_2 is not taken for a number of goal.
    keys = sorted(((_plain(str(part.key)), part) for part in found), key=lambda pair: -len(pair[0]))
    for column in columns:
        for key, part in keys:
            if match := re.fullmatch(rf"{_PREFIX}{re.escape(key)}((?:_?\d+)*)", _plain(column.name)):
                found[part].append(([int(place) for place in re.findall(r"\d+", match[1])], column))
                break
    if not any(found.values()):
        return list(columns)
    for part, own in found.items():
        if (size := sum(_width(column, part) for _, column in own)) != part.size:
            raise InputError(
                f"The model observes {part.size} numbers as {part.key!r}, and the log has {size} under that name. Its "
                f"state columns are {listing([column.name for column in columns])}. Name those that the model takes, "
                f"in the order {listing([part.key for part in parts])}: columns=[...] or ',columns=A/B/...'."
            )
    return [column for own in found.values() for _, column in sorted(own, key=lambda pair: pair[0])]


def counted(parts: Sequence[Part], columns: Sequence[StateColumn]) -> set[str]:
    """The columns that fall on a discrete part, which takes a category's number and not its indicators."""
    slots, names, at = [part for part in parts for _ in range(part.size)], set(), 0
    for column in columns:
        if at < len(slots):
            names |= {column.name} if slots[at].counts else set()
            at += _width(column, slots[at])
    return names


def _width(column: StateColumn, part: Part) -> int:
    return 1 if part.counts or column.categories is None or column.numbered else len(column.categories)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
