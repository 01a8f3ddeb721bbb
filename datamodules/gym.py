"""A log of a user's own Gymnasium environment, with true values to test against."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.datamodules.shared import of_log
from mixedac_pl.envs import GymnasiumProblem
from mixedac_pl.errors import require_count
from mixedac_pl.logs import EpisodeSource, StateEncoder
from mixedac_pl.policies.protocol import Policy

# Unless told otherwise, the true J rests on about this many rollouts.
_ROLLOUTS = 400


class GymnasiumDataModule(EpisodesDataModule):
    """Records an environment with the data module's seed.

    J is the mean value of the logged starts. Their true values come from rollouts of the target at the model's
    discount, which go on past any time limit. They are made only when ``Trainer.test`` or ``queries`` asks for them.

    Args:
        env: An id, a function that makes the environment, or that function's place as ``FILE.py:NAME``.
        behavior: The policy that writes the log, in any form that a target can have.
        target: The policy to evaluate.
        episodes: Episodes in the log.
        horizon: Also cut them at this step. None leaves that to the environment's own time limit.
        rollouts: The target's rollouts from each logged start. By default there are about 400 in all, and at least 2.
        options: Those of ``EpisodesDataModule``.
    """

    def __init__(
        self,
        env: str | Callable[[], gymnasium.Env],
        behavior: Any = "uniform",
        target: Any = None,
        episodes: int = 100,
        horizon: int | None = None,
        rollouts: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        rollouts = max(math.ceil(_ROLLOUTS / require_count("episodes", episodes)), 2) if rollouts is None else rollouts
        self.settings: dict[str, Any] = {"env": env, "behavior_policy": behavior, "target_policy": target}
        self.settings |= {"episodes": episodes, "horizon": horizon, "rollouts": rollouts}

    @of_log
    def problem(self) -> GymnasiumProblem:
        """The environment with its two policies."""
        return GymnasiumProblem(**self.settings)

    @property
    def policy(self) -> Policy:
        """The target."""
        return self.problem.target

    @property
    def has_references(self) -> bool:
        """True values are known for a discounted sum."""
        return self.discounted and self.gamma != 1 if self.query is None else super().has_references

    def load_episodes(self) -> EpisodeSource:
        """Run the behavior policy."""
        return self.problem.record(seed=self.seed)

    def load_encoder(self) -> StateEncoder:
        """The observation's parts, of which the discrete ones are categories."""
        return self.problem.encoder

    def load_queries(self) -> Queries:
        """The logged starts with their true values."""
        if not self.has_references:
            return super().load_queries()
        problem = self.problem if self.gamma is None else replace(self.problem, gamma=self.gamma)
        states, values, _ = problem.at_logged_starts(self.seed)
        return Queries(states, values)

    @property
    def _loads_queries(self) -> bool:
        return False
