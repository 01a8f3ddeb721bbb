"""What the target does differently, at the logged states."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.estimates import Prediction
from mixedac_pl.findings.profiles import Profile, profiles_of
from mixedac_pl.logs import Episodes

__all__: list[str] = []

_MOST_ACTIONS = 8
# A column is shown if it explains this share of where the policies part.
_TELLING = 0.02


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
        use = (episodes.action[at, None] == torch.arange(count)).double() if count else episodes.action[at]
    return use.mean(0, keepdim=True) if rows is None else use


def actions_of(names: tuple[str, ...], columns: Mapping[str, np.ndarray], use: Tensor, means: Tensor) -> Actions:
    """From the two policies' ``[2, m, A]`` use at the states of ``columns``, and its ``[2, A]`` means."""
    # Of two that change alike, the one that the target takes up tells more than the one that it drops.
    change = (use[0] - use[1]).abs().mean(0) + 1e-9 * (means[0] - means[1]).sign()
    first, *_ = order = change.argsort(descending=True, stable=True)[:_MOST_ACTIONS].tolist()
    target, rival = (Prediction(own, own[:, None].expand(-1, 2), own) for own in use[:, :, first])
    profiles = profiles_of(columns, (target.values - rival.values).numpy(), target, rival, _TELLING)
    return Actions(tuple((names[at], float(means[0, at]), float(means[1, at])) for at in order), profiles)
