"""Between a user's state columns and the numbers that models take."""

import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_VERSION = 1


@dataclass(frozen=True)
class StateColumn:
    """One state column of the user's.

    Attributes:
        name: As the log spells it.
        categories: Its labels, each of which becomes a column of 0 and 1. None for numbers and booleans.
        fill: What stands in for a missing number, where the log had missing values. One more column then marks them.
        numbered: Whether its categories are the integers of an environment, which a policy takes as one number.
    """

    name: str
    categories: tuple[str, ...] | None = None
    fill: float | None = None
    numbered: bool = False

    @property
    def names(self) -> list[str]:
        """The columns that it becomes."""
        own = [self.name] if self.categories is None else [f"{self.name}={label}" for label in self.categories]
        return own if self.fill is None else [*own, f"{self.name} is missing"]


@dataclass(frozen=True)
class StateEncoder:
    """How a log's columns became numbers. It is saved with a model, so that queries are read the same way.

    Attributes:
        columns: The state columns, sorted by name, which is the order of the encoded ones.
        given: Their names in the log's own order, which is that of a bare array. A saved rule also names
            here the columns of labels that it does not read.
        action_labels: The discrete actions. None for continuous ones.
        action_parts: The log's action columns.

    >>> encoder = StateEncoder((StateColumn("side", ("left", "right")), StateColumn("x")), given=("x", "side"))
    >>> encoder.names
    ('side=left', 'side=right', 'x')
    >>> encoder.decode(torch.tensor([[0.0, 1.0, 2.5]])).to_dict("records")
    [{'x': 2.5, 'side': 'right'}]
    """

    columns: tuple[StateColumn, ...]
    given: tuple[str, ...]
    action_labels: tuple[str, ...] | None = None
    action_parts: tuple[str, ...] = ()

    @classmethod
    def numeric(cls, width: int) -> "StateEncoder":
        """The encoder that leaves ``state_0``, ``state_1`` and so on as they are."""
        names = tuple(f"state_{part}" for part in range(width))
        return cls(tuple(map(StateColumn, names)), names)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each encoded column."""
        return tuple(name for column in self.columns for name in column.names)

    @property
    def width(self) -> int:
        """The number of encoded columns, ``d``."""
        return len(self.names)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The encoded columns that belong to each of the user's."""
        edges = np.cumsum([0, *(len(column.names) for column in self.columns)]).tolist()
        return {column.name: slice(*edges[at : at + 2]) for at, column in enumerate(self.columns)}

    def narrowed(self) -> "StateEncoder":
        """The same encoding, with ``given`` naming only the columns that it reads."""
        return replace(self, given=tuple(name for name in self.given if name in self.slices))

    def expand(self, values: np.ndarray | Tensor) -> Tensor:
        """Encode codes: ``[n, len(columns)]`` numbers and places among categories, in which NaN is a missing value."""
        values = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        if all(column.categories is None and column.fill is None for column in self.columns):
            return torch.from_numpy(np.array(values, np.float64, order="C"))
        encoded = np.zeros((len(values), len(self.names)))
        for column, cells in zip(self.columns, values.T, strict=True):
            block, missing = encoded[:, self.slices[column.name]], np.isnan(cells)
            if column.categories is None:
                block[:, 0] = np.where(missing, column.fill or 0.0, cells)
            else:
                block[np.flatnonzero(~missing), cells[~missing].astype(np.int64)] = 1
            if column.fill is not None:
                block[:, -1] = missing
        return torch.from_numpy(encoded)

    def compress(self, state: Tensor) -> np.ndarray:
        """The codes of encoded ``[n, d]`` states, which ``expand`` turns back into them."""
        encoded = state.detach().cpu().double().numpy()
        codes = np.empty((len(encoded), len(self.columns)))
        for place, column in enumerate(self.columns):
            block = encoded[:, self.slices[column.name]]
            codes[:, place] = block[:, 0] if column.categories is None else block.argmax(1)
            if column.fill is not None:
                codes[block[:, -1] > 0.5, place] = np.nan
        return codes

    def decode(self, state: Tensor) -> "pd.DataFrame":
        """Turn encoded ``[n, d]`` states back into the user's columns, with their labels and missing values."""
        return self.decode_codes(self.compress(state))

    def decode_codes(self, codes: np.ndarray) -> "pd.DataFrame":
        """Like ``decode``, from codes."""
        import pandas as pd

        decoded = {}
        for column, cells in zip(self.columns, np.asarray(codes).T, strict=True):
            if column.categories is not None:
                cells = np.array([*column.categories, None], object)[np.nan_to_num(cells, nan=-1).astype(np.int64)]
            decoded[column.name] = cells
        return pd.DataFrame({name: decoded[name] for name in self.given if name in decoded})

    def to_json(self) -> str:
        """All that ``from_json`` needs."""
        return json.dumps({"version": _VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, saved: str) -> "StateEncoder":
        """Restore an encoder."""
        try:
            fields = json.loads(saved)
            version = fields.pop("version")
            if version == _VERSION:
                columns = tuple(StateColumn(**_with_tuples(one)) for one in fields["columns"])
                return cls(**_with_tuples(fields | {"columns": columns}))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError("The saved state encoding is damaged. Save the model again.") from error
        raise InputError(f"The saved state encoding has version {version}, not {_VERSION}. Upgrade mixedac-pl.")


def _with_tuples(saved: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(part) if isinstance(part, list) else part for name, part in dict(saved).items()}
