"""The default estimator."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.module import FOLDS, HISTORY, SAMPLE, SelfTuningMixedAC, default_search
from mixedac_pl.auto.search import Search
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.estimates import Estimate, Task
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.training.runner import StageRunner


@dataclass(frozen=True, eq=False)
class AutoEstimator:
    """``SelfTuningMixedAC`` on a task: settings chosen from the log, with intervals and warnings.

    The arguments are that module's, and none is needed.
    """

    search: Search | None = None
    history: Sequence[float] = HISTORY
    behavior: BehaviorModel | None = None
    folds: int = FOLDS
    sample: int = SAMPLE

    streams: ClassVar[bool] = True
    answers: ClassVar[frozenset[str]] = frozenset(
        {"horizon", "per_step", "over", "groups", "distribution", "confounding", "missing_reward", "weight"}
    )

    def estimate(self, task: Task) -> Estimate:
        """Answer the task."""
        settings = (
            self.search or default_search(),
            self.history,
            copy.deepcopy(self.behavior),
            self.folds,
            self.sample,
            task.level,
        )
        question = task.horizon, task.per_step, task.over, task.distribution, task.confounding, task.missing_reward
        model = SelfTuningMixedAC(task.gamma, *settings, *question)
        asked = Asked(task.query, task.query_history, task.over == "decisions", task.per_state)
        with StageRunner.for_task(task) as runner:
            data = InMemoryDataModule(task.episodes, policy=task.target, seed=task.seed).with_ranks(runner.ranks)
            estimate = model.answer(runner, data, asked, task.groups, task.columns, task.shared, task.memo, task.peers)
        model.value.cpu()
        return estimate
