"""A report as one HTML file that needs no network and no scripts."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report import plots, wording
from mixedac_pl.report.canvas import render
from mixedac_pl.report.sections import evidence_of, summary_of
from mixedac_pl.text import printable

__all__: list[str] = []


@dataclass(frozen=True)
class _Panel:
    title: str
    plot: Callable[[Any], Figure]
    reading: str


_VALUE = _Panel(
    "Target against logger",
    plots.plot_value,
    "Judge by the difference: the log separates the policies when its bar misses the dotted line at 0. "
    "The two bars above it can overlap even then, because they share the luck of one log.",
)
_RANKING = _Panel(
    "Value of each policy",
    plots.plot_ranking,
    "Further right is better, and dashed lines part the tiers. Bars can overlap where the paired difference is clear, "
    "because all share the luck of one log.",
)
_RATIOS = _Panel(
    "Overlap of the policies",
    plots.plot_ratios,
    "A ratio says how much likelier the target is than the logger to take the logged action. Steps at 0 tell nothing "
    "about the target, and large ratios let a few steps decide. The effective sample size is how many plain steps "
    "the log is worth.",
)
_ASKED = {
    "groups": _Panel(
        "Gain in each group",
        plots.plot_groups,
        "The log separates the policies in a group when its bar misses the dotted line at 0.",
    ),
    "distribution": _Panel(
        "Distribution of the return",
        plots.plot_distribution,
        "A curve further right is better, and its left foot shows the worst cases. Each band holds point by point.",
    ),
    "bounds": _Panel(
        "Bounds under hidden confounding",
        plots.plot_bounds,
        "At 1 stand the usual intervals. The verdict holds as long as the gain's band stays clear of the dotted line.",
    ),
}
_SECTIONS = {
    "Where the value comes from": (
        _Panel(
            "Value by state",
            plots.plot_states,
            "Logged states, grouped along the columns that explain their value best. The band is the mean interval "
            "of a state in the group. Other columns move along, so a slope is not a cause.",
        ),
        _Panel(
            "Where the target gains and loses",
            plots.plot_gains,
            "The target's value less the logger's, over all logged states and not only those of the verdict. "
            "A marker is filled where their intervals do not overlap. Take a hollow one as a hint only.",
        ),
    ),
    "Checks on the estimate": (
        _RATIOS,
        _Panel(
            "Where the target goes",
            plots.plot_occupancy,
            "Logged steps, sorted by how much more often the target would be there. If much of the target's time "
            "falls in the upper rows, which hold few of the log's steps, the value rests on those few.",
        ),
        _Panel(
            "Held-out residuals",
            plots.plot_residuals,
            "How far the fitted values miss on episodes that they were not fitted to. Single steps may scatter, "
            "but the means should stay near 0. A trend or a bend is a sign of misfit.",
        ),
        _Panel(
            "The candidate fits",
            plots.plot_candidates,
            "Each mark is one way to fit the value, with those that held-out episodes favor at the top. A larger dot "
            "counts for more in the answer. If the dots lie far apart, the answer hangs on the choice.",
        ),
        _Panel(
            "The logger's probabilities",
            plots.plot_calibration,
            "Points near the dashed line mean that the logger's probabilities fit the actions in the log. "
            "The bars show how far chance alone would move a point.",
        ),
        _Panel(
            "Estimated against true values",
            plots.plot_reference,
            "Each point is a query state. On the dashed line the estimate is exact, and a bar that crosses the line "
            "is an interval that covers the truth.",
        ),
    ),
}


def page(found: Findings | Standings) -> str:
    """The whole report."""
    if isinstance(found, Standings):
        measured = {name: one for name, one in found.results.items() if one.diagnostics.ratio is not None}
        overlaps = [_draw(_Panel(name, _RATIOS.plot, ""), one) for name, one in measured.items()]
        return _fill("comparison.html", found, comparison=found, overlaps=overlaps, overlap=_RATIOS)
    sections, absent = {heading: list[dict[str, str]]() for heading in _SECTIONS}, []
    for heading, panels in _SECTIONS.items():
        for panel in panels:
            try:
                sections[heading].append(_draw(panel, found))
            except plots.NothingToPlot as reason:
                absent.append((panel.title, str(reason)))
    return _fill("result.html", found, result=found, sections=sections, absent=absent)


def card(found: Findings | Standings) -> str:
    """The verdict and what else was asked, as a fragment for a notebook."""
    return _fill("card.html", found)


def _draw(panel: _Panel, subject: Findings | Standings) -> dict[str, str]:
    # As an image, an SVG can neither run anything nor clash with the ids of another.
    svg = render(panel.plot(subject), "svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
    return {"title": panel.title, "reading": panel.reading, "source": source}


def _fill(template: str, found: Findings | Standings, **values: Any) -> str:
    summary, first = summary_of(found), _draw(_VALUE if isinstance(found, Findings) else _RANKING, found)
    asked = [(one, one.result and _draw(_ASKED[one.plot], one.result)) for one in summary.sections]
    values |= {"wording": wording, "summary": summary, "first": first, "asked": asked, "evidence": evidence_of(found)}
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("mixedac_pl.report"),
        autoescape=True,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
