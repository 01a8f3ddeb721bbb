"""Excel workbooks, which are loaded whole."""

import re
import warnings
import zipfile
from itertools import islice, zip_longest
from pathlib import Path
from typing import IO, Any

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.delimited import HEADER_ROWS, Score, find_header
from mixedac_pl.logs.table import MemoryTable, Table, clean_name, listing, suggestion, to_array


def read_workbook(path: Path, sheet: str | None, score: Score, *, is_query: bool) -> Table:
    """The sheet that holds the log. Formulas count as the values that were saved with them."""
    import openpyxl

    # Its warnings are of styles and extensions, which do not matter here.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        book, headers = openpyxl.load_workbook(file, read_only=True, data_only=True), dict[str, Any]()
        for page in book.worksheets:
            page.reset_dimensions()  # Some writers declare too small a range.
            head = [["" if cell is None else str(cell) for cell in row] for row in islice(page.values, HEADER_ROWS)]
            headers |= {page.title: find_header(head, score)} if any(map(any, head)) else {}
        # Beside a query of one sheet, the name is that of the log's sheet.
        sheet = None if is_query and len(headers) == 1 else sheet
        title = _choose_sheet(path, sheet, {title: merit[0] for title, (merit, _) in headers.items()}, book)
        skip = headers[title][1]
        columns = list(zip_longest(*islice(book[title].values, skip, None)))
        named = [(clean_name("" if name is None else str(name)), to_array(cells)) for name, *cells in columns]
        name = str(path) if len(book.worksheets) == 1 else f"{path} (sheet {title})"
        filled = [(column, cells) for column, cells in named if column or cells.null_count < len(cells)]
        table = MemoryTable(name, filled, lambda row: f"row {row + skip + 2}")
        for cell in (cell for cell in _uncalculated(file, book[title]) if cell.row > skip + 1):
            column = named[cell.column - 1][0]
            remedy = "Open the workbook in a spreadsheet program, recalculate and save it, or write values."
            found = f"{column} is a formula that was never calculated, so the file holds no value for it"
            table.unreadable.setdefault(column, f"{name}, row {cell.row}: {found}. {remedy}")
    table.has_blank_rows = True
    return table


def _uncalculated(file: IO[bytes], page: Any) -> list[Any]:
    """The cells of formulas that have no result."""
    import openpyxl

    archive = zipfile.ZipFile(file)
    if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in archive.namelist() if "sheets/" in name):
        return []
    formulas = openpyxl.load_workbook(file, read_only=True)[page.title]
    formulas.reset_dimensions()
    pairs = (pair for rows in zip(formulas.rows, page.rows, strict=True) for pair in zip(*rows, strict=True))
    results = [result for formula, result in pairs if formula.data_type == "f"]
    # Some libraries save 0 for every result, and ask the spreadsheet to calculate when it opens the file.
    postponed = re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml"))
    if postponed and not any(result.value for result in results):
        return results
    return [result for result in results if result.value is None and result.data_type != "str"]


def _choose_sheet(path: Path, wanted: str | None, known: dict[str, int], book: Any) -> str:
    if not known:
        raise InputError(f"{path} is empty. It needs a header, and one row for each decision.")
    if wanted is not None:
        if title := next((title for title in known if title.strip().casefold() == wanted.strip().casefold()), None):
            return title
        raise InputError(f"{path} has no filled sheet {wanted}.{suggestion(wanted, known)} It has: {listing(known)}.")
    visible = {title: count for title, count in known.items() if book[title].sheet_state == "visible"} or known
    likely = [title for title, count in visible.items() if count >= min(3, max(visible.values()))]
    if len(likely) > 1:
        raise InputError(f"{path} has several sheets that may be meant: {listing(likely)}. Choose with --sheet NAME.")
    return likely[0]
