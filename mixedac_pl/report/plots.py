"""The plots of a report, as Matplotlib figures.

A plot that a method has no data for raises ``NothingToPlot``.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from mixedac_pl.bins import quantile_bins
from mixedac_pl.errors import InputError
from mixedac_pl.findings.groups import FEWEST_SHOWN
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.profiles import Profile
from mixedac_pl.findings.quantities import Quantity
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report.canvas import BLUE, GREY, INK, LOGGER, ORANGE, TARGET, canvas, label
from mixedac_pl.report.wording import measure, percent

_MOST_POINTS = 400
_RATIO_EDGES = (0.0, 0.1, 0.5, 0.9, 1.1, 2.0, 5.0, 20.0)
_OCCUPANCY_EDGES = (0.5, 2.0, 5.0, 20.0)
_DIFFERENCE = {"color": INK, "marker": "D"}
_FATES = {"better": {"color": BLUE, "marker": "^"}, "worse": {"color": ORANGE, "marker": "v"}}
_OPEN = {"color": GREY, "marker": "o", "markerfacecolor": "white"}
_FAMILIES = {"state": "values of states", "action": "values of actions"}


class NothingToPlot(InputError):
    """The result lacks what a plot would show."""


def plot_value(result: Findings) -> Figure:
    """The target's value beside the logger's, and their paired difference."""
    rows = [("target", result.target, TARGET), (result.settings.rival, result.baseline, LOGGER)]
    count = 1 if result.context.contrast.obstacle else 2
    with canvas(1.6 * count - 0.3, count, height_ratios=[2, 1][:count]) as (figure, (values, *gaps)):
        _draw_intervals(values, rows[:count], _axis_name("value", result.target, result.settings.level))
        for gap in gaps:
            _draw_intervals(gap, [("difference", result.difference, _DIFFERENCE)], _gain(result))
            gap.axvline(0, color=GREY, linestyle=":")
    return figure


def plot_ranking(comparison: Standings) -> Figure:
    """The value of each policy, best first, with a line between tiers."""
    ranking = comparison.ranking
    rows = [(one.name, one.estimate, TARGET if one.name in comparison.results else LOGGER) for one in ranking]
    with canvas(0.8 + 0.4 * len(ranking)) as (figure, (axis,)):
        _draw_intervals(axis, rows, _axis_name(measure(comparison), ranking[0].estimate, comparison.level))
        for row in range(1, len(ranking)):
            if ranking[row].tier != ranking[row - 1].tier:
                axis.axhline(row - 0.5, color=GREY, linestyle="--", linewidth=0.8)
    return figure


def plot_groups(result: Findings) -> Figure:
    """A forest plot: the gain over the logger in each group, and over all. Without a logger, the values."""
    contrast = result.context.contrast
    if contrast.groups is None:
        raise NothingToPlot("No groups were asked for.")
    name, whole = ("value", result.target) if contrast.obstacle else (_gain(result), result.difference)
    rows = [(row.name, row.target if contrast.obstacle else row.difference, TARGET) for row in contrast.groups.rows]
    with canvas(1.1 + 0.36 * len(rows)) as (figure, (axis,)):
        _draw_intervals(axis, [*rows, ("all", whole, _DIFFERENCE)], name)
        axis.axhline(len(rows) - 0.5, color=GREY, linewidth=0.8)
        if not contrast.obstacle:
            axis.axvline(0, color=GREY, linestyle=":")
    return figure


def plot_segments(result: Findings) -> Figure:
    """The gain in each segment of the state columns along which it varies most."""
    if not (segments := result.context.segments):
        raise NothingToPlot("They are not worked out for this method, question or size of log. Ask with --by.")
    sizes = [len(groups.rows) + 1 for groups in segments.values()]
    with canvas(0.6 + 0.34 * sum(sizes), len(sizes), sharex=True, height_ratios=sizes) as (figure, axes):
        for axis, (column, groups) in zip(axes, segments.items(), strict=True):
            rows = [(row.name, row.difference, _FATES.get(row.difference.verdict, _OPEN)) for row in groups.rows]
            _draw_intervals(axis, rows, _gain(result) if axis is axes[-1] else "")
            axis.axvline(0, color=GREY, linestyle=":")
            axis.set_title(label(column, 28), weight="bold")
    return figure


def plot_actions(result: Findings) -> Figure:
    """The use of the action in which the policies differ most, along the state columns where they part."""
    if (actions := result.context.actions) is None or not actions.profiles:
        raise NothingToPlot("No state column is known to tell where the policies act differently.")
    return _plot_profiles(result, actions.profiles, "share" if result.encoder.action_labels else "mean")


def plot_distribution(result: Findings) -> Figure:
    """The distribution functions of the target's and the logger's return, with their bands."""
    if (target := result.distribution) is None:
        raise NothingToPlot("The distribution was not asked for.")
    with canvas(2.9) as (figure, (axis,)):
        ends = []
        rival = result.settings.rival, target.baseline or target.logger, ORANGE, "--"
        for name, returns, color, dashes in (("target", target, BLUE, "-"), rival):
            if returns is not None:
                axis.fill_between(returns.grid, *returns.band, color=color, alpha=0.18, linewidth=0)
                axis.plot(returns.grid, returns.chance, color=color, linestyle=dashes, label=name)
                ends += [returns.quantile(q).value for q in (0.002, 0.998)]
        # A grid may reach far past where anything happens.
        if room := 0.05 * np.ptp(ends):
            axis.set_xlim(min(ends) - room, max(ends) + room)
        axis.set(xlabel="return", ylabel="chance of at most that", ylim=(-0.03, 1.03))
    return figure


def plot_bounds(result: Findings) -> Figure:
    """The bounds on the value and on the gain, against the strength of hidden confounding."""
    if (bounds := result.bounds) is None:
        raise NothingToPlot("No bounds were asked for.")
    strength, *ends = bounds.curve.T
    panels = [("value", ends[:2], BLUE), (_gain(result), ends[2:], INK)][: 1 if result.context.contrast.obstacle else 2]
    with canvas(0.7 + 1.5 * len(panels), len(panels), sharex=True) as (figure, axes):
        for axis, (name, (low, high), color) in zip(axes, panels, strict=True):
            axis.fill_between(strength, low, high, color=color, alpha=0.15, linewidth=0)
            axis.plot(strength, low, strength, high, color=color)
            axis.axvline(bounds.strength, color=GREY, linestyle="--", linewidth=1, label="asked")
            axis.set(ylabel=name, xscale="log")
        if len(panels) > 1:
            axis.axhline(0, color=GREY, linestyle=":")
        if 1 < bounds.breaking_point < np.inf:
            axis.plot(bounds.breaking_point, 0, linestyle="", label="verdict lost", **LOGGER)
        axis.set_xlabel("factor on the odds of an action")
        axis.xaxis.set(
            major_locator=LogLocator(subs=(1, 1.5, 2, 3, 5) if strength[-1] < 30 else (1, 3)),
            major_formatter=FuncFormatter(lambda tick, _: f"{tick:g}"),
            minor_formatter=NullFormatter(),
        )
    return figure


def plot_states(result: Findings) -> Figure:
    """V(s) with its band, along the state columns that it depends on most."""
    return _plot_profiles(result, _profiles(result), "value")


def _plot_profiles(result: Findings, profiles: Sequence[Profile], name: str) -> Figure:
    with canvas(0.4 + 1.7 * len(profiles), len(profiles)) as (figure, axes):
        for axis, profile in zip(axes, profiles, strict=True):
            at, joined = _draw_column(axis, profile), not profile.categories
            if joined:
                axis.fill_between(at, profile.low, profile.high, color=BLUE, alpha=0.2, linewidth=0)
            else:
                axis.vlines(at, profile.low, profile.high, color=BLUE, alpha=0.3, linewidth=8)
            axis.plot(at, profile.value, linestyle="-" if joined else "", label="target", **TARGET)
            if np.isfinite(profile.logger).any():
                dashes = "--" if joined else ""
                axis.plot(at, profile.logger, linestyle=dashes, mfc="none", label=result.settings.rival, **LOGGER)
            axis.set_ylabel(name)
    return figure


def plot_gains(result: Findings) -> Figure:
    """The target's value less the logger's, along the state columns where it varies most."""
    profiles = _profiles(result, gains=True)
    with canvas(0.4 + 1.7 * len(profiles), len(profiles), sharey=True) as (figure, axes):
        for axis, profile in zip(axes, profiles, strict=True):
            at, gain = _draw_column(axis, profile), profile.value - profile.logger
            axis.axhline(0, color=GREY, linewidth=0.8)
            for name, side, color, marker in (("gains", gain >= 0, BLUE, "^"), ("loses", gain < 0, ORANGE, "v")):
                axis.vlines(at[side], 0, gain[side], color=color)
                faces = np.where(profile.is_apart[side], color, "white")
                axis.scatter(at[side], gain[side], 50, faces, marker=marker, edgecolors=color, zorder=3)
                axis.plot([], [], marker, color=color, markersize=7, label=f"target {name}")
            axis.set_ylabel("gain")
            axis.margins(y=0.12)
    return figure


def plot_ratios(result: Findings) -> Figure:
    """How much more often than the logger the target takes the logged actions, and the sample size that leaves."""
    if result.diagnostics.ratio is None or not len(result.diagnostics.ratio):
        raise NothingToPlot("This method reports no probability ratios.")
    ratio, weights = result.diagnostics.ratio.numpy(), result.diagnostics.weights
    shares = np.bincount(np.searchsorted(_RATIO_EDGES, ratio), minlength=len(_RATIO_EDGES) + 1) / len(ratio)
    spans = [f"{low:g} to {high:g}" for low, high in pairwise(_RATIO_EDGES)]
    with canvas(2.9) as (figure, (axis,)):
        _draw_shares(axis, ["0", *spans, f"over {_RATIO_EDGES[-1]:g}"], shares, color=BLUE)
        axis.set(xlabel="share of steps", ylabel="ratio", xlim=(0, 1.25 * shares.max()))
        if "effective_sample_size" in weights:
            size, count = weights["effective_sample_size"], weights.get("count", result.steps)
            figure.suptitle(f"Effective sample size: {size:,.0f} of {count:,.0f} steps", size=10)
    return figure


def plot_occupancy(result: Findings) -> Figure:
    """How much of the target's time is spent in places that the log seldom shows."""
    occupancy = result.diagnostics.occupancy
    if occupancy is None or not (occupancy > 0).any():
        raise NothingToPlot("This method does not estimate where the target goes.")
    # An estimated ratio can be negative where the target never goes.
    ratio = occupancy.numpy().clip(0)
    ratio = ratio / ratio.mean()
    place, rows = np.searchsorted(_OCCUPANCY_EDGES, ratio), np.arange(len(_OCCUPANCY_EDGES) + 1)
    spans = [f"{low:g} to {high:g}" for low, high in pairwise((0, *_OCCUPANCY_EDGES))]
    sides = (("the target's time", ratio, BLUE, "", 0.2), ("the log's steps", None, ORANGE, "///", -0.2))
    with canvas(2.9) as (figure, (axis,)):
        for name, weights, color, hatch, shift in sides:
            shares = np.bincount(place, weights, len(rows)) / len(ratio)
            _draw_shares(
                axis, rows + shift, shares, height=0.38, color=color, hatch=hatch, edgecolor="white", label=name
            )
        axis.set_yticks(rows, [*spans, f"over {_OCCUPANCY_EDGES[-1]:g}"])
        axis.set(ylabel="times as often as the log", xlim=(0, 1.25))
    return figure


