"""What the problems of the suite share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, Normal

from mixedac_pl.envs.vector import MonteCarloProblem
from mixedac_pl.errors import InputError
from mixedac_pl.policies.distributions import PointMass
from mixedac_pl.policies.protocol import Policy

SETTINGS = ("development", "final")


@dataclass(frozen=True, kw_only=True)
class SuiteProblem(MonteCarloProblem):
    """A problem of the kind that users bring, whose policies lie on one path from the logger to the target.

    The defaults are the ``development`` setting.

    Args:
        noise: A factor on the randomness of the dynamics and rewards.

    Attributes:
        final: The options that differ in the ``final`` setting, which is for measuring and never for tuning.
        markov: Whether the observed state and the step number tell all that matters for the future.
        large: Whether logs are costly enough that a study takes fewer of them.
    """

    final: ClassVar[Mapping[str, Any]]
    markov: ClassVar[bool] = True
    large: ClassVar[bool] = False
    # Enough for rare events and thresholds to leave their mark.
    _probe_episodes: ClassVar[int] = 200

    gamma: float = 0.95
    noise: float = 1.0
    reference_states: int = 50
    rollouts: int = 200
    start_rollouts: int = 20_000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.noise, int | float) and 0 <= self.noise < np.inf):
            raise InputError(f"noise is {self.noise!r}. Give a number of at least 0.")

    @classmethod
    def options_of(cls, setting: str) -> dict[str, Any]:
        """The options that make one of the two settings."""
        if setting not in SETTINGS:
            raise InputError(f"setting is {setting!r}. Choose {' or '.join(SETTINGS)}.")
        return dict(cls.final) if setting == "final" else {}

    @abstractmethod
    def decide(self, state: np.ndarray, lean: float) -> Distribution:
        """The actions of the logger at ``lean`` 0, of the target at 1, and of policies between them."""

    @property
    def target(self) -> Policy:
        return Leaning(self, 1.0)

    @property
    def behavior(self) -> Policy:
        return Leaning(self, 0.0)

    def _graded(self) -> dict[str, Policy]:
        return {f"lean_{lean:g}": Leaning(self, lean) for lean in (0.0, 0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1.0)}


@dataclass(frozen=True)
class Leaning:
    """One of a suite problem's policies."""

    problem: SuiteProblem
    lean: float

    def __call__(self, state: Tensor, /) -> Distribution:
        return self.problem.decide(state.detach().double().cpu().numpy(), self.lean)


def between(logger: Any, target: Any, lean: float) -> Any:
    """Blend what the logger and the target do."""
    return (1 - lean) * logger + lean * target


def choice(chances: np.ndarray) -> Categorical:
    """Discrete actions with these ``[n, A]`` chances."""
    return Categorical(probs=torch.from_numpy(chances), validate_args=False)


def either(chance: np.ndarray) -> Categorical:
    """Action 1 with this ``[n]`` chance, and otherwise action 0."""
    return choice(np.column_stack([1 - chance, chance]))


def around(mean: np.ndarray, spread: float) -> Distribution:
    """Continuous actions with normal noise, or with none."""
    center = torch.from_numpy(mean)
    if not spread:
        return PointMass(center)
    return Independent(Normal(center, spread, validate_args=False), 1, validate_args=False)


def never(world: np.ndarray) -> np.ndarray:
    """The terminal flags of a process that goes on."""
    return np.zeros(len(world), bool)
