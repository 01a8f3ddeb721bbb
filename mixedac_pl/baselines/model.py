"""The plain model: the target rolled out in a learned process, with no correction and no interval."""

from dataclasses import dataclass
from typing import ClassVar

from mixedac_pl.baselines.needs import bare_prediction, checked, require_steps
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Diagnostics, Estimate, Peers, Task
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.features.table import keys_of
from mixedac_pl.modules.training.runner import StageRunner


@dataclass(frozen=True)
class PlainModel:
    """Fits a ``DynamicsModule`` once for a log and an outcome, and averages the target's returns in its networks.

    Args:
        dynamics: The model's settings, ``DynamicsModule()`` by default.
    """

    dynamics: DynamicsModule | None = None

    answers: ClassVar[frozenset[str]] = frozenset({"horizon"})

    def estimate(self, task: Task) -> Estimate:
        """Roll the target out from the task's states."""
        require_steps(task, "model")
        if task.target is None:
            raise InputError(
                "model needs the target's actions at simulated states, and the log's columns give them only at logged "
                "ones. Give the target as a policy, or use auto."
            )
        work, key = (task.peers or Peers()).work, (self, int(keys_of(task.episodes.reward)))
        if key not in work:
            work[key] = self._fitted(task)
        values = work[key].returns(task.states, task.target, task.gamma, task.horizon).mean(0)
        diagnostics = Diagnostics(chosen={"unexplained": round(float(work[key].unexplained.mean()), 4)})
        return checked(Estimate(float(values.mean()), None, bare_prediction(values), diagnostics=diagnostics), task)

    def _fitted(self, task: Task) -> DynamicsModule:
        template, data = self.dynamics or DynamicsModule(), InMemoryDataModule(task.episodes, seed=task.seed)
        dynamics = template.for_folds(template.copies, task.seed)
        with StageRunner.for_task(task) as runner:
            dynamics.draw(data.with_ranks(runner.ranks), task.columns)
            runner.fit("dynamics", dynamics, data)
        return dynamics.cpu()