def plot_residuals(result: Findings) -> Figure:
    """Held-out Bellman residuals against fitted values: their mean and spread in each group of steps."""
    if result.diagnostics.fitted is None or result.diagnostics.residual is None or not len(result.diagnostics.fitted):
        raise NothingToPlot("This method reports no held-out residuals.")
    fitted, residual = result.diagnostics.fitted.numpy(), result.diagnostics.residual.numpy()
    bins = [rows for rows in quantile_bins(fitted, len(fitted) // FEWEST_SHOWN) if len(rows) >= FEWEST_SHOWN]
    figures = [(fitted[rows].mean(), residual[rows].mean(), residual[rows].std()) for rows in bins]
    at, mean, spread = np.reshape(figures, (-1, 3)).T
    with canvas(2.9) as (figure, (axis,)):
        axis.axhline(0, color=INK, linewidth=0.8)
        axis.vlines(at, mean - spread, mean + spread, color=GREY, alpha=0.6, linewidth=4, label="standard deviation")
        axis.plot(at, mean, label="mean", **TARGET)
        axis.set(xlabel="fitted value", ylabel="held-out residual")
    return figure


def plot_candidates(result: Findings) -> Figure:
    """The value that each candidate fit gives, in the order in which the selection prefers them.

    Candidates go by their weight in the answer and then by score, since a selection may weigh more than the score.
    Scores compare only within a family, so each has its own panel.
    """
    families: dict[str, list[dict[str, Any]]] = {}
    for row in result.diagnostics.candidates:
        if np.isfinite(np.array([row.get("value"), row.get("score")], float)).all():
            families.setdefault(row.get("family", ""), []).append(row)
    if not families:
        raise NothingToPlot("This method does not choose among candidates.")
    heaviest = max(row.get("weight") or 0 for rows in families.values() for row in rows) or 1
    with canvas(0.8 + 1.8 * len(families), len(families), sharex=True) as (figure, axes):
        for axis, (family, rows) in zip(axes, families.items(), strict=True):
            rows.sort(key=lambda row: (-(row.get("weight") or 0), row["score"]))
            value, weight = np.array([(row["value"], row.get("weight") or 0) for row in rows], float).T
            # Those far behind tell nothing about the choice, and would squeeze the others into a corner.
            used = int((weight > 0).sum())
            place = 1 + np.arange(min(len(rows), used + max(used, 20)))
            axis.axvline(result.value, color=GREY, linestyle=":", label="answer")
            axis.plot(value[used : len(place)], place[used:], "x", color=GREY, markersize=4, label="not used")
            areas = 14 + 60 * weight[:used] / heaviest
            axis.scatter(value[:used], place[:used], areas, BLUE, edgecolors="white", zorder=3)
            axis.plot([], [], linestyle="", label="used", **TARGET)
            axis.set(ylabel="order of choice", ylim=(1.08 * len(place) + 0.5, 0.5 - 0.08 * len(place)))
            axis.set_title(_FAMILIES.get(family, label(family)))
            axis.yaxis.set_major_locator(MaxNLocator(4, integer=True))
            axis.set_yticks([1, *(tick for tick in axis.get_yticks() if 1 < tick <= len(place))])
        axis.set_xlabel("the candidate's value")
    return figure


def plot_calibration(result: Findings) -> Figure:
    """How often the logger did something, against how often its probabilities say that it would."""
    rows = result.diagnostics.behavior.get("calibration")
    if not rows:
        raise NothingToPlot("This method gives no calibration of them on this log.")
    predicted, observed, count = np.array([(row["predicted"], row["observed"], row["count"]) for row in rows], float).T
    with canvas(2.9) as (figure, (axis,)):
        axis.axline((0, 0), slope=1, color=GREY, linestyle="--", linewidth=1)
        noise = 2 * np.sqrt((predicted * (1 - predicted)).clip(0) / count.clip(1))
        axis.errorbar(predicted, observed, noise, linestyle="", **TARGET)
        axis.set(xlabel="predicted share", ylabel="observed share", xlim=(-0.03, 1.03), ylim=(-0.03, 1.03))
    return figure


def plot_reference(result: Findings) -> Figure:
    """Estimated against true values."""
    if result.reference is None or not np.isfinite(result.values).any():
        raise NothingToPlot("There are no true values to set the estimates against.")
    shown = _thinned(len(result.values))
    true, estimated = result.reference[shown], result.values[shown]
    with canvas(2.9) as (figure, (axis,)):
        axis.vlines(true, *result.intervals[shown].T, color=BLUE, alpha=0.2)
        axis.plot(true, estimated, linestyle="", markersize=3, **TARGET)
        axis.axline((true[0], true[0]), slope=1, color=GREY, linestyle="--", linewidth=1)
        axis.set(xlabel="true value", ylabel="estimated value")
        figure.suptitle(f"Mean squared error: {np.mean((result.values - result.reference) ** 2):.3g}", size=10)
    return figure


def _gain(result: Findings) -> str:
    return f"target \N{MINUS SIGN} {result.settings.rival}"


def _axis_name(name: str, example: Quantity, level: float) -> str:
    return f"{name}, with {percent(level)} interval" if example.has_interval else name


def _draw_shares(axis: Axes, at: Any, shares: np.ndarray, **look: Any) -> None:
    texts = ["" if not share else f"{share:.1%}" if share >= 0.001 else "<0.1%" for share in shares]
    axis.bar_label(axis.barh(at, shares, **look), texts, padding=3)
    axis.set_xticks([])
    axis.spines["bottom"].set_visible(False)


def _draw_intervals(axis: Axes, rows: Sequence[tuple[str, Quantity, dict[str, Any]]], name: str) -> None:
    for row, (_, quantity, look) in enumerate(rows):
        axis.plot(quantity.interval, [row, row], color=look["color"], linewidth=2, marker="|", markersize=9)
        axis.plot(quantity.value, row, markersize=8, **look)
    axis.set_yticks(range(len(rows)), [label(row[0], 16) for row in rows])
    axis.set(xlabel=name, ylim=(len(rows) - 0.4, -0.6))
    axis.tick_params(axis="y", length=0)
    axis.spines["left"].set_visible(False)
    axis.margins(x=0.08)
    axis.locator_params(axis="x", nbins=4)


def _profiles(result: Findings, *, gains: bool = False) -> tuple[Profile, ...]:
    profiles = result.context.gain_profiles if gains else result.context.value_profiles
    if not profiles:
        raise NothingToPlot(f"No state column moves the estimated {'gain' if gains else 'value'}.")
    return profiles


def _draw_column(axis: Axes, profile: Profile) -> np.ndarray:
    axis.set_xlabel(label(profile.column))
    if profile.categories:
        crowded = len(profile.categories) > 4
        names = [label(name, 10 if crowded else 40 // len(profile.categories)) for name in profile.categories]
        axis.set_xticks(profile.position, names, rotation=90 * crowded)
        axis.set_xlim(-0.5, len(names) - 0.5)
    elif set(profile.position) == {0, 1}:
        axis.set(xticks=[0, 1], xlim=(-0.5, 1.5))
    return profile.position


def _thinned(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:_MOST_POINTS]
