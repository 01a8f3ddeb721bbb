"""The one kind of figure that the studies draw: a panel of lines for each problem."""

import math
from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colors, and markers, so that lines differ for the color-blind and in print.
_STYLES = (("#0072B2", "o"), ("#D55E00", "s"), ("#000000", "^"), ("#009E73", "D"), ("#CC79A7", "v"))
_PANELS_IN_A_ROW = 3


def lines(table: pd.DataFrame, x: str, y: str, by: str = "method", label: str = "", *, log: bool = False) -> "Figure":
    """Plot ``y`` against ``x``, with a line for each value of ``by``."""
    from matplotlib.figure import Figure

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
    figure.supylabel(label or y, fontsize="medium")
    figure.legend(handles.values(), map(str, handles), loc="outside upper center", ncols=4, frameon=False)
    return figure
