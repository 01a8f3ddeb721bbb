"""What a study's report is made of: tables, figures and other files."""

import math
import re
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from mixedac_pl.files import atomic_file
from mixedac_pl.report.records import csv_text

# Okabe and Ito's colors, and markers, so that lines differ for the color-blind and in print.
_STYLES = (("#0072B2", "o"), ("#D55E00", "s"), ("#000000", "^"), ("#009E73", "D"), ("#CC79A7", "v"))
_PANELS_IN_A_ROW = 3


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
    figure: Figure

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


def lines(table: pd.DataFrame, x: str, y: str, by: str = "method", *, label: str, log: bool = False) -> Figure:
    """Plot ``y`` against ``x``, with a panel for each problem and a line for each value of ``by``."""
    problems = list(table["problem"].unique())
    columns, rows = min(len(problems), _PANELS_IN_A_ROW), math.ceil(len(problems) / _PANELS_IN_A_ROW)
    figure = Figure(figsize=(max(3.3 * columns, 5.5), 2.7 * rows + 0.4), layout="constrained")
    styles = dict(zip(table[by].unique(), cycle(_STYLES)))
    handles = {}
    for place, problem in enumerate(problems, 1):
        axis = figure.add_subplot(rows, columns, place, title=problem, xlabel=x)
        for name, line in table[table["problem"] == problem].groupby(by, sort=False):
            color, marker = styles[name]
            line = line.sort_values(x)
            (handles[name],) = axis.plot(line[x], line[y], color=color, marker=marker if len(line) < 20 else "")
        if log:
            axis.set(xscale="log", yscale="log")
        axis.spines[["top", "right"]].set_visible(False)
    figure.supylabel(label, fontsize="medium")
    figure.legend(handles.values(), map(str, handles), loc="outside upper center", ncols=4, frameon=False)
    return figure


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
