"""A second look at a chosen mixture, on held-out steps: what it consists of, and whether it fits."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Candidate
from mixedac_pl.auto.markov_check import past_share
from mixedac_pl.auto.outlook import Outlook
from mixedac_pl.auto.refit import Mixture, RefitModule
from mixedac_pl.auto.search import Searched
from mixedac_pl.callbacks.stacking import long_residual
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import t_quantile
from mixedac_pl.functional.intervals import cluster_count, cluster_sums, effective_dof
from mixedac_pl.functional.residuals import td_error

__all__: list[str] = []

# The past must explain this share of something's variance to count as hidden state.
_PAST_SHARE = 0.002
# A gap counts as misfit outside an interval of this coverage, if it is also this share of the values' size.
_GAP_LEVEL, _GAP_SHARE = 0.998, 1e-3
# Candidates disagree if their spread is this many sampling errors, and this share of the value.
_DISAGREEMENT, _NOTICEABLE = 2.0, 0.01
_RANGE_SLACK = 0.02


class Review(NamedTuple):
    """The findings. The first four are as in ``Diagnostics``, and the next two as in ``MixtureValue``."""

    candidates: list[dict[str, Any]]
    ratio: Tensor
    fitted: Tensor
    residual: Tensor
    margin: float
    spread: float
    cautions: tuple[Caution, ...]


def review(searched: Searched, refit: RefitModule) -> Review:
    """Look for hidden state and misfit, and tabulate the candidates."""
    mixture, outlook = refit.mixture, refit.outlook
    folds, gamma = outlook.folds, outlook.gamma
    rows, sums = [], []
    for batch in outlook.batches:
        episodes, (value, next_value) = batch.tuples.episodes, mixture.held_out(batch)
        ratio = batch.tuples.log_ratio.exp()
        rows.append((episodes, [ratio, value, ratio * td_error(episodes.reward, value, next_value, gamma=gamma)]))
        traced = long_residual(batch, value[:, None], next_value[:, None], gamma)[:, 0]
        terms = torch.stack([batch.interest * traced, batch.interest], 1)
        sums.append([cluster_sums(terms, folds.place(episodes), cluster_count(folds.groups))])
    ratio, fitted, residual = (field.cpu() for field in folds.draw(rows))
    gap, reach = _mean_with_reach(*folds.total(sums)[0].T)

    candidates = searched.module.candidates
    value_of = dict(zip(candidates, searched.selection.values.tolist(), strict=True))

    def mean_value(version: Mixture) -> float:
        return sum(weight * value_of[one] for one, weight in version.members)

    share, size = past_share(outlook), float(fitted.square().mean().sqrt())
    misfit = abs(gap) > max(reach, _GAP_SHARE * size)
    margin, cautions = 0.0, []
    if share > _PAST_SHARE or misfit:
        # A memory of actions mends only a part of what is hidden. What it did mend shows the size of the rest.
        margin = math.hypot(gap, mean_value(mixture) - mean_value(searched.forgetful() or mixture))
        cautions.append(_hidden_state(share, gap if misfit else None))
    basis = torch.cat([space.basis(outlook.queries).mean(0) for space in refit.recipes])
    cautions += _disagreement(refit.members @ basis, refit.weights, float((refit.influence @ basis).norm()))
    cautions += _out_of_range(float(refit.theta @ basis), outlook)
    table = _table(candidates, searched.selection.choice.scores.tolist(), dict(mixture.members), value_of)
    return Review(table, ratio, fitted, residual, margin, float(fitted.std(correction=0)), tuple(cautions))


def choices(mixture: Mixture, folds: Folds, steps: int) -> dict[str, Any]:
    """What a mixture consists of, as JSON values."""

    def mean(setting: Callable[[Candidate], float]) -> float:
        return round(sum(weight * setting(one) for one, weight in mixture.members), 3)

    spaces: Counter = Counter()
    for one, weight in mixture.members:
        spaces[one.space.name] += weight
    return {
        "features": ", ".join(f"{name} ({weight:.0%})" for name, weight in spaces.most_common()),
        "alpha": mean(lambda one: one.alpha),
        "horizon": mean(lambda one: min(_horizon(one), steps)),
        "focus": mean(lambda one: one.recipe.focus),
        "history": mean(lambda one: one.space.remembers),
        "adaptive_critic": mean(lambda one: bool(one.space.predictors)),
        "ridge": float(f"{10 ** mean(lambda one: math.log10(max(one.ridge, 1e-300))):.2g}"),
        "averaged": len(mixture.members),
        "folds": folds.count,
        "selection_steps": folds.steps,
    }


def _horizon(candidate: Candidate) -> float:
    horizon = getattr(candidate.recipe.residual, "horizon", 2) if candidate.alpha else 1
    return math.inf if horizon is None else horizon


def _mean_with_reach(total: Tensor, weight: Tensor) -> tuple[float, float]:
    """A weighted mean from its clusters' sums, and how far chance may take it from 0."""
    present = int(weight.count_nonzero())
    if present < 2:
        return 0.0, math.inf
    mean = total.sum() / weight.sum()
    influence = (total - mean * weight) / weight.sum() * (present / (present - 1)) ** 0.5
    return float(mean), t_quantile(_GAP_LEVEL, float(effective_dof(influence, present))) * float(influence.norm())


