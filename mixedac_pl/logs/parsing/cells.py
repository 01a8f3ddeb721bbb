"""Numbers and flags, however they are spelled."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.logs.limits import MAX_MAGNITUDE
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.table import Batch

_TRUE = ("true", "t", "yes", "y", "on", "wahr", "vrai", "verdadero", "vero", "waar", "ja", "oui", "sí", "✓")
_FALSE = ("false", "f", "no", "n", "off", "falsch", "faux", "falso", "onwaar", "nein", "non")
TRUTH = dict.fromkeys(_TRUE, "1") | dict.fromkeys(_FALSE, "0")
HIVE_NULL = "__hive_default_partition__"
# Among words, "none" and "NA" may well be labels. Among numbers they cannot be.
BLANK = ("", "nan", "#n/a", "<na>", "\\n", HIVE_NULL)
MISSING = (*BLANK, "na", "n/a", "null", "none", "nat", "-", "\u2013", "\u2014", ".", "?")

SPACE = " \0\t\r\n\u00a0\u202f\u2009\u200b\u3000\ufeff"
NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}  # From East Asian keyboards.
_PLAIN = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_EITHER_MARK = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}%?$"


def is_text(cells: pa.Array) -> bool:
    """Whether a column must be parsed to give numbers."""
    kind, types = cells.type, pa.types
    return not (types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_null(kind))


def text(cells: pa.Array) -> pa.Array:
    """Any column as trimmed text, empty where it is null."""
    try:
        spelled = cells.cast(pa.large_string())
    except pa.ArrowException:  # Ids kept as raw bytes.
        spelled = pa.array([None if cell is None else str(cell) for cell in cells.to_pylist()], pa.large_string())
    return pc.utf8_trim(spelled.fill_null(""), SPACE)


def among(cells: pa.Array, words: Iterable[str]) -> np.ndarray:
    """Which cells hold one of these lower-case words."""
    return np.array(pc.is_in(pc.utf8_lower(text(cells)), pa.array(list(words), pa.large_string())))


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells of a text column match."""
    return np.array(pc.match_substring_regex(cells, pattern))


def is_missing(cells: pa.Array) -> np.ndarray:
    """Which cells hold nothing, in any of its spellings."""
    return among(cells, MISSING) if is_text(cells) else np.array(cells.is_null(nan_is_null=True))


def is_empty(cells: pa.Array) -> np.ndarray:
    """Which cells hold nothing at all, not even a word for it."""
    return np.array(pc.equal(text(cells), "")) if is_text(cells) else is_missing(cells)


def is_whole(values: np.ndarray) -> bool:
    """Whether floats are all whole numbers that they hold exactly, as counts and ids are."""
    return values.dtype.kind == "f" and bool(((values == values.round()) & (np.abs(values) < 2**53)).all())


def _bare(cells: pa.Array) -> pa.Array:
    """Take off what spreadsheets put around a number, but for its decimal and thousands marks."""
    bare = text(cells)
    if matches(bare, "[\uff10-\uff19]").any():
        bare = pa.array([cell.translate(NARROW) for cell in bare.to_pylist()], bare.type)
    bare = pc.utf8_lower(bare)
    for pattern, replacement in (
        (r"^'|^=?\"|\"$|[$€£¥₹]", ""),
        ("[\u2212\u2013]", "-"),
        ("[ \u00a0\u202f\u2009'\u2019](\\d{3})", r"\1"),
        ("^[ \u00a0]+|[ \u00a0\u202f]*(%?)$", r"\1"),
        (r"^\(([\d.,]+%?)\)$|^([\d.,]+)-$", r"-\1\2"),
    ):
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    return bare


def _spelled_with(decimal: str) -> str:
    point, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    return rf"^[+-]?(\d*|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})({point}\d*)?(e[+-]?\d+)?%?$"


