"""CSV and its kin, as spreadsheets and people save them."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.limits import MAX_LINE_BYTES, check_width
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.table import Batch, Table, Wanted

HEADER_ROWS = 100
Score = Callable[[Sequence[str]], int]

_BLOCK_BYTES = 2**23


def find_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[tuple[int, int], int]:
    """Which row names the columns, under any titles, and how well it does so."""
    merits = [(score(row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    # An index column has no name, so the header may have one filled cell fewer than the rows below it.
    known, widest = max(merits)[0], max(width for _, width in merits)
    best = merits.index(max(merits)) if known else next(at for at, m in enumerate(merits) if m[1] >= max(widest - 1, 1))
    return merits[best], best


def clean_name(name: str) -> str:
    """A header cell without what surrounds the name."""
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").split()).strip("\"'")


class DelimitedTable(Table):
    """Every cell is read as text, so that one set of rules gives numbers and labels for all formats."""

    has_blank_rows = True

    def __init__(self, file: TextFile, options: LogOptions, score: Score) -> None:
        self.name, self.notes, self._file = file.name, file.notes, file
        if file.longest_line >= MAX_LINE_BYTES:
            raise InputError(f"{self.name} has a line of over {MAX_LINE_BYTES >> 20} MiB, which is the limit.")
        with file.text() as text:
            lines = list(islice(filter(str.strip, text), HEADER_ROWS))
        if not any(re.search(r"\w", line) for line in lines):
            raise InputError(f"{self.name} is empty. It needs a header, and one row for each decision.")
        # The limit holds for the whole process, so it is never lowered. Its default is 128 KiB.
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
        declared = re.match(r'"?sep=(.)', lines[0])
        stated = options.delimiter or (declared and declared[1])
        marks = [stated] if stated else ",;\t|"
        merits = {mark: find_header([self._split(line, mark) for line in lines], score) for mark in marks}
        self._delimiter = max(merits, key=lambda delimiter: merits[delimiter][0])
        (_, width), at = merits[self._delimiter]
        check_width(self.name, width)
        if width == 1 and not stated and score(lines[at].split()) > 1:
            self._delimiter = " "
        elif width == 1 and not stated and len(lines[at].split(",")) == 1:
            self._delimiter = ";" if any("," in line for line in lines[at:]) else ","
        self.decimal_comma_likely = self._delimiter == ";"
        self._read_header(lines[at])
        self.size = max(file.size, 8 * file.lines * len(self.columns))

    def _split(self, line: str, delimiter: str) -> list[str]:
        try:
            return [clean_name(cell) for cell in next(csv.reader([line], delimiter=delimiter))]
        except csv.Error:
            return [line]

    def _read_header(self, line: str) -> None:
        with self._file.text() as text:
            self._titles = next(at for at, other in enumerate(text) if other == line)
        records = list(islice(self._records(), HEADER_ROWS))
        names = [clean_name(cell) for cell in records[0][1]]
        names[0] = names[0].removeprefix("#").strip()  # As NumPy writes it.
        self._skip = records[0][2]
        rows = [cells for _, cells, _ in records[1:] if not _is_layout(cells)]
        if rows and all(len(row) == len(names) + 1 for row in rows):
            # Either every row ends in a delimiter, or R wrote row names, which have no header.
            names = ["", *names] if any(row[-1].strip() for row in rows) else [*names, ""]
        while rows and not names[-1] and all(len(row) < len(names) for row in rows):
            names.pop()
        self.columns = names

    def _records(self) -> Iterator[tuple[int, list[str], int]]:
        """The header and every row after it, with the lines on which each begins and ends."""
        with self._file.text() as text:
            reader = csv.reader(islice(text, self._titles, None), delimiter=self._delimiter)
            line = self._titles
            try:
                for cells in reader:
                    if cells:
                        yield line + 1, cells, self._titles + reader.line_num
                    line = self._titles + reader.line_num
            except csv.Error as error:
                raise InputError(f"{self.name}, line {line + 1}: {error}. Is a quote not closed?") from None

    def where(self, row: int) -> str:
        # Counted only when a message needs it, as blank lines and quoted line breaks move rows off their lines.
        lines = (line for line, cells, _ in islice(self._records(), 1, None) if len(cells) == len(self.columns))
        return f"{self.name}, line {next(islice(lines, row, None), row + self._skip + 1)}"

    def batches(self, columns: Collection[str], wanted: Wanted | None = None) -> Iterator[Batch]:
        places = {column: str(self.columns.index(column)) for column in columns}
        parse = pa.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True)
        parse.invalid_row_handler = lambda row: "skip" if _is_layout(row.text.split(self._delimiter)) else "error"
        convert = pa.csv.ConvertOptions(
            column_types=dict.fromkeys(places.values(), pa.string()),
            include_columns=list(places.values()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        )
        read = pa.csv.ReadOptions(use_threads=False, column_names=list(map(str, range(len(self.columns)))))
        start = 0
        for block in self._blocks():
            read.block_size = len(block) + 1
            try:
                cells = pa.csv.read_csv(pa.BufferReader(block), read, parse, convert)
            except pa.ArrowInvalid as error:
                raise self._ragged(error) from None
            named = {column: cells[place].combine_chunks() for column, place in places.items()}
            yield Batch(self, named, np.arange(start, start + len(cells)))
            start += len(cells)

    def _blocks(self) -> Iterator[bytes]:
        """The rows as UTF-8, cut at line ends outside quotes."""
        with self._file.text() as text:
            for _ in range(self._skip):
                text.readline()
            while block := text.read(_BLOCK_BYTES):
                lines = [block, text.readline()]
                quotes, extra = sum(line.count('"') for line in lines), 0
                while quotes % 2 and extra < MAX_LINE_BYTES and (line := text.readline()):
                    lines.append(line)
                    quotes, extra = quotes + line.count('"'), extra + len(line)
                if quotes % 2 and self._ends_in_quote(lines):
                    raise InputError(f"{self.name} has a quote that is never closed. Is the file cut off?")
                if (joined := "".join(lines).rstrip("\x1a")).strip():
                    yield joined.encode()

    def _ends_in_quote(self, lines: list[str]) -> bool:
        # A quote opens a field only at its start. Elsewhere it is an inch mark.
        start = rf"(?:^|(?<=[\r\n{re.escape(self._delimiter)}]))"
        rest = re.sub(rf'{start}"[^"]*+(?:""[^"]*+)*+"', "x", "".join(lines))
        return re.search(rf'{start}"', rest) is not None

    def _ragged(self, error: Exception) -> InputError:
        for line, cells, _ in islice(self._records(), 1, None):
            if len(cells) != len(self.columns) and not _is_layout(cells):
                remedy = (
                    "If the file is cut off, copy or save it again; if not, complete or remove the line."
                    if len(cells) < len(self.columns)
                    else f"Put quotes around values that hold {self._delimiter!r}."
                )
                found = f"the row has {len(cells)} fields, where the header has {len(self.columns)}"
                return InputError(f"{self.name}, line {line}: {found}. {remedy}")
        return InputError(f"{self.name} cannot be read as a table ({error}). Check its quotes and its delimiter.")


def _is_layout(cells: Sequence[str]) -> bool:
    """Whether a line is blank, a comment, or the fence of a table that was pasted from Markdown."""
    # An id such as #12 does not make a comment of a row that lacks some fields.
    return not "".join(cells).strip() or cells[0].lstrip().startswith(("#", "```") if len(cells) == 1 else "# ")
