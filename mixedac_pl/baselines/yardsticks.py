"""Estimators with nothing to tune: importance sampling, and two that ignore the target."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from mixedac_pl.baselines.needs import Ratios, error_of_mean, ratios_of, require_discount, require_steps
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Estimate, Task
from mixedac_pl.functional.per_decision import cumulative_log_ratio, normalized_returns, weighted_returns

# The share of the discounted horizon that may be missing, or rest on few episodes, without a warning.
_TOLERATED = 0.05
_FEW_EPISODES = 5

_IGNORES_TARGET = Caution(
    "ignores_target",
    "This yardstick describes the logger, and gives the same number for every target policy.",
    "Use auto to value the target.",
)


@dataclass(frozen=True)
class PDIS:
    """Per-decision importance sampling: the mean over episodes of ``sum_t gamma^t rho_0 ... rho_t R_t``."""

    starts_only: ClassVar[bool] = True

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "pdis")
        return importance_sample(task, ratios_of(task, "pdis"), task.episodes.reward, normalize=False)


@dataclass(frozen=True)
class SNPDIS:
    """Per-decision importance sampling, with the weights of each step divided by their mean over episodes."""

    starts_only: ClassVar[bool] = True

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "snpdis")
        return importance_sample(task, ratios_of(task, "snpdis"), task.episodes.reward, normalize=True)


@dataclass(frozen=True)
class LoggedReturn:
    """The logger's own mean discounted return. It ignores the target."""

    starts_only: ClassVar[bool] = True

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "logged_return")
        reward = task.episodes.reward
        return importance_sample(task, Ratios(torch.zeros_like(reward), (_IGNORES_TARGET,)), reward, normalize=False)


@dataclass(frozen=True)
class MeanReward:
    """The mean logged reward over ``1 - gamma``. It ignores the target, the state and the ends of episodes."""

    def estimate(self, task: Task) -> Estimate:
        """Give the one number that stands for every state."""
        require_steps(task, "mean_reward")
        require_discount(task, "mean_reward")
        episodes = task.episodes
        values = episodes.reward / (1 - task.gamma)
        error = error_of_mean(values, episodes.group[episodes.episode], task)
        return Estimate(float(values.mean()), error, warnings=(_IGNORES_TARGET,))


def require_starts(task: Task, method: str) -> None:
    """Refuse a query: a sum along logged episodes says nothing of other states."""
    if task.query is not None:
        raise InputError(
            f"{method} values only the states in which logged episodes start. Leave the query out, or use a method "
            "that fits a value function: auto, paper, fqe or kernel_brm."
        )
    require_steps(task, method)


def importance_sample(
    task: Task, ratios: Ratios, term: Tensor, *, normalize: bool, baseline: Tensor | None = None
) -> Estimate:
    """Average ``baseline + sum_t gamma^t w_t term_t`` over the episodes that are logged from their start.

    ``term`` is ``[n]``. ``baseline`` is ``[E]``, and also stands for what follows a cut.
    """
    episodes = task.episodes
    # Without a baseline, a start with no step would count as a return of 0.
    used = (episodes.first_step == 0) & ((episodes.length > 0) | (baseline is not None))
    steps = used[episodes.episode]
    if not steps.any():
        raise InputError("Importance sampling needs episodes that are logged from their first step. Use auto.")
    position, length = episodes.position[steps], episodes.length[used]
    log_weight = cumulative_log_ratio(ratios.log[steps], position)
    returns, overlap = normalized_returns(log_weight, term[steps], position, length, gamma=task.gamma)
    if not normalize:
        returns = weighted_returns(log_weight, term[steps], position, length, gamma=task.gamma)
    if not returns.isfinite().all():
        raise InputError("The products of ratios overflow. Check the behavior's probabilities, or use snpdis or auto.")
    cautions = ratios.cautions + _weak_overlap(overlap, position, task.gamma, len(length))
    if baseline is None:
        cautions += _cut_short(length, episodes.terminal[used], task.gamma)
    else:
        returns = returns + baseline[used]
    error = error_of_mean(returns, episodes.group[used], task)
    return Estimate(float(returns.mean()), error, warnings=cautions, diagnostics=ratios.diagnostics)


def _weak_overlap(overlap: Tensor, position: Tensor, gamma: float, episodes: int) -> tuple[Caution, ...]:
    weight = gamma ** position.to(overlap.dtype)
    share = float(weight[overlap[position] < min(_FEW_EPISODES, episodes - 0.5)].sum() / weight.sum())
    if share <= _TOLERATED:
        return ()
    message = (
        f"For {share:.0%} of the discounted horizon, the weights rest on fewer than {_FEW_EPISODES} episodes, so the "
        "interval is likely too narrow."
    )
    return (Caution("weak_overlap", message, "Use auto, which does not multiply ratios along whole episodes."),)


def _cut_short(length: Tensor, terminal: Tensor, gamma: float) -> tuple[Caution, ...]:
    missing = float((gamma ** length.double() * ~terminal).mean())
    if missing <= _TOLERATED:
        return ()
    message = f"The log stops before {missing:.0%} of the discounted horizon, and that part counts as earning nothing."
    return (Caution("cut_short", message, "Use auto or dr, which estimate what follows a timeout."),)
