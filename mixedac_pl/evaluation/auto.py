"""The default estimator."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from mixedac_pl.auto.module import FOLDS, HISTORY, SAMPLE, SelfTuningMixedAC
from mixedac_pl.auto.search import Search
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Estimate, Task
from mixedac_pl.functional.intervals import effective_dof, mean_influence
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.runner import StageRunner

__all__ = ["AutoEstimator"]

# A query is far if its distance from the log is this multiple of the largest among logged states.
_FAR = 1.25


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

    def estimate(self, task: Task) -> Estimate:
        """Answer the task."""
        states, data = task.states, InMemoryDataModule(task.episodes, seed=task.seed)
        data.queries = Queries.of(states)
        model = SelfTuningMixedAC(
            task.gamma, self.search, self.history, copy.deepcopy(self.behavior), self.folds, self.sample, task.level
        )
        with StageRunner.for_task(task) as runner:
            model.run_stages(runner, data)
        prediction, uncertainty, distance = model.value.assess(states, task.query_history, runner.ranks)
        value = float(prediction.values.mean())
        cautions = model.cautions
        if task.query is None:
            groups = task.episodes.group[task.episodes.first_step == 0]
            influence = uncertainty.influence + mean_influence(prediction.values, groups.cpu(), data.clusters)
            present = max(model.value.clusters, int(influence.count_nonzero()))
            dof = float(effective_dof(influence, present, uncertainty.allowance))
            uncertainty = replace(uncertainty, influence=influence, dof=dof)
        else:
            cautions += _far_queries(distance)
        return Estimate(value, uncertainty, prediction, model.value.cpu(), cautions, model.diagnostics)


def _far_queries(distance: Tensor) -> tuple[Caution, ...]:
    far = (distance > _FAR).nonzero()[:, 0] + 1
    if not len(far):
        return ()
    rows = ", ".join(map(str, far[:5].tolist())) + (", ..." if len(far) > 5 else "")
    message = (
        f"{len(far):,} of {len(distance):,} query states (number {rows}) lie farther from the log than any logged state"
        " does from the rest. Their values are guesses."
    )
    remedy = "Leave out queries whose support is 0, check their units, or log episodes that pass near them."
    return (Caution("far_queries", message, remedy),)
