"""Summaries for a terminal."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from mixedac_pl.errors import Caution
from mixedac_pl.report import wording
from mixedac_pl.report.sections import Section, comparison_sections, result_sections
from mixedac_pl.text import printable

if TYPE_CHECKING:
    from mixedac_pl.results.comparison import Comparison
    from mixedac_pl.results.result import Result

__all__: list[str] = []

_WIDTH = 100


def result_text(result: "Result") -> str:
    """The verdict, the three values, whatever else was asked, and whether to trust them."""
    needs = wording.what_it_would_take(result.needs, result.episodes)
    return "\n\n".join(
        [
            _paragraphs(f"{wording.headline(result)}.", wording.margin(result), needs),
            aligned(wording.value_table(result)),
            *map(_section_text, result_sections(result)),
            _paragraphs(
                wording.parties(result), wording.meaning(result), *result.notes, wording.trust(result.warnings)
            ),
        ]
    )


def comparison_text(comparison: "Comparison") -> str:
    """The outcome, the ranking, whatever else was asked, and whether to trust them."""
    result = comparison.any_result
    needs = wording.what_it_would_take(comparison.needs, result.episodes)
    return "\n\n".join(
        [
            _paragraphs(f"{wording.leaders(comparison)}.", wording.lead(comparison), needs),
            aligned(wording.ranking_table(comparison)),
            *map(_section_text, comparison_sections(comparison)),
            _paragraphs(
                wording.ranking_key(comparison),
                wording.meaning(result),
                *result.notes,
                wording.trust(comparison.warnings),
            ),
        ]
    )


def _section_text(section: Section) -> str:
    parts = _wrapped(f"{section.title}:"), aligned(section.rows), _paragraphs(*section.sentences)
    return "\n".join(filter(None, parts))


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
