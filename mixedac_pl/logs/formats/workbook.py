"""Excel workbooks, which are loaded whole."""

import re
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.archives import damage_reported
from mixedac_pl.logs.formats.delimited import HEADER_ROWS, Score, clean_name, find_header
from mixedac_pl.logs.limits import MAX_DOCUMENT_BYTES, check_loaded
from mixedac_pl.logs.table import MemoryTable, Table, listing, suggestion, to_array


def read_workbook(path: Path, unpacked: int, sheet: str | None, score: Score, *, is_query: bool) -> Table:
    """The sheet that holds the log. Formulas count as the values that were saved with them."""
    import openpyxl

    check_loaded(str(path), unpacked, MAX_DOCUMENT_BYTES)
    # Its warnings are of styles and extensions, which do not matter here.
    with damage_reported(path, KeyError, ParseError), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        sheets = {page.title: page for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets}
        headers = {}
        for title, page in sheets.items():
            page.reset_dimensions()  # Some writers declare too small a range.
            head = [_spelled(row) for row in islice(page.iter_rows(values_only=True), HEADER_ROWS)]
            if any(map(any, head)):
                headers[title] = find_header(head, score)
        sheet = None if is_query and len(headers) == 1 else sheet  # The name is then that of the log's sheet.
        title = _choose_sheet(path, sheet, {title: merit[0] for title, (merit, _) in headers.items()}, sheets)
        header, *rows = islice(sheets[title].iter_rows(values_only=True), headers[title][1], None)
        unset = _uncalculated(file, sheets[title], headers[title][1] + 1)
    names = _spelled(header)
    columns = [(name, to_array([row[at] if at < len(row) else None for row in rows])) for at, name in enumerate(names)]
    named = [(name, cells) for name, cells in columns if name or cells.null_count < len(cells)]
    name = str(path) if len(sheets) == 1 else f"{path} (sheet {title})"
    table = MemoryTable(name, named, lambda row: f"row {row + headers[title][1] + 2}")
    table.has_blank_rows = True
    for place, row in unset.items():
        if place < len(names):
            table.unreadable[names[place]] = (
                f"{table.where(row)}: {names[place]} is a formula that was never calculated, so the file holds no "
                "value for it. Open the workbook in a spreadsheet program, recalculate and save it, or write values."
            )
    return table


def _uncalculated(file: IO[bytes], page: Any, skip: int) -> dict[int, int]:
    """For each column with formulas that have no result, the first such row after the ``skip`` of the header."""
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        parts = [name for name in archive.namelist() if "worksheets/" in name and name.endswith(".xml")]
        if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in parts):
            return {}
        # Some libraries save 0 for every result, and ask the spreadsheet to calculate when it opens the file.
        postponed = re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml")) is not None
    formulas = openpyxl.load_workbook(file, read_only=True)[page.title]
    formulas.reset_dimensions()
    empty: dict[int, int] = {}
    first: dict[int, int] = {}
    calculated = not postponed
    for row, cells in enumerate(islice(zip(formulas.iter_rows(), page.iter_rows(), strict=True), skip, None)):
        for place, (formula, result) in enumerate(zip(*cells, strict=True)):
            if formula.data_type == "f":
                first.setdefault(place, row)
                calculated |= bool(result.value)
                if result.value is None and result.data_type != "str":  # That is a result, the empty text.
                    empty.setdefault(place, row)
    return empty if calculated else first


def _spelled(row: Sequence[Any]) -> list[str]:
    return ["" if cell is None else clean_name(str(cell)) for cell in row]


def _choose_sheet(path: Path, wanted: str | None, known: dict[str, int], sheets: Mapping[str, Any]) -> str:
    if not known:
        raise InputError(f"{path} is empty. It needs a header, and one row for each decision.")
    if wanted is not None:
        if title := next((title for title in known if title.strip().casefold() == wanted.strip().casefold()), None):
            return title
        raise InputError(f"{path} has no filled sheet {wanted}.{suggestion(wanted, known)} It has: {listing(known)}.")
    visible = {title: count for title, count in known.items() if sheets[title].sheet_state == "visible"} or known
    likely = [title for title, count in visible.items() if count >= min(3, max(visible.values()))]
    if len(likely) > 1:
        raise InputError(f"{path} has several sheets that may be meant: {listing(likely)}. Choose with --sheet NAME.")
    return likely[0]
