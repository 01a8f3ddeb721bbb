"""Vowpal Wabbit's lines for contextual bandits: ``action:cost:probability [tag]|namespace feature:value ...``."""

import re
from collections import defaultdict
from collections.abc import Sequence

import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.limits import MAX_DOCUMENT_BYTES, check_loaded, check_width
from mixedac_pl.logs.table import MemoryTable, Table

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LINE = re.compile(rf"(\w+):({_NUMBER}):({_NUMBER})(?:\s+'[^\s|]*\s*|\s+[^\s|]*)?\|((?:[^:]|:{_NUMBER}(?![^\s|]))*)")
BEGINNING = re.compile(rf"\w+:{_NUMBER}:{_NUMBER}[^\n|]*\||shared\s*\|")


def read_bandit_lines(file: TextFile, states: Sequence[str]) -> Table:
    """Each line is a decision of its own. A feature that it lacks is 0, as is one of ``states`` that all lack."""
    check_loaded(file.name, file.size, MAX_DOCUMENT_BYTES)
    with file.text() as text:
        lines = [(number, kept) for number, line in enumerate(text, 1) if (kept := line.strip("\ufeff\x1a \t\n"))]
    labels, rows = [], []
    for number, line in lines:
        if not (found := _LINE.fullmatch(line)):
            raise InputError(
                f"{file.name}, line {number}: this is not of the form action:cost:probability | feature:number. "
                "Give each decision so. Lists of allowed actions and the blocks of --cb_adf are not read."
            )
        labels.append((found[1], 0 - float(found[2]), float(found[3]), True))
        rows.append(_features(found[4]))
    names = list(dict.fromkeys([*states, *(name for row in rows for name in row)])) or ["state"]
    check_width(file.name, len(names))
    check_loaded(file.name, 8 * len(names) * len(rows))
    columns = list(zip(("action", "reward", "behavior_prob", "terminal"), zip(*labels, strict=True), strict=True))
    columns += [(name, tuple(row.get(name, 0.0) for row in rows)) for name in names]
    table = MemoryTable(
        file.name, [(name, pa.array(cells)) for name, cells in columns], lambda at: f"line {lines[at][0]}"
    )
    return table.noting("The lines are Vowpal Wabbit's, and the reward is the cost with its sign turned.", *file.notes)


def _features(text: str) -> dict[str, float]:
    """A word right after a bar is a namespace, with any scale. A feature with no value is 1, and repeats add up."""
    row: dict[str, float] = defaultdict(float)
    for section in text.split("|"):
        (space, _, scale), *features = (word.partition(":") for word in re.split(r"\s+", section.rstrip()))
        for name, _, value in features:
            row["_".join(filter(None, ("state", space, name)))] += float(scale or 1) * float(value or 1)
    return row
