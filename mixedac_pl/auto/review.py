"""A second look at the chosen values, on held-out steps: whether they fit, and what else speaks against them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Mixture
from mixedac_pl.auto.extrapolation import extrapolation
from mixedac_pl.auto.means import Mean
from mixedac_pl.auto.ranking import Ranking, long_residual, short_residual
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import t_quantile
from mixedac_pl.functional.intervals import centered_shares, cluster_count, cluster_sums, effective_dof

__all__: list[str] = []

# The past must explain this share of something's variance to count as hidden state.
_PAST_SHARE = 0.002
# A gap counts as a poor fit outside an interval of this coverage, if it is also this share of the values' size.
_GAP_LEVEL, _GAP_SHARE = 0.998, 1e-3
# Candidates disagree if their spread is this many sampling errors, and this share of the value.
_DISAGREEMENT, _NOTICEABLE = 2.0, 0.01
_RANGE_SLACK = 0.02
# The mean rests on too few steps below both this many, and this share of those that the ratios alone would leave.
_FEW_STEPS, _LEAST_SHARE = 100, 0.05
# A query is far if its distance from the log is this multiple of the largest among logged states.
_FAR = 1.25


class Review(NamedTuple):
    """The findings. The first four are as in ``Diagnostics``, and the next two as in ``MixtureValue``."""

    ratio: Tensor | None
    fitted: Tensor
    residual: Tensor
    occupancy: Tensor
    margin: float
    spread: float
    cautions: tuple[Caution, ...]


def review(sample: SelectionSample, ranking: Ranking, mixture: Mixture, occupancy: list[Tensor], mean: Mean) -> Review:
    """Look for hidden state, a poor fit and extrapolation.

    Args:
        sample: The steps to look at.
        ranking: The candidates that ``mixture`` was chosen from.
        mixture: The values that have the most weight.
        occupancy: For each batch, its steps' weights in the mean.
        mean: That mean.
    """
    folds, gamma, rows, sums = sample.folds, sample.gamma, [], []
    for place, batch in enumerate(sample.batches):
        values, tuples = mixture.held_out(place), batch.tuples
        residual = short_residual(values, gamma)[:, 0] * values.ratios[0] * values.tuples.counted
        rows.append((tuples, [tuples.log_ratio.exp(), values.expected[:, 0], residual, occupancy[place]]))
        # For action values, only the steps on which the logger acted as the target would bear on the value.
        weight = batch.interest * (tuples.log_ratio.exp().nan_to_num(0).clamp(max=1) if mixture.of_actions else 1)
        terms = torch.stack([weight * long_residual(values, gamma)[:, 0], weight], 1)
        sums.append(cluster_sums(terms, folds.order[tuples.group], cluster_count(folds.groups)))
    ratio, fitted, residual, weights = (field.cpu() for field in folds.draw(rows))
    gap, reach = _mean_with_reach(*folds.ranks.total(sums).T)
    margin, cautions, unit = 0.0, [], sample.equations.unit
    if (share := sample.past_share) > _PAST_SHARE:
        # A memory of actions mends only a part of what is hidden. What it did mend shows the size of the rest.
        forgetful = ranking.among(lambda one: not one.fit.basis.remembers) or mixture
        margin = unit * math.hypot(gap, float(mixture.at_queries.mean() - forgetful.at_queries.mean()))
        cautions.append(_hidden_state(share))
    left = min(abs(gap), abs(gap - float(mean.correction) / unit))
    if left > max(reach, _GAP_SHARE * float(fitted.square().mean().sqrt())):
        margin = max(margin, unit * left)
        cautions.append(_poor_fit(gap))
    weights = weights / weights.mean().abs().clamp(min=1e-300)
    if mixture.of_actions:
        allowance, beyond = extrapolation(sample, ranking, mixture, occupancy, float(mean.mass))
        margin, cautions = math.hypot(margin, allowance), cautions + beyond
    spread = unit * float(fitted.std(correction=0))
    return Review(None if ratio.isnan().any() else ratio, fitted, residual, weights, margin, spread, tuple(cautions))


def disagreement(values: Tensor, weights: Tensor, error: float) -> list[Caution]:
    """Warn if the mean values of the averaged fits lie far apart, for their sampling ``error``."""
    mean = float(weights @ values)
    if (weights @ (values - mean).square()).sqrt() <= max(_DISAGREEMENT * error, _NOTICEABLE * abs(mean)):
        return []
    message = (
        f"Fits that the log cannot tell apart give values from {values.min():.4g} to {values.max():.4g}, more than"
        " sampling error explains. The interval allows for their spread."
    )
    remedy = "Log more episodes, most of all in the states that the target reaches and the logger seldom does."
    return [Caution("candidates_disagree", message, remedy)]


def out_of_range(value: float, sample: SelectionSample) -> list[Caution]:
    """Warn of a value that no run of the sampled rewards could add up to."""
    if math.isinf(span := sample.equations.span):
        return []
    low, high = (end * span for end in sample.reward_range)
    if sample.has_terminals:
        # After a terminal step, every reward is 0.
        low, high = min(low, sample.reward_range[0]), max(high, sample.reward_range[1])
    slack = _RANGE_SLACK * max(abs(low), abs(high))
    if low - slack <= value <= high + slack:
        return []
    message = f"The value lies outside {low:.4g} to {high:.4g}, the range that the logged rewards can add up to."
    return [Caution("out_of_range", message, "Take it as an extrapolation, and log episodes nearer to the target's.")]


def rare_states(effective: float, sample: SelectionSample) -> list[Caution]:
    """Warn where the mean rests on a few steps, though each step's own ratio is moderate."""
    if effective >= min(_FEW_STEPS, _LEAST_SHARE * (sample.overlap or 1) * sample.steps):
        return []
    message = (
        f"The target spends much of its time where the log seldom is: {sample.steps:,} steps are worth only about"
        f" {effective:,.0f} for its value. What happens there is partly extrapolated."
    )
    return [Caution("rare_states", message, "Log episodes that go where the target does. The report shows how few do.")]


