"""The maths, as pure functions of tensors."""

from mixedac_pl.functional.moments import Moments, adaptive_critic, critic_moment, moment_loss
from mixedac_pl.functional.ratios import effective_sample_size, self_normalize, step_ratios, top_share
from mixedac_pl.functional.residuals import mixed_residual, one_step_residual, td_error, two_step_residual
from mixedac_pl.functional.scores import (
    ScoreSums,
    active_coordinates,
    critic_scaled_score,
    score_sums,
    studentized_score,
)
from mixedac_pl.functional.solvers import solve_exact

__all__ = [
    "Moments",
    "ScoreSums",
    "active_coordinates",
    "adaptive_critic",
    "critic_moment",
    "critic_scaled_score",
    "effective_sample_size",
    "mixed_residual",
    "moment_loss",
    "one_step_residual",
    "score_sums",
    "self_normalize",
    "solve_exact",
    "step_ratios",
    "studentized_score",
    "td_error",
    "top_share",
    "two_step_residual",
]
