"""CSV and its kin, as spreadsheets and people save them."""

import csv
import re
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import islice

import pyarrow as pa
import pyarrow.csv

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.textfile import TextFile
from mixedac_pl.logs.limits import MAX_LINE_BYTES, check_width
from mixedac_pl.logs.table import Table, clean_name

HEADER_ROWS = 100
Score = Callable[[Sequence[str]], int]


def find_header(rows: Sequence[Sequence[str]], score: Score) -> tuple[tuple[int, int], int]:
    """Which row names the columns, under any titles, and how well it does so."""
    merits = [(score(row), sum(bool(cell.strip()) for cell in row)) for row in rows]
    # An index column has no name, so the header may have one filled cell fewer than the rows below it.
    known, widest = max(merits)[0], max(width for _, width in merits)
    best = merits.index(max(merits)) if known else next(at for at, m in enumerate(merits) if m[1] >= max(widest - 1, 1))
    return merits[best], best


class DelimitedTable(Table):
    """Every cell is read as text, so that one set of rules gives numbers and labels for all formats."""

    has_blank_rows = True

    def __init__(self, file: TextFile, delimiter: str | None, score: Score) -> None:
        self.name, self.notes, self._file = file.name, file.notes, file
        with file.text("replace") as text:
            lines = [text.readline(MAX_LINE_BYTES) for _ in range(HEADER_ROWS)]
        if max(map(len, lines)) == MAX_LINE_BYTES:
            raise InputError(f"{self.name} has a line of over {MAX_LINE_BYTES >> 20} MiB, which is the limit.")
        if not any(re.search(r"\w", line) for line in lines):
            raise InputError(f"{self.name} is empty. It needs a header, and one row for each decision.")
        # The limit holds for the whole process, so it is never lowered. Its default is 128 KiB.
        csv.field_size_limit(max(csv.field_size_limit(), 2**31 - 1))
        declared = re.match(r'"?sep=(.)', file.start)
        merits = {
            mark: find_header([next(csv.reader([line], delimiter=mark)) for line in lines], score)
            for mark in delimiter or (declared[1] if declared else ";,\t|")
        }
        # The first wins a tie, so a file of one column keeps its decimal commas.
        self._delimiter = max(merits, key=lambda mark: merits[mark][0])
        (_, width), self._skip = merits[self._delimiter]
        check_width(self.name, width)
        if width == 1 and len(merits) > 1 and score(lines[self._skip].split()) > 1:
            self._delimiter = " "
        self.decimal_comma_likely = self._delimiter == ";" and width > 1
        (_, header, self._skip), *records = islice(self._records(), HEADER_ROWS)
        names = [clean_name(cell) for cell in header]
        names[0] = names[0].removeprefix("#").strip()  # As NumPy writes it.
        rows = [cells for _, cells, _ in records if not _is_layout(cells)]
        if rows and all(len(row) == len(names) + 1 for row in rows):
            # Either every row ends in a delimiter, or R wrote row names, which have no header.
            names = ["", *names] if any(row[-1].strip() for row in rows) else [*names, ""]
        while rows and not names[-1] and all(len(row) < len(names) for row in rows):
            names.pop()
        self.columns, self.size = names, max(file.size, 8 * file.lines * len(names))
        if file.quotes % 2:  # An inch mark, or a quote that Arrow would let take in all the rows after it.
            deque(self._records(strict=True), 0)

    def _records(self, *, strict: bool = False) -> Iterator[tuple[int, list[str], int]]:
        """The rows after the skipped lines, with the lines on which each begins and ends."""
        with self._file.text("replace") as text:
            reader = csv.reader(islice(text, self._skip, None), delimiter=self._delimiter, strict=strict)
            line = self._skip
            try:
                for cells in reader:
                    if cells:
                        yield line + 1, cells, self._skip + reader.line_num
                    line = self._skip + reader.line_num
            except csv.Error:
                remedy = "Close it; if the file is cut off, copy or save it again."
                raise InputError(f"{self.name}, line {line + 1}: a quote is never closed. {remedy}") from None

    def where(self, row: int) -> str:
        # Counted only when a message needs it, as blank lines and quoted line breaks move rows off their lines.
        lines = (line for line, cells, _ in self._records() if len(cells) == len(self.columns))
        return f"{self.name}, line {next(islice(lines, row, None), row + self._skip + 1)}"

    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        if not any(self._records()):
            return
        places = list(map(str, range(len(self.columns))))
        wanted = {column: places[self.columns.index(column)] for column in columns}
        read = pa.csv.ReadOptions(use_threads=False, block_size=MAX_LINE_BYTES, skip_rows=self._skip)
        read.column_names, read.encoding = places, self._file.encoding
        parse = pa.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True)
        parse.invalid_row_handler = lambda row: "skip" if _is_layout(row.text.split(self._delimiter)) else "error"
        convert = pa.csv.ConvertOptions(null_values=[""], strings_can_be_null=True)
        convert.include_columns, convert.column_types = list(wanted.values()), dict.fromkeys(places, pa.string())
        try:
            for part in filter(len, pa.csv.open_csv(self._file.binary(), read, parse, convert)):
                yield {column: part[place] for column, place in wanted.items()}
        except (pa.ArrowInvalid, UnicodeError) as error:
            raise self._fault(error) from None

    def _fault(self, error: Exception) -> InputError:
        for line, cells, _ in self._records():
            if "\ufffd" in "".join(cells):
                remedy = "Name its encoding with --encoding, or save it as UTF-8."
                return InputError(f"{self.name}, line {line}: this is not {self._file.encoding} text. {remedy}")
            if len(cells) != len(self.columns) and not _is_layout(cells):
                remedy = (
                    "If the file is cut off, copy or save it again; if not, complete or remove the line."
                    if len(cells) < len(self.columns)
                    else f"Put quotes around values that hold {self._delimiter!r}."
                )
                found = f"the row has {len(cells)} fields, where the header has {len(self.columns)}"
                return InputError(f"{self.name}, line {line}: {found}. {remedy}")
        return InputError(f"{self.name} has a row of over {MAX_LINE_BYTES >> 20} MiB ({error}). Check its quotes.")


def _is_layout(cells: Sequence[str]) -> bool:
    """Whether a line is blank, a comment, or the fence of a table that was pasted from Markdown."""
    # An id such as #12 does not make a comment of a row that lacks some fields.
    is_blank = not "".join(cells).strip().strip("\x1a")
    return is_blank or cells[0].lstrip().startswith(("#", "```") if len(cells) == 1 else "# ")
