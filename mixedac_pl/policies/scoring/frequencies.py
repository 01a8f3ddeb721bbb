"""Whether the logger's stated chances agree with how often it took each action.

In any rows that are picked before the action is drawn, each action comes about as often as its chances say. So a state
column that tells more about the action than they do was written after it.

The comparison is relative. A chance of 0.0149 that was saved as 0.01 is off by little, and its ratio by half.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch

from mixedac_pl.errors import Caution
from mixedac_pl.logs import Episodes, StateEncoder
from mixedac_pl.logs.checks.chances import FAILS, commonest, excess, miscalibration
from mixedac_pl.logs.checks.evidence import ROWS
from mixedac_pl.logs.table import show

_UNITS = (1e-2, 1e-3, 1e-4)
_MATTERS = 0.1
# How often a right log may draw the warning. Chances with only a digit or two are given less benefit of the doubt.
_FALSE_ALARMS, _FALSE_ALARMS_IF_COARSE = 1e-4, 4e-3
_COLUMNS, _QUARTILES = 100, (0.25, 0.5, 0.75)


class Draws(NamedTuple):
    """The steps of some episodes at which an action was drawn, and the chance that it had."""

    episodes: Episodes
    rows: np.ndarray
    action: np.ndarray
    chance: np.ndarray


def draws_of(episodes: Episodes) -> Draws:
    """All steps or, where each of several groups keeps one action throughout, the first of each."""
    assert episodes.behavior_logprob is not None
    action, again = episodes.action.numpy(), np.diff(episodes.group[episodes.episode].numpy(), prepend=-1) == 0
    is_kept = not again[1:].all() and (action == np.roll(action, 1))[again].all()
    rows = np.flatnonzero(~(again & is_kept))
    return Draws(episodes, rows, action[rows], np.exp(np.maximum(episodes.behavior_logprob.numpy()[rows], -100)))


def imbalance(draws: Draws, encoder: StateEncoder) -> tuple[str, str] | None:
    """Where some action comes more often than its chances say, if anywhere, as a finding and its remedy."""
    episodes, rows, action, chance = draws.episodes, *(part[:ROWS] for part in draws[1:])
    places, weight, index = commonest(action), episodes.sampling.numpy()[rows], torch.from_numpy(rows)
    taken, misfit = action[:, None] == places, 0.0
    if len(episodes.action_labels or ()) == 2:
        chance = np.where(taken, chance[:, None], 1 - chance[:, None])
        misfit = miscalibration(taken[:, 0], chance[:, 0], weight)
    elif episodes.behavior_probs is not None:
        chance = episodes.behavior_probs.numpy()[rows[:, None], places]
    is_first = (episodes.position[index] == 0).numpy()
    sets = [("Some actions come more often", weight > 0), ("Some actions begin episodes more often", is_first)]
    for column, values in zip(encoder.columns[:_COLUMNS], encoder.compress(episodes.state[index]).T, strict=False):
        values = np.nan_to_num(values)
        if column.categories is None and len(np.unique(values[:1000])) > len(commonest(values[:1000])):
            values = np.digitize(values, np.quantile(values, _QUARTILES), right=True)
        finding = f"The state column {column.name} tells more about the action"
        sets += [(finding, values == level) for level in commonest(values)]
    scores = np.array([excess(taken[among], chance[among], weight[among]).max() for _, among in sets])
    scores[0] = max(scores[0], misfit)
    if scores.max() <= (limit := np.sqrt(FAILS**2 + 2 * np.log(len(sets) * len(places) / 4))):
        return None
    worst = 0 if scores[0] > limit else scores.argmax()
    cause = "If it was written after the action, take it out of the state. If not, check" if worst > 1 else "Check"
    return sets[worst][0], f"{cause} that each row has its own action's chance, or leave the chances to be estimated."


def count_actions(draws: Draws) -> np.ndarray:
    """Sums over some draws for ``frequency_cautions``."""
    episodes, rows, action, chance = draws
    actions, table = len(episodes.action_labels or ()), episodes.behavior_probs
    stated = None if table is None else np.bincount(rows, minlength=len(table)) @ table.numpy()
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
