"""What the search tried and chose, as JSON values."""

import math
from typing import Any

import torch

from mixedac_pl.auto.search.stack import Stack

_ALWAYS_SHOWN = {"action_values", "adaptive_critic", "alpha", "focus", "history", "horizon"}


def chosen(stack: Stack) -> dict[str, Any]:
    """The settings of the averaged candidates, as JSON values."""
    mixture, sample = stack.mixture, stack.sample
    names = {name for fit in mixture.weights for settings in fit.settings for name in settings} - {"ridge"}
    found = {name: round(mixture.mean(name), 3) for name in sorted(names | _ALWAYS_SHOWN)}
    each = [pair for fit, own in mixture.weights.items() for pair in zip(fit.settings, own.tolist(), strict=True)]
    ridge = 10 ** sum(weight * math.log10(max(one.get("ridge", 1), 1e-300)) for one, weight in each)
    return {
        "features": ", ".join(f"{fit.name} ({own.sum():.0%})" for fit, own in mixture.weights.items()),
        **found,
        "time": float(sample.history.time),
        "ridge": float(f"{ridge:.2g}"),
        "averaged": sum(weight > 0 for _, weight in each),
        "folds": sample.folds.count,
        "selection_steps": sample.folds.steps,
    }


def candidate_rows(stack: Stack) -> list[dict[str, Any]]:
    """The rows of ``Diagnostics.candidates``."""
    return [
        {"name": fit.name_of(place), "family": ranking.family, "alpha": fit.settings[place].get("alpha", 0.0)}
        | {"score": score, "weight": weight, "value": value}
        for ranking in stack.rankings
        for fit, scores in ranking.scores.items()
        for place, (score, weight, value) in enumerate(
            torch.stack([scores, stack.mixture.weights.get(fit, 0 * scores), ranking.values[fit]], 1).tolist()
        )
    ]
