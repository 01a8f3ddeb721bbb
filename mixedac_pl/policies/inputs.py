"""Giving a user's policy the state in the columns, order and form that it expects."""

import re
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.policies.adapters import FunctionPolicy
from mixedac_pl.policies.calling import CallError, Output
from mixedac_pl.policies.labels import listing, suggestion

__all__: list[str] = []


class OnLogStates:
    """Calls a policy on a log's encoded states: as numbers or, if it cannot take those, as a table with names."""

    def __init__(self, policy: FunctionPolicy, encoder: StateEncoder) -> None:
        self.policy, self.encoder = policy, encoder
        columns = [_find(name, encoder) for name in policy.columns or _default_order(encoder)]
        self._names = [column.name for column in columns]
        # The marks of imputed values are ours, and no user's network expects them.
        starts = [encoder.slices[name].start for name in self._names]
        self._places = [
            start + at
            for start, column in zip(starts, columns, strict=True)
            for at in range(len(column.names) - (column.fill is not None))
        ]
        self._wants_table = False

    def __call__(self, state: Tensor) -> Output:
        if self._wants_table:
            return self.policy(self._table(state))
        try:
            return self.policy(state[:, self._places])
        except CallError as numeric:
            try:
                output = self.policy(self._table(state))
            except CallError as named:
                cause = named.__cause__
                if isinstance(cause, KeyError) and cause.args and isinstance(cause.args[0], str):
                    raise _absent(cause.args[0], self._names) from cause
                raise numeric from numeric.__cause__
        self._wants_table = True
        return output

    def _table(self, state: Tensor) -> Any:
        table = self.encoder.decode(state)[self._names]
        return table.set_axis(self.policy.columns or self._names, axis=1)


def _default_order(encoder: StateEncoder) -> Sequence[str]:
    """The log's own order, unless the columns are the numbered parts of one vector."""
    stems = {match[1] if (match := re.fullmatch(r"(\D*)\d+\]?", name.casefold())) else None for name in encoder.given}
    return encoder.given if None in stems or len(stems) > 1 else [column.name for column in encoder.columns]


def _find(name: str, encoder: StateEncoder) -> StateColumn:
    known = {column.name.casefold(): column for column in encoder.columns} | {c.name: c for c in encoder.columns}
    for spelling in (name, name.casefold(), f"state_{name}".casefold()):
        if spelling in known:
            return known[spelling]
    raise _absent(name, encoder.given)


def _absent(name: str, names: Sequence[str]) -> InputError:
    return InputError(
        f"The target asks for the column {name!r}, but the state's columns are {listing(names)}."
        + suggestion(name, names)
    )
