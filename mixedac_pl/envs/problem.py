"""What every simulated problem offers: logs, and the true values to score an estimate against."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor
from torch.distributions import Categorical

from mixedac_pl.errors import InputError, require_count
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.distributions import PointMass
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.scoring.draws import with_target_draws

# Rollouts for an uncut value stop once the discount falls below this: what is left out is this share of a value.
_NEGLIGIBLE = 1e-5


class Reference(NamedTuple):
    """The target's true ``values`` ``[m]`` at ``states`` ``[m, d]``, and their ``stderr`` ``[m]`` (0 where exact)."""

    states: Tensor
    values: Tensor
    stderr: Tensor


class TrueValue(NamedTuple):
    """A policy's expected discounted return from a random start, and its standard error (0 where exact)."""

    value: float
    stderr: float

    @classmethod
    def of(cls, returns: np.ndarray) -> "TrueValue":
        """Summarize the returns of independent rollouts."""
        return cls(float(returns.mean()), float(returns.std(ddof=1)) / math.sqrt(len(returns)))


class GradedTarget(NamedTuple):
    """One of several policies to rank, with its expected discounted return from a random start."""

    name: str
    policy: Policy
    value: float
    stderr: float


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """A simulator with a target policy to evaluate and a behavior policy that writes the logs.

    Args:
        gamma: The discount, below 1.
        horizon: The step at which logged episodes and truncated reference values are cut.
        episodes: The episodes in a log, unless ``record`` is told otherwise.
        reference_states: How many states have a reference value.
    """

    _logs_behavior: ClassVar[bool] = True

    gamma: float = 0.9
    horizon: int = 60
    episodes: int = 35
    reference_states: int = 300

    def __post_init__(self) -> None:
        if not (isinstance(self.gamma, int | float) and 0 <= self.gamma < 1):
            raise InputError(f"gamma is {self.gamma!r}. A simulated problem needs a discount from 0 to below 1.")
        for name in ("horizon", "episodes", "reference_states"):
            require_count(name, getattr(self, name), 1)

    @property
    @abstractmethod
    def target(self) -> Policy:
        """The policy to evaluate."""

    @property
    @abstractmethod
    def behavior(self) -> Policy:
        """The policy that writes the logs."""

    @abstractmethod
    def reference(self, truncated: bool = False) -> Reference:
        """The target's values at fixed states. ``truncated`` sums ``horizon`` rewards only, as the paper does."""

    def record(self, episodes: int | None = None, seed: int = 0) -> Episodes:
        """Run the behavior policy, and log what it and the target would do.

        That is the probabilities of both, where they have any, and draws of a continuous target's actions.
        """
        episodes = self.episodes if episodes is None else episodes
        require_count("episodes", episodes, 1)
        require_count("seed", seed, 0)
        log = self._simulate(episodes, seed)
        if self._logs_behavior:
            behavior = self.behavior(log.state)
            probs = behavior.probs if isinstance(behavior, Categorical) else None
            log = replace(log, behavior_logprob=behavior.log_prob(log.action), behavior_probs=probs)
        target, at_end = self.target(log.state), self.target(log.last_state)
        if isinstance(target, Categorical) and isinstance(at_end, Categorical):
            # Categorical's log_prob never says that an action is impossible.
            logprob = target.log_prob(log.action)
            logprob[target.probs.gather(1, log.action[:, None])[:, 0] == 0] = -math.inf
            return replace(log, target_logprob=logprob, target_probs=target.probs, last_target_probs=at_end.probs)
        log = with_target_draws(log, self.target)
        return log if isinstance(target, PointMass) else replace(log, target_logprob=target.log_prob(log.action))

    def start_value(self) -> TrueValue:
        """The target's mean value over the distribution that logged episodes start from."""
        return self._value(self.target)

    def behavior_value(self) -> TrueValue:
        """The behavior policy's mean value over the same distribution."""
        return self._value(self.behavior)

    def graded_targets(self) -> list[GradedTarget]:
        """Policies of graded quality that the logs overlap with, valued on common random numbers."""
        return [GradedTarget(name, policy, *self._value(policy)) for name, policy in self._graded().items()]

    @property
    def _uncut_steps(self) -> int:
        needed = math.ceil(math.log(_NEGLIGIBLE) / math.log(self.gamma)) if self.gamma else 1
        return max(needed, self.horizon)

    @abstractmethod
    def _simulate(self, episodes: int, seed: int) -> Episodes:
        """Episodes of the behavior policy, without probabilities."""

    @abstractmethod
    def _value(self, policy: Policy) -> TrueValue:
        """The mean value of one of this problem's own policies."""

    @abstractmethod
    def _graded(self) -> dict[str, Policy]:
        """The policies of ``graded_targets``, by name."""
