"""What a study's report is made of: tables, figures and other files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mixedac_pl.files import atomic_file
from mixedac_pl.report.records import csv_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Table:
    """A table, saved as ``<name>.csv`` and shown in Markdown.

    Attributes:
        name: The file's stem.
        title: The heading.
        frame: The tidy numbers.
        note: How they were measured.
        view: A layout for reading, where the tidy one is not.
    """

    name: str
    title: str
    frame: pd.DataFrame
    note: str = ""
    view: pd.DataFrame | None = None

    def write(self, folder: Path) -> str:
        write_text(csv_text(self.frame), folder / f"{self.name}.csv")
        shown = markdown(self.frame if self.view is None else self.view)
        return "\n\n".join(part for part in (f"## {self.title}", self.note, shown) if part)


@dataclass(frozen=True, eq=False)
class Plot:
    """A Matplotlib figure, saved as ``<name>.png``."""

    name: str
    title: str
    figure: "Figure"

    def write(self, folder: Path) -> str:
        with atomic_file(folder / f"{self.name}.png", overwrite=True) as scratch:
            self.figure.savefig(scratch, dpi=110)
        return f"![{self.title}]({self.name}.png)"


@dataclass(frozen=True)
class Document:
    """A text file, with a sentence on what it is for."""

    name: str
    purpose: str
    text: str

    def write(self, folder: Path) -> str:
        write_text(self.text, folder / self.name)
        return f"[{self.name}]({self.name}): {self.purpose}"


# A part of a report. Its ``write`` saves its files in a folder, and returns its section of ``report.md``.
Output = Table | Plot | Document


def write_text(text: str, path: Path) -> None:
    """Replace a file, whole or not at all."""
    with atomic_file(path, overwrite=True) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def markdown(frame: pd.DataFrame) -> str:
    """Lay a table out in Markdown, with three significant digits.

    >>> print(markdown(pd.DataFrame({"method": ["a|b"], "mse": [0.012345]})))
    | method | mse |
    |---|---|
    | a\\|b | 0.0123 |
    """
    head, *body = ([_cell(cell) for cell in row] for row in (frame.columns, *frame.itertuples(index=False)))
    return "\n".join([f"| {' | '.join(head)} |", "|---" * len(head) + "|", *(f"| {' | '.join(r)} |" for r in body)])


def number(value: float) -> str:
    """Three significant digits, and an exponent only for the very large or small."""
    if pd.isna(value):
        return "-"
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e6 else f"{value:.3g}"


def _cell(value: Any) -> str:
    if value is None or value is pd.NA or isinstance(value, float):
        return number(value)  # type: ignore[arg-type]
    return re.sub(r"([\\|<`*]|\](?=\())", r"\\\1", " ".join(str(value).split()))
