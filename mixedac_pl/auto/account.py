"""What the search tried and chose, as JSON values."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

from mixedac_pl.auto.candidates import Candidate
from mixedac_pl.auto.ranking import Ranking
from mixedac_pl.auto.sample import SelectionSample

__all__: list[str] = []


def choices(weights: dict[Candidate, float], sample: SelectionSample) -> dict[str, Any]:
    """The settings of the averaged candidates."""

    def mean(setting: Callable[[Candidate], float]) -> float:
        return round(sum(weight * setting(one) for one, weight in weights.items()), 3)

    bases = defaultdict[str, float](float)
    for one, weight in weights.items():
        bases[one.fit.basis.name] += weight
    timed = bool(sample.history.time and sample.forgetful.std[-1])
    return {
        "features": ", ".join(
            f"{name} ({weight:.0%})" for name, weight in sorted(bases.items(), key=lambda item: -item[1])
        ),
        "action_values": mean(lambda one: one.fit.basis.of_actions),
        "alpha": mean(lambda one: one.alpha),
        "horizon": mean(lambda one: min(_horizon(one), sample.steps)),
        "focus": mean(lambda one: one.recipe.focus),
        "history": mean(lambda one: one.fit.basis.remembers),
        "time": mean(lambda one: timed or (sample.history.time and one.fit.basis.remembers)),
        "adaptive_critic": mean(lambda one: bool(one.fit.basis.critics)),
        "ridge": float(f"{10 ** mean(lambda one: math.log10(max(one.ridge, 1e-300))):.2g}"),
        "averaged": len(weights),
        "folds": sample.folds.count,
        "selection_steps": sample.folds.steps,
    }


def candidate_rows(rankings: Sequence[Ranking], weights: dict[Candidate, float]) -> list[dict[str, Any]]:
    """The rows of ``Diagnostics.candidates``."""
    return [
        {
            "name": f"{one.fit.basis.name}, focus {one.recipe.focus:g}, horizon {_horizon(one):g}, ridge {one.ridge:g}",
            "family": "action" if one.fit.basis.of_actions else "state",
            "alpha": one.alpha,
            "score": score,
            "weight": weights.get(one, 0.0),
            "value": value,
        }
        for ranking in rankings
        for one, score, value in zip(
            ranking.candidates, ranking.choice.scores.tolist(), ranking.values.tolist(), strict=True
        )
    ]


def _horizon(candidate: Candidate) -> float:
    horizon = getattr(candidate.recipe.residual, "horizon", 2) if candidate.alpha else 1
    return math.inf if horizon is None else horizon
