"""JSON files, which are loaded whole, and lists of rows."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.arrays import REWARDS, from_arrays, from_episodes, leaves
from mixedac_pl.logs.formats.rllib import from_batches, is_batch
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.limits import MAX_DOCUMENT_BYTES, check_loaded, check_width
from mixedac_pl.logs.parsing.finder import squash
from mixedac_pl.logs.table import MemoryTable, Table, clean_name, to_array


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
    found = json_values(file)
    if len(found) == 1:
        (document,) = found.values()
        named = document if isinstance(document, dict) else {}
        lists = {squash(key): value for key, value in named.items() if isinstance(value, list) and value}
        if len(lists) == 1 and isinstance((only := next(iter(lists.values())))[0], dict):
            document = only
        if isinstance(document, list):
            found = {f"item {number}": item for number, item in enumerate(document, 1)}
        elif any(key.startswith("reward") for key in lists) and not is_batch(document):
            return from_arrays(document, file.name, axis)
    if any(map(is_batch, found.values())):
        return from_batches(found, file.name)
    return from_records(list(found.values()), file.name, list(found).__getitem__).noting(*file.notes)


def json_values(file: TextFile) -> dict[str, Any]:
    """The values of a file by their place: one for each line, or else the whole text."""
    check_loaded(file.name, file.size, MAX_DOCUMENT_BYTES)
    with file.text() as opened:
        text = opened.read().replace("\ufeff", "").rstrip("\x1a")
    first = text.lstrip().partition("\n")[0].rstrip()
    values: dict[str, Any] = {}
    for number, line in enumerate(text.split("\n") if first.endswith("}") and first[0] == "{" else [text], 1):
        try:
            values |= {f"line {number}": json.loads(line, object_pairs_hook=_unique)} if line.strip() else {}
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{file.name}, line {number + getattr(error, 'lineno', 1) - 1}: this is not valid JSON "
                f"({getattr(error, 'msg', error)}). Correct the line; if the file is cut off, copy or save it again."
            ) from None
    return values


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named = dict(pairs)
    if len(named) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {next(key for key in keys if keys.count(key) > 1)} is given twice")
    return named
