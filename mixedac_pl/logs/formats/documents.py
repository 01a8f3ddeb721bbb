"""JSON files, which are loaded whole, and lists of rows."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.arrays import REWARDS, from_arrays, from_episodes, leaves
from mixedac_pl.logs.formats.delimited import clean_name
from mixedac_pl.logs.formats.libraries import is_rllib_batch, rllib_batch
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.limits import MAX_DOCUMENT_BYTES, check_loaded, check_width
from mixedac_pl.logs.parsing.finder import squash
from mixedac_pl.logs.table import MemoryTable, Table, to_array


def from_records(records: Sequence[Any], name: str, place: Callable[[int], str] = "position {}".format) -> Table:
    """A table of mappings: one for each row, or one of arrays for each episode."""
    for at, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise InputError(f"{name}, {place(at)}: this is a {type(record).__name__}. Give each row as named values.")
    if not records:
        raise InputError(f"{name} is empty. It needs one row for each decision.")
    rewards = (value for key, value in leaves(records[0]) if squash(key) in REWARDS)
    if any(isinstance(value, list | tuple) or getattr(value, "ndim", 0) for value in rewards):
        return from_episodes(records, name)
    rows = [{clean_name(str(key)): value for key, value in record.items()} for record in records]
    columns = dict.fromkeys(key for row in rows for key in row)
    check_width(name, len(columns))
    return MemoryTable(name, [(key, to_array([row.get(key) for row in rows])) for key in columns], place)


def read_json(file: TextFile, axis: int | None) -> Table:
    """JSON Lines, or one JSON document that holds a list of rows or an object of arrays."""
    found = list(_values(file))
    places, values = [place for place, _ in found], [value for _, value in found]
    first = values[0][0] if values and isinstance(values[0], list) and values[0] else next(iter(values), None)
    if is_rllib_batch(first):
        return _from_batches(found, file.name)
    table = _from_document(values[0], file.name, axis) if len(values) == 1 else None
    table = table or from_records(values, file.name, places.__getitem__)
    table.notes = file.notes
    return table


def read_batches(files: Sequence[TextFile], name: str) -> Table:
    """RLlib's sample batches, from the files of a folder."""
    values = [(f"{Path(file.name).name}, {place}", value) for file in files for place, value in _values(file)]
    return _from_batches(values, name)


def _from_batches(values: Iterable[tuple[str, Any]], name: str) -> Table:
    batches = [(place, batch) for place, value in values for batch in (value if isinstance(value, list) else [value])]
    if not batches:
        raise InputError(f"{name} holds no batches. Check that it was saved in full.")
    arrays = [rllib_batch(batch, f"{name}, {place}") for place, batch in batches]
    return from_episodes(arrays, name, [place for place, _ in batches])


def _values(file: TextFile) -> Iterator[tuple[str, Any]]:
    """The JSON values in a file, each after the line on which it begins."""
    check_loaded(file.name, file.size, MAX_DOCUMENT_BYTES)
    with file.text() as opened:
        text = opened.read().replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    decoder = json.JSONDecoder(object_pairs_hook=_unique)
    at, counted, line, is_first = 0, 0, 1, True
    while (at := json.decoder.WHITESPACE.match(text, at).end()) < len(text):  # type: ignore[attr-defined]
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            # A line that is cut short is only found wanting on the next one.
            where = getattr(error, "lineno", line) if is_first else line
            raise InputError(
                f"{file.name}, line {where}: this is not valid JSON ({getattr(error, 'msg', error)}). "
                "Correct the line; if the file is cut off, copy or save it again."
            ) from None
        is_first = False
        yield f"line {line}", value


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named = dict(pairs)
    if len(named) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(key for key in keys if keys.count(key) > 1)} is given twice")
    return named


def _from_document(document: Any, name: str, axis: int | None) -> Table | None:
    if isinstance(document, dict):
        lists = [value for value in document.values() if isinstance(value, list) and value]
        if len(lists) == 1 and isinstance(lists[0][0], dict):
            document = lists[0]
        elif any(squash(key).startswith("reward") and isinstance(value, list) for key, value in document.items()):
            return from_arrays(document, name, axis)
    return from_records(document, name, lambda row: f"item {row + 1}") if isinstance(document, list) else None