def parse_numbers(cells: pa.Array, decimal: str = ".") -> tuple[np.ndarray, np.ndarray]:
    """Return the exact values, NaN where there is none, and which cells hold something that is no number."""
    fine = np.zeros(len(cells), bool)
    if not is_text(cells):
        cells = cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False)
        return cells.to_numpy(zero_copy_only=False), fine
    spelled = cells if pa.types.is_string(cells.type) else text(cells)
    if decimal == "." or not pc.any(pc.match_substring(spelled, ".")).as_py():
        plain = spelled if decimal == "." else pc.replace_substring(spelled, ",", ".")
        with suppress(pa.ArrowInvalid):
            return plain.cast(pa.float64()).to_numpy(zero_copy_only=False), fine
    coded = text(cells).dictionary_encode()
    bare = _bare(coded.dictionary)
    valid = matches(bare, _spelled_with(decimal)) | matches(bare, r"^[+-]?inf")
    bare = pc.replace_substring(pc.replace_substring(bare, "," if decimal == "." else ".", ""), decimal, ".")
    # Moving the exponent is exact, where dividing by 100 is not.
    bare = pc.replace_substring_regex(bare, "%$", "e-2")
    valid &= matches(bare, _PLAIN)
    values = np.full(len(bare), np.nan)
    values[valid] = bare.filter(valid).cast(pa.float64()).to_numpy()
    values[among(coded.dictionary, _TRUE)] = 1
    values[among(coded.dictionary, _FALSE)] = 0
    index = coded.indices.to_numpy()
    return values[index], (np.isnan(values) & ~is_missing(coded.dictionary))[index]


class Numbers:
    """Reads numbers with the decimal mark that a sample of the table shows."""

    def __init__(self, sample: Batch, columns: Iterable[str], options: LogOptions) -> None:
        spelled = [] if options.decimal else [name for name in columns if is_text(sample.cells[name])]
        self._marks = {name: _mark(sample.cells[name]) for name in spelled}
        seen = set(self._marks.values()) - {None}
        proven = next(iter(seen)) if len(seen) == 1 else None
        self._usual = options.decimal or proven
        self._holds_words: dict[str, bool] = {}
        self._doubtful = "[.,]" if seen or sample.table.decimal_comma_likely else ","

    def mark(self, column: str) -> str:
        """The column's decimal mark."""
        return self._marks.get(column) or self._usual or "."

    def read(self, batch: Batch, column: str, remedy: str = "Write a number.") -> np.ndarray:
        """The column's values, NaN where a cell is empty."""
        cells = batch.cells[column]
        if is_text(cells) and not (self._marks.get(column) or self._usual):
            marked = matches(text(cells), self._doubtful)
            if marked.any():
                doubt = "Its mark may stand for decimals or for thousands. Say which with --decimal . or --decimal ,"
                batch.refuse(marked & matches(_bare(cells), _EITHER_MARK), column, doubt)
        values, unreadable = parse_numbers(cells, self.mark(column))
        if unreadable.any():
            other = "," if self.mark(column) == "." else "."
            mixed = f"The decimal mark is taken to be {self.mark(column)!r}. Use one throughout, or set --decimal."
            batch.refuse(unreadable & parse_numbers(cells, other)[1], column, remedy)
            batch.refuse(unreadable, column, mixed)
        if is_text(cells):
            self._refuse_stray_words(batch, column, values, remedy)
        return values

    def _refuse_stray_words(self, batch: Batch, column: str, values: np.ndarray, remedy: str) -> None:
        """Yes and no are 1 and 0 only in a column that holds no other number, in this batch or an earlier one."""
        cells = batch.cells[column]
        words = truth_words(cells, values)
        numerals = ~words & ~np.isnan(values)
        # A lone letter may stand for anything, so it does not mix even with 0 and 1.
        letters = words.any() and matches(text(cells.filter(words).unique()), "^[a-zA-Z]$").any()
        numbers = numerals if letters else numerals & (values != 0) & (values != 1)
        if words.any() or numbers.any():
            is_usual = words.any() and (not numbers.any() or words.sum() > numerals.sum())
            if self._holds_words.setdefault(column, bool(is_usual)):
                batch.refuse(numbers, column, "The rest of the column holds yes and no. Correct it.")
            else:
                batch.refuse(words, column, remedy)

    def finite(self, batch: Batch, column: str, remedy: str = "Write a number.") -> np.ndarray:
        """Like ``read``, refusing infinities."""
        values = self.read(batch, column, remedy)
        if not -MAX_MAGNITUDE <= values.min(initial=0) <= values.max(initial=0) <= MAX_MAGNITUDE:
            remedy = f"Write a finite number, below {MAX_MAGNITUDE:g} in size."
            batch.refuse(np.abs(values) > MAX_MAGNITUDE, column, remedy)
        return values

    def holds_numbers(self, sample: Batch, column: str) -> bool:
        """Whether a column is one of numbers or booleans, if need be with slips in it, and not one of labels."""
        cells = sample.cells[column]
        if not is_text(cells):
            return True
        values, unreadable = parse_numbers(cells, self.mark(column))
        empty, words = np.isnan(values), truth_words(cells, values)
        if not empty.any() and not words.any():
            return True
        if numerals := int((~empty & matches(text(cells), r"\d")).sum()):
            # A word that recurs among a few levels, as in 1, 2 and 3+, is a level too.
            if (~empty & (values != 0) & (values != 1)).any():
                unreadable = unreadable | (words & (words.sum() <= 10 * numerals))
            levels = unreadable.sum() >= 3 and len(cells.unique()) <= 24
            return bool(numerals > unreadable.sum() and not levels)
        # N and F both spell no, but together they stand for something else.
        initials = among(cells, "tf").any() and among(cells, "yn").any()
        return not (unreadable.any() or initials or among(cells, ["none"]).any())


