"""Logs from simulators, with true values to test against."""

from typing import Any

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.envs import Problem, make_problem
from mixedac_pl.logs import EpisodeSource
from mixedac_pl.policies.protocol import Policy


class SimulatedDataModule(EpisodesDataModule):
    """Records a log with the data module's seed. Sizes left at None are the problem's own.

    Reference values use the discount of the model in training.

    Args:
        problem: A name that ``make_problem`` knows.
        episodes: Episodes in the log.
        horizon: Steps in an episode.
        reference_states: How many states have a true value.
        rollouts: Monte Carlo rollouts from each of them.
        truncated: Cut the true values at the horizon, as the paper does.
        options: Those of ``EpisodesDataModule``.
    """

    def __init__(
        self,
        problem: str = "env1",
        episodes: int | None = None,
        horizon: int | None = None,
        reference_states: int | None = None,
        rollouts: int | None = None,
        truncated: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.problem_name, self.truncated = problem, truncated
        self.settings: dict[str, Any] = {
            "episodes": episodes,
            "horizon": horizon,
            "reference_states": reference_states,
            "rollouts": rollouts,
        }

    @property
    def problem(self) -> Problem:
        """The simulator."""
        settings = {**self.settings, "gamma": self.gamma if self.discounted else None}
        return make_problem(self.problem_name, **{name: value for name, value in settings.items() if value is not None})

    @property
    def policy(self) -> Policy:
        """The problem's target."""
        return self.problem.target

    def load_episodes(self) -> EpisodeSource:
        """Run the behavior policy."""
        return self.problem.record(seed=self.seed)

    def load_queries(self) -> Queries:
        """The problem's fixed states and their true values, which are known for a discounted sum only."""
        if not self.discounted:
            return super().load_queries()
        reference = self.problem.reference(self.truncated)
        return Queries(reference.states, reference.values)

    @property
    def _loads_queries(self) -> bool:
        return self.discounted


class MetaWorldDataModule(SimulatedDataModule):
    """Records a MetaWorld task. Logs and true values are cached on disk.

    Args:
        task: MetaWorld's name for it.
        exploration: The share of logged steps with the wider noise. None takes the paper's.
        fixed_goal: Whether all episodes share one goal.
        random_map: The seed of a fixed random map of the state, to take the scripted expert's place in the target.
        workers: The processes that simulate, by default one for each core.
        options: Those of ``SimulatedDataModule``.
    """

    def __init__(
        self,
        task: str = "door-open-v3",
        exploration: float | None = None,
        fixed_goal: bool = False,
        random_map: int | None = None,
        workers: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(problem=task, **options)
        self.settings.update(exploration=exploration, fixed_goal=fixed_goal, random_map=random_map, workers=workers)
