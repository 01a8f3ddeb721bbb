"""Reasons to doubt any estimate from a log, whatever the method."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from mixedac_pl.errors import Caution
from mixedac_pl.metrics.ratios import mean_ratio_error

_FEW_EPISODES = 20
_LEAST_MEAN = 0.85
_LEAST_SHARE, _LEAST_STEPS = 0.05, 30
# A mean ratio or a frequency is off if it misses by this much, and by this many standard errors.
_MISS, _EVIDENCE = 0.1, 4.0
_FAR_ACTIONS = 3.0

NARROW = "logger_too_narrow"
_OWN_ROW = "Check that behavior_prob is the logger's probability of the action in its own row"
_EXPLORE = "Evaluate a target nearer to the logger, or log with a policy that chooses at random some of the time."


def log_cautions(
    weights: Mapping[str, float], episodes: int, *, estimated: bool, calibration: Sequence[Mapping[str, Any]] = ()
) -> tuple[Caution, ...]:
    """Warn of weak overlap, of probabilities that do not fit the actions, and of too few episodes.

    Args:
        weights: The ratios' statistics, as in ``Diagnostics.weights``.
        episodes: How many independent episodes the log has.
        estimated: Whether the behavior probabilities come from a model, which has warnings of its own.
        calibration: That of logged probabilities, as in ``Diagnostics.behavior``.
    """
    if not weights:
        return _few_episodes(episodes)
    misfits = () if estimated else _ratio_mean(weights) + _miscalibrated(calibration)
    return _weak_overlap(weights) + misfits + _few_episodes(episodes)


def narrow_logger(mean: float, error: float) -> tuple[Caution, ...]:
    """The warning that rules out a verdict, given the ratios' mean and its standard error.

    Ratios average the share of the target's actions that the logger ever takes in the same state.
    """
    if not mean + 3 * error < _LEAST_MEAN:
        return ()
    message = (
        f"The ratios of target to behavior probability average {mean:.2g} where they should average 1. The logger seems"
        " to follow a fixed rule, or hardly takes some of the target's actions in the same states."
    )
    return (Caution(NARROW, message, _EXPLORE),)


def distant_actions(distance: float) -> tuple[Caution, ...]:
    """The same warning for continuous actions, given the target's ``action_distance``."""
    if not distance > _FAR_ACTIONS:
        return ()
    message = (
        f"The target's actions lie {distance:.2g} times as far from the logger's usual ones as the logger's own do in"
        " the same states. The logger seems to follow a fixed rule, or does not try what the target does."
    )
    return (Caution(NARROW, message, _EXPLORE),)


def _weak_overlap(weights: Mapping[str, float]) -> tuple[Caution, ...]:
    size, count = weights["effective_sample_size"], weights["count"]
    if size >= max(_LEAST_SHARE * count, min(_LEAST_STEPS, count / 4)):
        return ()
    message = (
        f"The target acts so unlike the logger that {count:,.0f} steps are worth only about {size:,.0f}. The estimate"
        " may err by more than its interval shows."
    )
    remedy = "Evaluate a policy nearer to the logger's, or log with more exploration."
    return (Caution("weak_overlap", message, remedy),)


def _ratio_mean(weights: Mapping[str, float]) -> tuple[Caution, ...]:
    mean = weights["mean"]
    if not (abs(mean - 1) > max(_MISS, _EVIDENCE * mean_ratio_error(weights)) or mean > 5):
        return ()
    message = f"The ratio of target_prob to behavior_prob averages {mean:.3g}, where it should average 1."
    remedy = f"{_OWN_ROW}. If it is, the target often takes actions that the logger hardly does."
    return (Caution("ratio_mean", message, remedy),)


def _miscalibrated(calibration: Sequence[Mapping[str, Any]]) -> tuple[Caution, ...]:
    for row in calibration:
        # Rounding can split one chance into rows by which action was taken, so near rows count together.
        near = [other for other in calibration if abs(other["predicted"] - row["predicted"]) <= _MISS / 4]
        count = max(sum(other["count"] for other in near), 1)
        predicted, observed = (
            sum(one[key] * one["count"] for one in near) / count for key in ("predicted", "observed")
        )
        noise = math.sqrt(max(predicted * (1 - predicted), 0.01) / count)
        if abs(observed - predicted) > max(_MISS, _EVIDENCE * noise):
            message = (
                f"Actions to which behavior_prob gives a chance of about {predicted:.0%} were taken {observed:.0%} of"
                " the time."
            )
            return (Caution("behavior_misfit", message, f"{_OWN_ROW}, or leave the column out to have it estimated."),)
    return ()


def _few_episodes(episodes: int) -> tuple[Caution, ...]:
    if episodes >= _FEW_EPISODES:
        return ()
    message = f"The log has only {episodes} independent episodes, so the interval's own width is uncertain."
    remedy = f"Take the interval as a rough guide, and log at least {_FEW_EPISODES} episodes if you can."
    return (Caution("few_episodes", message, remedy),)
