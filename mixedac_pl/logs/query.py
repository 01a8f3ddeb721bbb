"""States to value, read the way the log's were."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.assembly.scan import filled
from mixedac_pl.logs.encoder import StateEncoder
from mixedac_pl.logs.formats import open_table
from mixedac_pl.logs.limits import CHUNK_BYTES, MAX_HISTORY
from mixedac_pl.logs.options import DEFAULTS, LogOptions
from mixedac_pl.logs.parsing.cells import BLANK, MISSING, Numbers, is_text, matches, parse_numbers, text
from mixedac_pl.logs.parsing.finder import Finder, plain, suffix
from mixedac_pl.logs.parsing.vocabulary import match_label, tidy
from mixedac_pl.logs.table import Batch, listing, suggestion

_Extras = dict[str, np.ndarray]

_STATE_NAMES = ("state", "observations", "observation", "obs", "states")
_SHORTEST = r"^$|^-?\d+(\.0|\.\d*[1-9])?(e[+-]\d+)?$"
_HISTORY = re.compile(r"(?:previous_action|history_([1-9]\d*)_action)(?:_(.+))?")


class Query:
    """States to value, in the order in which they were given.

    Attributes:
        states: ``[m, d]``, encoded. A query that holds codes makes them on first use, which ``chunks`` avoids.
        history: ``[m, h, k]`` as in ``Task.query_history``, if the query had earlier actions.
        extras: Its other columns, as floats where they hold plain numbers and as text elsewhere.
        codes: The states as ``StateEncoder.expand`` takes them, in a query that was made from those.
    """

    codes: np.ndarray | None = None
    _encoder: Any = None

    def __init__(self, states: Tensor, history: Tensor | None = None, extras: _Extras | None = None) -> None:
        self.states, self.history, self.extras = states, history, extras or {}

    @classmethod
    def from_codes(
        cls, codes: np.ndarray, encoder: StateEncoder, history: Tensor | None = None, extras: _Extras | None = None
    ) -> "Query":
        """A query that takes one number for each category column, however many labels that has."""
        query = object.__new__(cls)
        query.codes, query._encoder, query.history, query.extras = np.asarray(codes), encoder, history, extras or {}
        return query

    @cached_property
    def states(self) -> Tensor:
        return self._encoder.expand(self.codes)

    def __len__(self) -> int:
        return len(self.states if self.codes is None else self.codes)

    def __repr__(self) -> str:
        return f"Query({len(self):,} states, extras={list(self.extras)})"

    def chunks(self, size: int | None = None) -> Iterator["Query"]:
        """At least one part, each of ``size`` encoded states with their history. By default, of 64 MiB at most."""
        codes, encoder = self.codes, self._encoder
        size = size or max(1, CHUNK_BYTES // (8 * (encoder.width if encoder else self.states.shape[1])))
        for start in range(0, max(len(self), 1), size):
            rows = slice(start, start + size)
            states = self.states[rows] if codes is None or encoder is None else encoder.expand(codes[rows])
            yield Query(states, None if self.history is None else self.history[rows])


def read_query(source: Any, encoder: StateEncoder, options: LogOptions = DEFAULTS) -> Query:
    """Read a table with the log's state columns, or a bare array with them in the log's own order.

    Of ``options``, only those on how a file is spelled apply.

    >>> read_query({"state_1": [5], "state_0": [4], "note": ["a"]}, StateEncoder.numeric(2)).states.tolist()
    [[4.0, 5.0]]
    """
    if isinstance(source, Query):
        return source
    table = open_table(source, options, "the query", encoder.given)
    finder = Finder(table)
    # All are claimed before any is missed, so that one state column is not suggested for another.
    matched = {column.name: _find(finder, column.name) for column in encoder.columns}
    if absent := [name for name, column in matched.items() if column is None]:
        raise finder.absent(absent[0], "A query needs every state column of the log.")
    names = list(filter(None, matched.values()))
    lags = {name: found for name in finder.free if (found := _HISTORY.fullmatch(plain(name)))}
    columns = [*names, *finder.free]
    batches = list(table.batches(columns))
    # In memory, a row of NaN is a query like any other, and dropping it would shift the answers.
    batches = list(filled(batches, columns)) if table.has_blank_rows else batches
    if not batches:
        raise InputError(f"{table.name} has no rows. Give at least one state.")
    batch = Batch.join(batches)
    batch.require_flat([*names, *lags])
    numbers = Numbers(batch, columns, options)

    values = np.empty((len(batch), len(names)))
    for place, (name, column) in enumerate(zip(names, encoder.columns, strict=True)):
        if column.categories is None:
            values[:, place] = numbers.finite(batch, name, "Write a number, as the log has in this column.")
        else:
            values[:, place] = _places(batch, name, column.categories, BLANK)
        if column.fill is None:
            remedy = "Fill it in. Only a column that was imputed in the log may have missing values in a query."
            batch.refuse(np.isnan(values[:, place]), name, remedy)
    extras = {name: _extra(batch, name, numbers) for name in finder.free if name not in lags}
    return Query.from_codes(values, encoder, _history(batch, lags, encoder, numbers) if lags else None, extras)


def _find(finder: Finder, name: str) -> str | None:
    """A log's ``observations_3`` is a query's ``state_3``, and the other way round."""
    rest = next((rest for prefix in _STATE_NAMES if (rest := suffix(name, prefix))), None)
    others = _STATE_NAMES if plain(name) in _STATE_NAMES else [f"{p}_{rest}" for p in _STATE_NAMES if rest]
    column = finder.one([name, *others])
    return column and finder.claim([column])[0]


def _places(batch: Batch, column: str, labels: tuple[str, ...], blank: tuple[str, ...]) -> np.ndarray:
    coded = text(batch.cells[column]).dictionary_encode()
    index, places = coded.indices.to_numpy(), []
    for at, label in enumerate(coded.dictionary.to_pylist()):
        place = match_label(label, labels)
        if place is None and tidy(label).casefold() not in blank:
            remedy = f"The log has no such category.{suggestion(label, labels)} Use one of: {listing(labels)}."
            batch.refuse(index == at, column, remedy)
        places.append(np.nan if place is None else place)
    return np.array(places, np.float64)[index]


def as_written(batch: Batch, column: str, numbers: Numbers) -> np.ndarray:
    """A column that has no role, as floats where it holds numbers and as text elsewhere."""
    cells = batch.cells[column]
    values, unreadable = parse_numbers(cells, numbers.mark(column))
    # Ids such as 007, or of more digits than a float keeps, must come back as they were.
    is_id = not pa.types.is_floating(cells.type) and matches(text(cells), r"^(0\d+|-?\d{16,})$").any()
    is_words = is_text(cells) and (~np.isnan(values) & ~matches(text(cells), r"\d")).any()
    return text(cells).to_numpy(zero_copy_only=False) if unreadable.any() or is_id or is_words else values.copy()


def _extra(batch: Batch, column: str, numbers: Numbers) -> np.ndarray:
    """Like ``as_written``, and as text too where numbers would come back in another spelling, as 2.10 and 12E3 do."""
    cells = batch.cells[column]
    if is_text(cells) and not column.startswith("reference_") and not matches(text(cells), _SHORTEST).all():
        return text(cells).to_numpy(zero_copy_only=False)
    return as_written(batch, column, numbers)


def _history(batch: Batch, lags: dict[str, re.Match[str]], encoder: StateEncoder, numbers: Numbers) -> Tensor:
    labels, table = encoder.action_labels, batch.table
    parts = [""] if labels else [plain(suffix(p, "actions") or suffix(p, "action") or p) for p in encoder.action_parts]
    depth = max(int(found[1] or 1) for found in lags.values())
    if depth > MAX_HISTORY:
        raise InputError(f"{table.name} goes back {depth:,} actions, and the limit is {MAX_HISTORY:,}. Give fewer.")
    columns = {(int(found[1] or 1), found[2] or (parts[0] if len(parts) == 1 else "")): c for c, found in lags.items()}
    if len(columns) < len(lags):
        raise InputError(f"{table.name} gives an earlier action twice, in {listing(lags)}. Remove one column.")
    history = np.full((len(batch), depth, len(labels or parts)), np.nan)
    began = np.zeros(len(batch), bool)
    for lag in range(depth, 0, -1):
        for place, part in enumerate(parts):
            if (column := columns.get((lag, part))) is None:
                name = f"history_{lag}_action_{part}".rstrip("_")
                raise InputError(f"{table.name} has no column {name}. Give every earlier action back to the oldest.")
            if labels:
                cells = _places(batch, column, labels, MISSING)
                history[:, -lag] = np.where(np.isnan(cells)[:, None], np.nan, cells[:, None] == np.arange(len(labels)))
            else:
                history[:, -lag, place] = cells = numbers.finite(batch, column)
            batch.refuse(began & np.isnan(cells), column, "Only actions from before the episode began may be empty.")
            began |= ~np.isnan(cells)
    return torch.from_numpy(history)