def far_queries(distance: Tensor) -> list[Caution]:
    """Warn of queries beyond the log."""
    far = (distance > _FAR).nonzero()[:, 0] + 1
    if not len(far):
        return []
    rows = ", ".join(map(str, far[:5].tolist())) + (", ..." if len(far) > 5 else "")
    message = (
        f"{len(far):,} of {len(distance):,} query states (number {rows}) lie farther from the log than any logged state"
        " does from the rest. Their values are guesses."
    )
    remedy = "Leave out queries whose support is 0, check their units, or log episodes that pass near them."
    return [Caution("far_queries", message, remedy)]


def _mean_with_reach(total: Tensor, weight: Tensor) -> tuple[float, float]:
    """A weighted mean from its clusters' sums, and how far chance may take it from 0."""
    if (present := int(weight.count_nonzero())) < 2:
        return 0.0, math.inf
    influence = centered_shares(total, weight) / weight.sum()
    reach = t_quantile(_GAP_LEVEL, float(effective_dof(influence, present))) * float(influence.norm())
    return float(total.sum() / weight.sum()), reach


def _hidden_state(share: float) -> Caution:
    return Caution(
        "hidden_state",
        f"The state seems to leave something out: earlier steps explain {share:.1%} of the variance of an outcome that"
        " the state does not. The interval has been widened, and may still miss.",
        "Add state columns for whatever else shapes the future, such as recent observations or the time left.",
    )


def _poor_fit(gap: float) -> Caution:
    return Caution(
        "poor_fit",
        f"Held-out returns differ from the fitted values by {gap:+.3g} on average, more than chance explains. The"
        " interval has been widened, and may still miss.",
        "Leave out state columns that cannot matter, add ones that sum up what does, or log more episodes.",
    )
