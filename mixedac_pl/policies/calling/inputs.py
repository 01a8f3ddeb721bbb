"""Giving a user's policy the state in the columns, order and form that it expects."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.policies.adapters import FunctionPolicy, Part
from mixedac_pl.policies.calling.functions import CallError, Output
from mixedac_pl.policies.calling.labels import listing, number_of, suggestion

_PREFIX = r"(?:(?:observations?|obs|states?)_)?"


class OnLogStates:
    """Calls a policy on a log's encoded states: as numbers or, if it cannot take those, as a table with names."""

    def __init__(self, policy: FunctionPolicy, encoder: StateEncoder) -> None:
        self.policy, self.encoder = policy, encoder
        columns = [find_column(name, encoder) for name in policy.columns or _default_order(encoder)]
        columns = columns if policy.columns else _by_name(policy.observes, columns)
        self._names = [column.name for column in columns]
        slots = [part for part in policy.observes for _ in range(part.size)]
        self._places: list[int] = []
        # By place in the policy's input: the indicators of a category that it takes as one number, and their numbers.
        self._numbers: dict[int, tuple[slice, Tensor]] = {}
        for column in columns:
            # The marks of imputed values are ours, and no user's network expects them.
            start, width = encoder.slices[column.name].start, len(column.names) - (column.fill is not None)
            # A discrete part of an observation takes a category's number, and not its indicators.
            counts = len(self._places) < len(slots) and slots[len(self._places)].counts
            if column.categories is not None and (counts or column.numbered):
                self._numbers[len(self._places)] = slice(start, start + width), _numbers_of(column)
                width = 1
            self._places += range(start, start + width)
        self._wants_table = False

    def __call__(self, state: Tensor, *action: np.ndarray) -> Output:
        """``action`` holds the logged actions, for a policy that changes them."""
        if self._wants_table:
            return self.policy(self._table(state), *action)
        try:
            return self.policy(self._array(state), *action)
        except CallError as numeric:
            try:
                output = self.policy(self._table(state), *action)
            except CallError as named:
                cause = named.__cause__
                if isinstance(cause, KeyError) and cause.args and isinstance(cause.args[0], str):
                    raise _absent(cause.args[0], self._names) from cause
                raise numeric from numeric.__cause__
        self._wants_table = True
        return output

    def _array(self, state: Tensor) -> Tensor:
        array = state[:, self._places]
        for place, (indicators, numbers) in self._numbers.items():
            array[:, place] = state[:, indicators] @ numbers.to(state)
        return array

    def _table(self, state: Tensor) -> Any:
        table = self.encoder.decode(state)[self._names]
        table = table.astype({one.name: float for one in self.encoder.columns if one.numbered and one.name in table})
        return table.set_axis(self.policy.columns or self._names, axis=1)


def _default_order(encoder: StateEncoder) -> Sequence[str]:
    """The log's own order, unless the columns are the numbered parts of one vector."""
    stems = {match[1] if (match := re.fullmatch(r"(\D*)\d+\]?", name.casefold())) else None for name in encoder.given}
    return encoder.given if None in stems or len(stems) > 1 else [column.name for column in encoder.columns]


def _by_name(parts: Sequence[Part], columns: Sequence[StateColumn]) -> list[StateColumn]:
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


def _width(column: StateColumn, part: Part) -> int:
    return 1 if part.counts or column.categories is None or column.numbered else len(column.categories)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def _numbers_of(column: StateColumn) -> Tensor:
    numbers = [number_of(label) for label in column.categories or ()]
    if None in numbers:
        raise InputError(
            f"The model observes {column.name} as a number, and the log has words there "
            f"({listing(column.categories or ())}). Log the numbers that the model was trained on."
        )
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def find_column(name: str, encoder: StateEncoder) -> StateColumn:
    """The state column that a user means by ``name``."""
    known = {column.name.casefold(): column for column in encoder.columns} | {c.name: c for c in encoder.columns}
    for spelling in (name, name.casefold(), f"state_{name}".casefold()):
        if spelling in known:
            return known[spelling]
    raise _absent(name, encoder.given)


def _absent(name: str, names: Sequence[str]) -> InputError:
    hint = suggestion(name, names)
    return InputError(f"The target asks for the column {name!r}, but the state's columns are {listing(names)}.{hint}")