def truth_words(cells: pa.Array, values: np.ndarray) -> np.ndarray:
    """Which cells of a text column were read as 1 or 0 from a word for yes or no."""
    words = (values == 0) | (values == 1)
    if words.any():
        coded = cells.filter(words).dictionary_encode()
        words[words] = among(coded.dictionary, TRUTH)[coded.indices.to_numpy()]
    return words


def _mark(cells: pa.Array) -> str | None:
    """The decimal mark that most cells prove, if any does."""
    for part in (cells.slice(0, 256), cells):
        spelled = text(part)
        bare = _bare(spelled.filter(matches(spelled, "[.,]")).unique())
        telling = matches(bare, r"\d")
        point, comma = (matches(bare, _spelled_with(mark)) & telling for mark in ".,")
        if (point != comma).any():
            return "." if point.sum() >= comma.sum() else ","
    return None


def read_flags(batch: Batch, column: str) -> np.ndarray:
    """A column of yes and no. An empty cell is no."""
    cells = batch.cells[column]
    values, unreadable = parse_numbers(cells)
    if unreadable.any():
        values = np.where(unreadable, parse_numbers(cells, ",")[0], values)
        values[among(cells, ["x"])] = 1
    bad = np.where(np.isnan(values), unreadable, (values != 0) & (values != 1))
    batch.refuse(bad, column, "Write 1 or 0, true or false, or yes or no.")
    return values == 1


def read_ends(batch: Batch, columns: Mapping[str, str]) -> tuple[np.ndarray, np.ndarray]:
    """The ``terminal`` and ``timeout`` flags. A column called ``done`` is on at a timeout too, which takes it back."""
    terminal, timeout = (
        read_flags(batch, columns[role]) if role in columns else np.zeros(len(batch), bool)
        for role in ("terminal", "timeout")
    )
    if re.fullmatch(r"(next_|is_)?dones?(_0)?", columns.get("terminal", "").casefold().replace(".", "_")):
        terminal &= ~timeout
    return terminal, timeout if "episode" in columns else timeout | np.isin(batch.rows, batch.table.breaks)
