"""Whether the logger's stated chances agree with how often it took each action.

The comparison is relative. A chance of 0.0149 that was saved as 0.01 is off by little, and its ratio by half.
"""

from statistics import NormalDist

import numpy as np

from mixedac_pl.errors import Caution
from mixedac_pl.logs.table import show

_UNITS = (1e-2, 1e-3, 1e-4)
_MATTERS = 0.1
# How often a right log may draw the warning. Chances with only a digit or two are given less benefit of the doubt.
_FALSE_ALARMS, _FALSE_ALARMS_IF_COARSE = 1e-4, 4e-3


def count_actions(action: np.ndarray, logprob: np.ndarray, stated: np.ndarray | None, actions: int) -> np.ndarray:
    """Sums over some rows for ``frequency_cautions``. ``stated`` is that of each action's chance, if it is logged."""
    chance = np.exp(np.maximum(logprob, -100))
    off_grid = [np.abs(chance - np.rint(chance / unit) * unit) > 1e-6 * chance for unit in _UNITS]
    sums = [np.bincount(action, one, actions) for one in (None, 1 / chance, 1 / chance**2, *off_grid)]
    return np.stack([np.full(actions, np.nan) if stated is None else stated, *sums])


def frequency_cautions(counts: list[np.ndarray], column: str, labels: tuple[str, ...]) -> tuple[Caution, ...]:
    """Warn of the action, if any, that was taken clearly more or less often than its chances say."""
    stated, taken, weights, squares, *off_grid = np.sum(counts, 0)
    rows, logged = taken.sum(), np.flatnonzero(taken)
    # If an action is always possible, the sum of one over its chance where it was taken is about the number of rows.
    weights, squares = weights[logged], squares[logged]
    chance = weights / squares
    # Counts that are as noisy as the sums of weights, so that one tiny chance proves nothing.
    seen, due = weights * chance, rows * chance
    unit = next((unit for unit, off in zip(_UNITS, off_grid, strict=True) if not off.any()), 0.0)
    coarse = chance <= 5 * unit * (1 + 1e-6)
    # An action may be rarer than its chances say because it is not always possible. Constant chances rule that out.
    both_ways = np.full(len(logged), np.allclose(seen, taken[logged]) and (chance - coarse * unit / 2).sum() <= 1.03)
    names = [f"the action {show(labels[place])} was" for place in logged]
    if not np.isnan(stated).any():
        seen, due = np.r_[seen, taken[logged]], np.r_[due, np.maximum(stated[logged], 1e-9)]
        both_ways, coarse, names = np.r_[both_ways, np.ones(len(logged), bool)], np.tile(coarse, 2), names * 2
    # Many rare actions may each be off by too little to tell.
    if (pooled := np.flatnonzero((coarse & (due >= 5))[: len(logged)])).size > 1:
        seen, due = np.r_[seen, seen[pooled].sum()], np.r_[due, due[pooled].sum()]
        both_ways, coarse = np.r_[both_ways, both_ways[0]], np.r_[coarse, True]
        names = [*names, f"the {len(pooled):,} rarest actions were"]
    ratio = seen / due
    surprise = np.sqrt(2 * np.maximum(seen * np.log(ratio) - seen + due, 0))  # Of a Poisson count, as a z-score.
    strict, lenient = (
        -NormalDist().inv_cdf(rate / 2 / max(tests, 1))
        for rate, tests in ((_FALSE_ALARMS, len(seen)), (_FALSE_ALARMS_IF_COARSE, coarse.sum()))
    )
    wrong = surprise > np.where(coarse, lenient, strict)
    wrong &= (ratio > 1 + _MATTERS) | (both_ways & (ratio < 1 / (1 + _MATTERS)))
    if not wrong.any():
        return ()
    worst = int(np.where(wrong, surprise, 0).argmax())
    message = (
        f"The logged behavior does not match {column}: {names[worst]} taken {ratio[worst]:.2f} times as often as "
        "its chances say, so the ratios are off by as much."
    )
    cause = (
        f"The chances seem to be rounded to {unit:g}. Save them with all their digits"
        if coarse[worst]
        else "Check that they are the chances of the action in their own row, and that no rows were filtered out"
    )
    return (Caution("behavior_frequency", message, f"{cause}, or leave them out to have them estimated."),)
