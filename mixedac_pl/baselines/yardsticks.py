"""Estimators with nothing to tune: importance sampling, and two that ignore the target."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from mixedac_pl.baselines.importance import importance_sample
from mixedac_pl.baselines.needs import Ratios, error_of_mean, ratios_of, require_discount, require_steps, unseen_outcome
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Estimate, Task

_IGNORES_TARGET = Caution(
    "ignores_target",
    "This yardstick describes the logger, and gives the same number for every target policy.",
    "Use auto to value the target.",
)


class _AlongEpisodes:
    starts_only: ClassVar[bool] = True
    answers: ClassVar[frozenset[str]] = frozenset({"horizon"})


@dataclass(frozen=True)
class PDIS(_AlongEpisodes):
    """Per-decision importance sampling: the mean over episodes of ``sum_t gamma^t rho_0 ... rho_t R_t``."""

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "pdis")
        return importance_sample(task, ratios_of(task, "pdis"), task.episodes.reward, normalize=False)


@dataclass(frozen=True)
class SNPDIS(_AlongEpisodes):
    """Per-decision importance sampling, with the weights of each step divided by their mean over episodes."""

    def estimate(self, task: Task) -> Estimate:
        """Value the logged starts."""
        require_starts(task, "snpdis")
        return importance_sample(task, ratios_of(task, "snpdis"), task.episodes.reward, normalize=True)


@dataclass(frozen=True)
class LoggedReturn(_AlongEpisodes):
    """The logger's own mean discounted return. It ignores the target."""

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
        least = unseen_outcome((values - values.mean()).abs().max(), values, values.new_tensor(1 / len(values)))
        error = error_of_mean(values, episodes.group[episodes.episode], task, least=least)
        return Estimate(float(values.mean()), error, warnings=(_IGNORES_TARGET,))


def require_starts(task: Task, method: str) -> None:
    """Refuse a query: a sum along logged episodes says nothing of other states."""
    if task.query is not None:
        raise InputError(
            f"{method} values only the states in which logged episodes start. Leave the query out, or use a method "
            "that fits a value function: auto, paper, fqe or kernel_brm."
        )
    require_steps(task, method)
