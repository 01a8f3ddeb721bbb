"""Tests of stated chances against the actions, and whether a column holds the chance of one fixed action."""

from typing import Any

import numpy as np

from mixedac_pl.logs.checks.evidence import Reread
from mixedac_pl.logs.parsing.records import Parser

FITS, FAILS = 3.0, 4.5  # In standard errors.
_MATTERS = 0.03
_LEVELS = 12


def excess(taken: np.ndarray, chance: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """By how many standard errors some actions come too often, or 0 where it is by too little to matter.

    Args:
        taken: ``[n, A]``, whether each action was taken.
        chance: ``[n, A]``, the chance of each, or ``[n]``, that of the logged one. The sum of 1 / chance over an
            action's rows then estimates the number of rows in which it was possible, so it may well fall short.
        weight: ``[n]``, each row's weight in the sum.

    Returns:
        ``[A]`` z-scores.
    """
    if chance.ndim == 2:
        residual, variance, scale = taken - chance, chance * (1 - chance), np.minimum(chance, 1 - chance)
    else:
        inverse = taken / np.maximum(chance, 1e-3)[:, None]
        residual, variance, scale = inverse - 1, inverse * (inverse - 1), np.ones(taken.shape)
    total, noise = weight @ residual, np.sqrt(np.maximum(weight**2 @ residual**2, weight**2 @ variance) + 1e-12)
    return total / noise * (np.abs(total) > _MATTERS * np.abs(weight) @ scale)


def miscalibration(taken: np.ndarray, chance: np.ndarray, weight: Any = 1.0) -> float:
    """By how many standard errors an event misses its ``[n]`` stated chances, in their mean or in their slope."""
    # Rows on which the event is certain tell nothing, and must not tilt the slope.
    variance = chance * (1 - chance) + 1e-9
    centered = chance - np.average(chance, weights=variance)
    terms = np.ones(len(chance)), centered * (np.average(centered**2, weights=variance) > 0.02**2)
    return max(abs(excess(taken[:, None], chance[:, None], term * weight).item()) for term in terms)


def commonest(values: np.ndarray) -> np.ndarray:
    """The most frequent of some values, as many as are worth a look."""
    levels, counts = np.unique(values, return_counts=True)
    return levels[np.argsort(-counts, kind="stable")[:_LEVELS]]


def check_chances(records: np.ndarray, parser: Parser) -> None:
    """Between two actions, test whether the one column of chances is that of the logged action, or of a fixed one."""
    columns, records = parser.behavior.columns, records[~records["closing"]]
    if not (parser.discrete and len(parser.actions.labels) == 2 and columns.prob and len(records)) or columns.each:
        return
    is_second, chance = parser.actions.places(records["action"][:, 0]) == 1, records["behavior_prob"]
    weight = parser.weights(records) if "weight" in parser.roles.single else 1.0
    logged = miscalibration(is_second, np.where(is_second, chance, 1 - chance), weight)
    fixed = [miscalibration(taken, chance, weight) for taken in (~is_second, is_second)]
    if min(fixed) < FITS and logged > max(FITS + 1, min(fixed) + 2.5):
        label = parser.actions.labels[np.argmin(fixed)]
        reason = f"The actions show that {columns.prob} is the chance of action {label}, and not of the logged one."
        raise Reread(reason, {"behavior_prob": {label: columns.constants.get(columns.prob, columns.prob)}})
