"""Labels: their spellings, and numbers for those that arrive a batch at a time."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.logs.parsing.cells import BLANK, MISSING, NARROW, SPACE, TRUTH, among, is_text, matches, text
from mixedac_pl.logs.table import Batch

_FEW_VALUES = 200
# Rows that share one of these would be joined into an episode that never was.
_NO_ID = (
    *(*MISSING, "nil"),
    *("n.a.", "n.a", "#na", "-nan", "--", "---", "missing", "unknown", "undefined", "(null)", "<null>", "[null]"),
    *("(blank)", "(empty)", "(none)", "(missing)", "(not set)", "#nv", "#n/d", "#n/b", "#ref!", "#value!", "#null!"),
)


def spelling(label: str) -> str:
    """One spelling for a label that formats write differently: 1.0 and 1, 0,5 and 0.5, TRUE and true.

    Other zeros at the end stay, since 2.1 and 2.10 may be two versions, and 1,000 may be a thousand.
    """
    label = unicodedata.normalize("NFC", " ".join(label.strip(SPACE).translate(NARROW).split()))
    label = re.sub(r"^'(?=[=+@-])", "", label)  # It keeps a spreadsheet from taking the label for a formula.
    if re.fullmatch(r"[+-]?\d+[.,]\d+|[+-]\d+|0[eE]-\d+", label):
        label = label.replace(",", ".").removeprefix("+")
        label = label if re.fullmatch(r"-?[1-9]\d{0,2}\.000", label) else re.sub(r"\.0+$|[eE].*", "", label)
        return "0" if label == "-0" else label
    return label.lower() if label.lower() in ("true", "false") else label


def tidy(label: str) -> str:
    """Like ``spelling``, and with no zeros at the end of a fraction: 0.50 is 0.5."""
    label = spelling(label)
    return label.rstrip("0").rstrip(".") if re.fullmatch(r"-?\d+\.\d+", label) else label


def truth(label: str) -> str:
    """``"1"`` or ``"0"`` for a word that means yes or no, and any other label in lower case."""
    return TRUTH.get(label.casefold(), label.casefold())


def match_label(label: object, labels: Sequence[str]) -> int | None:
    """Find a label among others, allowing for its spelling.

    >>> match_label(1.0, ["0", "1"]), match_label("LEFT", ["left"]), match_label("yes", ["false", "true"])
    (1, 0, 1)
    >>> match_label("2.10", ["2.1", "2.10"]), match_label("2.10", ["2.1", "2.2"])
    (1, 0)
    """
    for wanted in (spelling(str(label)), tidy(str(label))):
        if wanted in labels:
            return labels.index(wanted)
    for key in (str.casefold, truth, lambda name: re.sub(r"(?<=\w)[ _-]+", "_", name.casefold())):
        hits = [index for index, other in enumerate(labels) if key(tidy(other)) == key(wanted)]
        if len(hits) == 1:
            return hits[0]
    return None


def natural(name: str) -> tuple[float, list[str | int], str]:
    """A sort key that puts -1 before 0.5, and x2 before x10."""
    number = float(name) if re.fullmatch(r"-?\d+(\.\d+)?", name) else np.inf
    runs = re.split(r"(\d{1,18})", name.casefold())
    return number, [int(run) if place % 2 else run for place, run in enumerate(runs)], name


def number_twins(cells: pa.Array) -> tuple[str, str] | None:
    """Two spellings of one number, such as 2.1 and 2.10, that both recur in a column of few values."""
    if not is_text(cells) or len(cells[:1024].unique()) > _FEW_VALUES:
        return None
    counts = text(cells).value_counts()
    recurring = counts.field(0).filter(pc.greater(counts.field(1), 2)).to_pylist()
    seen: dict[float, str] = {}
    for label in sorted(set(map(spelling, recurring))) if len(counts) <= _FEW_VALUES else ():
        if re.fullmatch(r"-?\d+(\.\d+)?", label) and (other := seen.setdefault(float(label), label)) != label:
            return other, label
    return None


class Vocabulary:
    """Gives each spelling a code when it is first seen. ``settle`` turns codes into places in a final list."""

    def __init__(self, limit: int, remedy: str, *, match_case: bool, blank: Collection[str] = BLANK) -> None:
        self._limit, self._remedy, self._blank = limit, remedy, blank
        self._key = str if match_case else str.casefold
        self._codes: dict[str, int] = {}
        self.labels: tuple[str, ...] = ()
        self.merged: list[str] = []
        self._place = np.empty(0)

    @property
    def spellings(self) -> list[str]:
        """Every spelling seen so far."""
        return list(self._codes)

    def read(self, batch: Batch, columns: Sequence[str], skip: np.ndarray | None = None) -> np.ndarray:
        """The code of each row's label, NaN where it has none or is skipped. Several columns make one label."""
        parts = [batch.cells[column] for column in columns]
        coded = [(text(part) if is_text(part) or part.null_count else part).dictionary_encode() for part in parts]
        spell = spelling if len(parts) == 1 else tidy
        names = [[spell(label) for label in text(part.dictionary).to_pylist()] for part in coded]
        index, labels = coded[0].indices.to_numpy(), [(name,) for name in names[0]]
        for part, more in zip(coded[1:], names[1:], strict=True):
            pairs, index = np.unique(index.astype(np.int64) * len(more) + part.indices.to_numpy(), return_inverse=True)
            labels = [(*labels[pair // len(more)], more[pair % len(more)]) for pair in pairs]
        codes = np.full(len(labels), np.nan)
        for at in np.flatnonzero(np.bincount(index if skip is None else index[~skip])):
            if not any(name.casefold() in self._blank for name in labels[at]):
                codes[at] = self._codes.setdefault("|".join(labels[at]), len(self._codes))
            if len(self._codes) > self._limit:
                problem = f"With it there are more than {self._limit:,} labels, which is the limit. {self._remedy}"
                batch.refuse(index == at, columns[0], problem)
        return codes[index] if skip is None else np.where(skip, np.nan, codes[index])

    def distinct(self, spellings: Iterable[str]) -> tuple[str, ...]:
        """One spelling of each label, in natural order. 2.10 stays so only where there is also a 2.1."""
        tidied = {label: tidy(label) for label in set(spellings)}
        shared = Counter(tidied.values())
        spellings = sorted(label if shared[short] > 1 else short for label, short in tidied.items())
        chosen = {self._key(label): label for label in spellings}
        self.merged = [label for label in spellings if chosen[self._key(label)] != label]
        return tuple(sorted(chosen.values(), key=natural))

    def settle(self, labels: tuple[str, ...], places: Sequence[float] | None = None) -> None:
        """Fix the final labels, and the place among them of each of ``spellings`` unless it is plain to see."""
        if places is None:
            place = {self._key(label): at for at, label in enumerate(labels)}
            places = [place[key if (key := self._key(one)) in place else self._key(tidy(one))] for one in self._codes]
        self.labels, self._place = labels, np.array([*places, np.nan])

    def places(self, codes: np.ndarray) -> np.ndarray:
        """Codes as places in ``labels``. NaN stays."""
        return self._place[np.nan_to_num(codes, nan=-1).astype(np.int64)]


class Ids:
    """Numbers ids in the order of their first appearance. Unlike labels, ids are many and keep their case."""

    def __init__(self, literal: bool = False) -> None:
        self._no_id = ("",) if literal else _NO_ID
        self._parts: list[pa.Array] = []
        self._spans: list[tuple[float, float]] = []

    @property
    def names(self) -> pa.ChunkedArray:
        """The id of each number. Millions of Python strings would take several times the room."""
        return pa.chunked_array(self._parts, pa.large_string())

    def read(self, batch: Batch, column: str) -> np.ndarray:
        """The number of each row's id."""
        cells = batch.cells[column]
        coded = (text(cells) if is_text(cells) or cells.null_count else cells).dictionary_encode()
        index, names = coded.indices.to_numpy(), text(coded.dictionary)
        if is_text(cells) and matches(names, "[^ -~]|  ").any():
            # What looks the same is the same id, whichever space or form of an accent it was typed with.
            spelled = [unicodedata.normalize("NFC", " ".join(name.split())) for name in names.to_pylist()]
            names = pa.array(spelled, names.type)
        if not pa.types.is_integer(cells.type):
            merged = pc.replace_substring_regex(names, r"^(-?\d+)[.,]0+$|^(0)[eE]-\d+$", r"\1\2").dictionary_encode()
            index, names = merged.indices.to_numpy()[index], merged.dictionary
        if cells.null_count or not pa.types.is_integer(cells.type):
            remedy = (
                "That is no id. Give every row its own, or remove the rows that have none; a cell that is merged over "
                "several rows must be filled down. If it is a name, set --literal."
            )
            batch.refuse(among(names, self._no_id)[index], column, remedy)
        low, high = _span(coded.dictionary if pa.types.is_integer(cells.type) else names)
        sizes = np.array([len(part) for part in self._parts], np.int64)
        near = np.flatnonzero([first <= high and low <= last for first, last in self._spans])
        # The known ids are looked up among the batch's, so that the table to search in stays small.
        known = pc.index_in(pa.chunked_array([self._parts[at] for at in near], names.type), names)
        codes = np.full(len(names), -1, np.int64)
        if known.null_count < len(known):
            hits, ends = np.flatnonzero(known.is_valid().to_numpy()), sizes[near].cumsum()
            shift = sizes.cumsum()[near] - ends
            codes[known.drop_null().to_numpy()] = hits + shift[np.searchsorted(ends, hits, side="right")]
        new = np.flatnonzero(codes < 0)
        codes[new] = sizes.sum() + np.arange(len(new))
        self._parts.append(names.take(new))
        self._spans.append((low, high))
        return codes[index]


def _span(ids: pa.Array) -> tuple[float, float]:
    """The range of ids that are whole numbers. Where they rise through a table, most batches need not be compared."""
    try:
        ends = pc.min_max(ids.cast(pa.int64()))
    except pa.ArrowException:
        return -np.inf, np.inf
    return ends["min"].as_py(), ends["max"].as_py()
