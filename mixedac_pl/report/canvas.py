"""The look that all plots share."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mixedac_pl.text import printable

# Okabe and Ito's colors. Markers and dashes repeat whatever a color says, for print and for the color-blind.
BLUE, ORANGE, INK, GREY = "#0072B2", "#D55E00", "#1F2933", "#7B8794"
TARGET: dict[str, Any] = {"color": BLUE, "marker": "o"}
LOGGER: dict[str, Any] = {"color": ORANGE, "marker": "s"}

# About as wide as a phone, so that the text is never scaled down much.
_WIDTH = 4.2

_STYLE = {
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "figure.constrained_layout.hspace": 0.08,
    "legend.frameon": False,
    "lines.markersize": 5,
    "svg.fonttype": "none",
    "svg.hashsalt": "mixedac",
}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        # A notebook only knows how to show a plain Figure once pyplot has drawn something.
        return render(self, "png", dpi=130)


@contextmanager
def canvas(height: float, rows: int = 1, **options: Any) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a new figure and its stacked axes, whose last gives the legend. The user's Matplotlib is left as it is."""
    with style.context(["default", _STYLE]):
        figure = _Figure(figsize=(_WIDTH, height), layout="constrained")
        axes = list(figure.subplots(rows, squeeze=False, **options)[:, 0])
        for axis in axes:
            axis.locator_params(nbins=5)
        yield figure, axes
        handles, names = axes[-1].get_legend_handles_labels()
        if handles:
            figure.legend(handles, names, loc="outside upper center", ncols=max(len(names), 2))


def render(figure: Figure, kind: str, **options: Any) -> bytes:
    """Draw a figure as the bytes of an image file."""
    buffer = io.BytesIO()
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # SVG keeps text as text, and a browser has glyphs that Matplotlib's font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format=kind, **options)
    return buffer.getvalue()


def label(text: str, width: int = 40) -> str:
    """Fit a user's text into two lines of a plot, where a dollar sign would otherwise begin a formula."""
    lines = textwrap.wrap(printable(text), width)
    if len(lines) > 2:
        lines = [lines[0], f"\N{HORIZONTAL ELLIPSIS}{printable(text)[1 - width :]}"]
    return "\n".join(lines).replace("$", r"\$")
