"""Values and actions at logged states, grouped along the state columns that explain them best.

The groups hold real states. Varying one column alone would visit states that cannot occur when columns move together.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.bins import MOST_BINS, quantile_bins
from mixedac_pl.estimates import Prediction
from mixedac_pl.findings.groups import FEWEST_SHOWN
from mixedac_pl.logs import Episodes

_MOST_COLUMNS = 3
_SAME_COLUMN = 0.95
_MOST_ACTIONS = 8
# A column is shown if it explains this share of where the policies part.
_TELLING = 0.02


class States(NamedTuple):
    """Some logged states: their ``columns`` by name, and the independent episode that each is from."""

    columns: Mapping[str, np.ndarray]
    unit: np.ndarray


@dataclass(frozen=True, eq=False)
class Profile:
    """Means over groups of logged states. Each array has one entry a group.

    Attributes:
        column: The state column that forms the groups.
        categories: The groups' names, where the column is not a number.
        position: The column's mean, or the index of the category.
        value: The target's value.
        low: The lower end of its interval.
        high: The upper end.
        logger: The logger's value, or the baseline's.
        is_apart: Whether the intervals of the target and the logger do not overlap.
    """

    column: str
    categories: tuple[str, ...]
    position: np.ndarray
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray
    logger: np.ndarray
    is_apart: np.ndarray


def profiles_of(
    states: States,
    outcome: np.ndarray,
    target: Prediction,
    logger: Prediction | None,
    least: float = -np.inf,
) -> tuple[Profile, ...]:
    """Profile the columns that explain most of ``outcome``, and over the share ``least``, passing over near copies."""
    if not np.ptp(outcome) > 1e-6 * float(target.values.abs().max()):
        return ()
    columns = states.columns
    groups = {name: _groups(column, states.unit) for name, column in columns.items()}
    shares = {name: _explained(outcome, rows) for name, rows in groups.items() if len(rows) > 1}
    chosen: list[str] = []
    # Among columns that explain about as much, the user's earlier one is more likely the original.
    for name in sorted((name for name in shares if shares[name] > least), key=lambda name: -round(shares[name], 2)):
        if len(chosen) < _MOST_COLUMNS and not any(_are_copies(columns[name], columns[other]) for other in chosen):
            chosen.append(name)
    return tuple(_profile(name, columns[name], groups[name], target, logger) for name in chosen)


def _is_number(column: np.ndarray) -> bool:
    return column.dtype.kind in "fiu"


def _groups(column: np.ndarray, unit: np.ndarray) -> list[np.ndarray]:
    if _is_number(column):
        known = np.flatnonzero(np.isfinite(column))
        groups = [known[rows] for rows in quantile_bins(column[known], len(np.unique(unit)) // FEWEST_SHOWN)]
    else:
        _, category, count = np.unique(column.astype(str), return_inverse=True, return_counts=True)
        commonest = np.sort(np.argsort(-count, kind="stable")[:MOST_BINS])
        groups = [np.flatnonzero(category == number) for number in commonest]
    return [rows for rows in groups if len(np.unique(unit[rows])) >= FEWEST_SHOWN]


def _explained(outcome: np.ndarray, groups: list[np.ndarray]) -> float:
    # Less what as many groups would explain by chance, so that a flag can outrank a column of noise.
    standard = (outcome - outcome.mean()) / outcome.std()
    between = sum(len(rows) * standard[rows].mean() ** 2 for rows in groups) / len(outcome)
    return float(between - (1 - between) * (len(groups) - 1) / max(len(outcome) - len(groups), 1))


def _are_copies(first: np.ndarray, second: np.ndarray) -> bool:
    return _is_number(first) and _is_number(second) and bool(abs(np.corrcoef(first, second)[0, 1]) > _SAME_COLUMN)


def _profile(
    name: str, column: np.ndarray, groups: list[np.ndarray], target: Prediction, logger: Prediction | None
) -> Profile:
    def means(prediction: Prediction | None) -> np.ndarray:
        if prediction is None:
            return np.full((3, len(groups)), np.nan)
        table = np.column_stack([prediction.values.numpy(), prediction.intervals.numpy()])
        return np.stack([table[rows].mean(0) for rows in groups], 1)

    (value, low, high), (other, other_low, other_high) = means(target), means(logger)
    categories: tuple[str, ...]
    if _is_number(column):
        categories, position = (), np.array([column[rows].mean() for rows in groups])
    else:
        categories, position = tuple(str(column[rows[0]]) for rows in groups), np.arange(len(groups), dtype=float)
    return Profile(name, categories, position, value, low, high, other, (low > other_high) | (high < other_low))


@dataclass(frozen=True, eq=False)
class Actions:
    """The use of the actions in which two policies differ most.

    Attributes:
        rows: An action, and its share of the decisions under the target and under its rival. For continuous actions,
            a part of the action and its means.
        profiles: The same for the first row, along the state columns where the policies part.
    """

    rows: tuple[tuple[str, float, float], ...]
    profiles: tuple[Profile, ...]


def use_of(episodes: Episodes, rows: Tensor | None, *, logged: bool) -> Tensor | None:
    """The target's or the logger's ``[m, A]`` chances or mean actions at some steps, or their mean over all."""
    at, count = slice(None) if rows is None else rows, len(episodes.action_labels or ())
    known = episodes.behavior_probs if logged else episodes.target_probs if count else episodes.target_draws
    if known is not None:
        use = known[at] if count else known[at].mean(1)
    elif not logged:
        return None
    elif count and rows is None:
        return episodes.action.bincount(minlength=count)[None].double() / episodes.steps
    else:
        use = (
            (episodes.action[at, None] == torch.arange(count, device="cpu")).double() if count else episodes.action[at]
        )
    return use.mean(0, keepdim=True) if rows is None else use


def actions_of(names: tuple[str, ...], states: States, use: Tensor, means: Tensor) -> Actions:
    """From the two policies' ``[2, m, A]`` use at the ``states``, and its ``[2, A]`` means."""
    # Of two that change alike, the one that the target takes up tells more than the one that it drops.
    change = (use[0] - use[1]).abs().mean(0) + 1e-9 * (means[0] - means[1]).sign()
    first, *_ = order = change.argsort(descending=True, stable=True)[:_MOST_ACTIONS].tolist()
    target, rival = (Prediction(own, own[:, None].expand(-1, 2), own) for own in use[:, :, first])
    profiles = profiles_of(states, (target.values - rival.values).numpy(), target, rival, _TELLING)
    return Actions(tuple((names[at], float(means[0, at]), float(means[1, at])) for at in order), profiles)
