"""Summaries for a terminal."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence

from mixedac_pl.errors import Caution
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report import wording
from mixedac_pl.report.sections import summary_of
from mixedac_pl.text import printable

_WIDTH = 100


def summary_text(found: Findings | Standings) -> str:
    """The verdict, the values, whatever else was asked, and whether to trust them."""
    summary = summary_of(found)
    opening = _paragraphs(f"{summary.headline}.", *summary.sentences, *summary.failures), aligned(summary.rows)
    closing = _paragraphs(*summary.notes, wording.trust(summary.warnings, summary.failures))
    sections = [(_wrapped(f"{one.title}:"), aligned(one.rows), _paragraphs(*one.sentences)) for one in summary.sections]
    return "\n\n".join([*opening, *("\n".join(filter(None, parts)) for parts in sections), closing])


def warnings_text(warnings: Iterable[Caution]) -> str:
    """Each warning with its remedy."""
    return "\n".join(
        _wrapped(f"warning ({caution.code}): {caution.message} {caution.remedy}", indent="  ") for caution in warnings
    )


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lay rows out as a table, with the first column flush left and the others flush right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        lines.append("   ".join([f"  {row[0]}{gaps[0]}", *rest]))
    return "\n".join(lines)


def _width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else not unicodedata.combining(letter) for letter in text
    )


def _paragraphs(*sentences: str) -> str:
    return "\n".join(map(_wrapped, filter(None, sentences)))


def _wrapped(text: str, indent: str = "") -> str:
    # Flags and column names stay whole, so that they can be copied.
    return textwrap.fill(
        printable(text), _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