def _hidden_state(share: float, gap: float | None) -> Caution:
    signs = []
    if share > _PAST_SHARE:
        signs.append(f"earlier steps explain {share:.1%} of the variance of an outcome that the state does not")
    if gap is not None:
        signs.append(f"held-out returns differ from the fitted values by {gap:+.3g} on average")
    return Caution(
        "hidden_state",
        f"The state seems to leave something out, or the features fit it poorly: {', and '.join(signs)}. The interval"
        " has been widened, and may still miss.",
        "Add state columns for whatever else shapes the future, such as recent observations or the time left.",
    )


def _disagreement(values: Tensor, weights: Tensor, error: float) -> list[Caution]:
    """Warn if the members' mean values lie far apart, for their sampling ``error``."""
    mean = float(weights @ values)
    if (weights @ (values - mean).square()).sqrt() <= max(_DISAGREEMENT * error, _NOTICEABLE * abs(mean)):
        return []
    message = (
        f"Fits that the log cannot tell apart give values from {values.min():.4g} to {values.max():.4g}, more than"
        " sampling error explains. The interval allows for their spread."
    )
    remedy = "Log more episodes, most of all in the states that the target reaches and the logger seldom does."
    return [Caution("candidates_disagree", message, remedy)]


def _out_of_range(value: float, outlook: Outlook) -> list[Caution]:
    """Warn of a value that no run of the sampled rewards could add up to."""
    if outlook.gamma == 1:
        return []
    parts = [batch.tuples.episodes for batch in outlook.batches if batch.tuples.episodes.steps]
    mine = [float(end) for part in parts for end in part.reward.aminmax()]
    # After a terminal step, every reward is 0.
    mine += [0.0] * any(part.terminal.any() for part in parts)
    rewards = [reward for rank in outlook.folds.ranks.gather(mine) for reward in rank]
    low, high = (pick(rewards) / (1 - outlook.gamma) for pick in (min, max))
    slack = _RANGE_SLACK * max(abs(low), abs(high))
    if low - slack <= value <= high + slack:
        return []
    message = f"The value lies outside {low:.4g} to {high:.4g}, the range that the logged rewards can add up to."
    return [Caution("out_of_range", message, "Take it as an extrapolation, and log episodes nearer to the target's.")]


def _table(
    candidates: list[Candidate], scores: list[float], weights: dict[Candidate, float], values: dict[Candidate, float]
) -> list[dict[str, Any]]:
    return [
        {
            "name": f"{one.space.name}, focus {one.recipe.focus:g}, horizon {_horizon(one):g}, ridge {one.ridge:g}",
            "alpha": one.alpha,
            "score": score,
            "weight": weights.get(one, 0.0),
            "value": values[one],
        }
        for one, score in zip(candidates, scores, strict=True)
    ]
