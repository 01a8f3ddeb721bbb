"""Tests of stated chances against the actions, and whether a column holds the chance of one fixed action."""

from typing import Any

import numpy as np

from mixedac_pl.errors import InputError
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


def _explained(values: np.ndarray, records: np.ndarray, parser: Parser) -> float:
    """The share of some values' variance that a linear fit on the state explains."""
    state = parser.encoder.expand(parser.states(records["state"][:2000])).numpy()
    state, values = np.c_[np.ones(len(state)), np.nan_to_num(state[:, : min(50, len(state) // 20)])], values[:2000]
    return 1 - (np.var(values - state @ np.linalg.lstsq(state, values, rcond=None)[0]) + 1e-12) / (values.var() + 1e-12)


def check_chances(records: np.ndarray, parser: Parser) -> None:
    """Test whether the one column of chances is that of the logged action, or of a fixed one."""
    columns, records = parser.behavior.columns, records[~records["closing"]]
    if not (parser.discrete and columns.prob and len(records)) or columns.each:
        return
    action, chance = parser.actions.places(records["action"][:, 0]), records["behavior_prob"]
    weight: Any = parser.weights(records) if "weight" in parser.roles.single else np.ones(len(records))
    if np.isnan(action + chance).any() or len(places := commonest(action)) < 2:
        return
    taken = action[:, None] == places
    fixed = [miscalibration(one, chance, weight) for one in taken.T]
    if min(fixed) >= FITS:
        return
    label = parser.actions.labels[int(places[np.argmin(fixed)])]
    finding = f"{columns.prob} is the chance of action {label}, and not of the logged one"
    if len(parser.actions.labels) == 2:
        first = np.where(taken[:, 0], chance, 1 - chance)
        # Both readings may be calibrated. The state then foretells the fixed action's chance, and not the other.
        lead = _explained(chance, records, parser) - _explained(first, records, parser)
        is_foretold = chance.std() > 0.02 and lead > max(0.25, 6 / len(chance) ** 0.5)
        if is_foretold or miscalibration(taken[:, 0], first, weight) > max(FITS + 1, min(fixed) + 2.5):
            changes = {"behavior_prob": {label: columns.constants.get(columns.prob, columns.prob)}}
            raise Reread(f"The actions show that {finding}.", changes)
    elif np.ptp(chance) and not parser.options.literal:
        # An even choice among the available actions also fits the one that is always there, and leaves the rest short.
        inverse = 1 / chance.clip(1e-3)
        is_even = np.ptp(inverse) > 0.7 and np.median(np.abs(inverse.round() / inverse - 1)) < 0.06
        if (
            not (is_even or (chance == 1).any())
            and (np.delete(excess(taken, chance, weight), np.argmin(fixed)) < -FITS).all()
        ):
            remedy = "Give each row its own action's chance, or one column for each action. If it has, set --literal."
            raise InputError(f"{parser.table.name}: it seems that {finding}. {remedy}")
