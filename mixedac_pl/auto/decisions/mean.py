"""The self-normalized doubly robust mean of single decisions, from sums by cluster, with its error and its check."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks.against_log import widening_check
from mixedac_pl.auto.checks.overlap import without_verdict
from mixedac_pl.auto.decisions.rows import Rows
from mixedac_pl.auto.decisions.scores import Scores
from mixedac_pl.auto.estimate.error import uncertainty_of
from mixedac_pl.estimates import Check, Estimate
from mixedac_pl.functional.intervals import centered_shares, cluster_of, unseen_jumps
from mixedac_pl.metrics.cautions import narrow_logger

# A mean of rewards is exact to this share of itself.
_ROUNDING = 1e-13


class Sums(NamedTuple):
    """``[C]`` weighted sums for each cluster, or ``[G, C]`` for each group as well. Rewards have ``level`` taken off.

    Attributes:
        size: Of 1.
        value: Of the values.
        mass: Of the ratios.
        residual: Of the ratios times the residuals.
        reward: Of the ratios times the rewards.
        squares: The plain sum of the squares of the weighted ratios.
        rows: The plain sum of 1.
    """

    size: Tensor
    value: Tensor
    mass: Tensor
    residual: Tensor
    reward: Tensor
    squares: Tensor
    rows: Tensor


def sums_of(rows: Rows, scores: Scores, level: Tensor, clusters: int, groups: int, shares: Tensor | None) -> Sums:
    """The ``[1 + G, C]`` sums of the whole and of each group. ``shares`` are those of ``Membership``, if any."""
    mass, cluster = rows.weight * scores.ratio, cluster_of(rows.group)
    value, reward = rows.weight * (scores.value - level), mass * (rows.reward - level)
    terms = torch.stack([rows.weight, value, mass, mass * scores.residual, reward, mass**2, torch.ones_like(mass)], 1)
    sums = terms.new_zeros(1 + groups, clusters, terms.shape[1])
    sums[0].index_add_(0, cluster, terms)
    if groups:
        sums[1:].view(-1, terms.shape[1]).index_add_(0, rows.by * clusters + cluster, terms)
    if shares is not None:
        lent = shares.T[..., None] ** terms.new_tensor([1, 1, 1, 2]) * terms[:, 2:6]
        sums[1:, :, 2:6] = torch.zeros_like(sums[1:, :, 2:6]).index_add_(1, cluster, lent)
    return Sums(*sums.unbind(2))


def mean_of(
    sums: Sums, level: float, jump: float, limits: tuple[float, float], check_level: float | None, doubt: float
) -> Estimate:
    """``mean(value) + sum(ratio * residual) / sum(ratio)``, from the ``[C]`` sums of the whole or of one group.

    Args:
        sums: On the CPU.
        level: What was taken off the rewards.
        jump: The size of a residual that the weighted rows may have missed.
        limits: The least and the greatest reward.
        check_level: Where the chances are logged, that of the check against the weighted mean of the rewards.
        doubt: Where they are estimated, ``Regression.doubt``. Otherwise 0.
    """
    plain, of_states = _mean(sums.value, sums.size)
    correction, of_residuals = _mean(sums.residual, sums.mass)
    value, influence, mass = level + plain + correction, of_states + of_residuals, sums.mass.sum()
    rare = float(unseen_jumps(sums.squares.sum() / mass.square().clamp(min=1e-300), torch.ones_like(mass), jump))
    # The weighted mean of the rewards takes nothing from the regression. With right chances, the two agree. With wrong
    # ones it is off by their error times the whole regression, and the estimate by that times the regression's error.
    weighted, of_weighted = _mean(sums.reward, sums.mass)
    parts = {"rare_events": rare, "logger_model": doubt * abs(level + weighted - value)}
    error = uncertainty_of(influence, [sums.size, sums.mass], _ROUNDING * value, **parts)
    estimate = Estimate(value, error, limits=limits)
    if check_level is None or mass.square() < constants.FEW_STEPS * sums.squares.sum():
        return estimate

    gap = uncertainty_of(of_weighted - influence, [sums.size, sums.mass], _ROUNDING * value, rare_events=rare)
    margin = max(gap.half_width(check_level), error.half_width(0.68))
    check = Check(
        "weighted mean of the rewards", level + weighted, value, abs(level + weighted - value) <= margin, margin
    )
    if check.holds:
        return replace(estimate, checks=(check,))
    check, caution, widening = widening_check(check, gap)
    error = error.widened(check=widening)
    return replace(estimate, uncertainty=error, warnings=(caution,), answerable=False, checks=(check,))


def with_group_overlap(estimate: Estimate, sums: Sums) -> Estimate:
    """Withhold the verdict of a group in which the logger hardly takes the target's actions."""
    size, rows = float(sums.size.sum().clamp(min=1e-300)), float(sums.rows.sum().clamp(min=1))
    mean = float(sums.mass.sum()) / size
    error = math.sqrt(max(float(sums.squares.sum()) / size**2 - mean**2 / rows, 0))
    return without_verdict(estimate, narrow_logger(mean, error), 1 - mean)


def _mean(sums: Tensor, size: Tensor) -> tuple[float, Tensor]:
    """A ratio of totals, and each cluster's share of its error."""
    total = size.sum().clamp(min=1e-300)
    return float(sums.sum() / total), centered_shares(sums, size) / total
