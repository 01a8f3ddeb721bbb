"""A report as one HTML file that needs no network and no scripts."""

import base64
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context
from markupsafe import Markup

from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report import plots, wording
from mixedac_pl.report.canvas import render
from mixedac_pl.report.sections import contrasts_of, evidence_of, summary_of
from mixedac_pl.text import printable


def page(found: Findings | Standings) -> str:
    """The whole report."""
    return _fill("result.html" if isinstance(found, Findings) else "comparison.html", found)


def card(found: Findings | Standings) -> str:
    """The verdict and what else was asked, as a fragment for a notebook."""
    return _fill("card.html", found)


def _fill(template: str, found: Findings | Standings) -> str:
    absent: dict[str, str] = {}

    def draw(plot: str, subject: Findings | Standings, title: str) -> str:
        try:
            figure = getattr(plots, f"plot_{plot}")(subject)
        except plots.NothingToPlot as reason:
            absent[title] = str(reason)
            return ""
        # As an image, an SVG can neither run anything nor clash with the ids of another.
        svg = render(figure, "svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"

    told = {"summary": summary_of(found), "evidence": evidence_of(found), "contrasts_of": contrasts_of}
    return _environment().get_template(template).render(told, found=found, wording=wording, draw=draw, absent=absent)


@pass_context
def _shown(context: Context, value: Any) -> str:
    """Any value as inert text, with no folders in the paths that it names."""
    if isinstance(value, Markup):
        return value
    found, text = context["found"], str(value)
    for result in [found] if isinstance(found, Findings) else found.results.values():
        text = result.settings.without_folders(text)
    return printable(text)


@cache
def _environment() -> Environment:
    return Environment(
        loader=PackageLoader("mixedac_pl.report"),
        autoescape=True,
        finalize=_shown,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
