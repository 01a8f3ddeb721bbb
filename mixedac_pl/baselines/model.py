"""The plain model: the target rolled out in a learned process, with no correction and no interval."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.distributions import Categorical, Distribution

from mixedac_pl.baselines.needs import bare_prediction, checked, require_steps
from mixedac_pl.baselines.transitions import logged_target
from mixedac_pl.datamodules.batches import StateSummary
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Diagnostics, Estimate, Peers, Task
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.features.table import first_of, keys_of
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.policies.distributions import PointMass
from mixedac_pl.policies.protocol import Policy

_NEIGHBORS = 5000
_STANDS_IN = Caution(
    "target_stands_in",
    "The log's columns give the target's actions only at logged states. At a simulated state, those of the nearest"
    " logged one stand in.",
    "Give the target as a policy, or use auto.",
)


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
        target = task.target or _nearest_logged(task.episodes)
        work, key = (task.peers or Peers()).work, (self, int(keys_of(task.episodes.reward)))
        if key not in work:
            work[key] = self._fitted(task)
        values = work[key].rollouts(task.states, target, task.gamma, task.horizon).returns.mean(0)
        diagnostics = Diagnostics(chosen={"unexplained": round(float(work[key].unexplained.mean()), 4)})
        warnings = (_STANDS_IN,) * (task.target is None)
        return checked(Estimate(float(values.mean()), None, bare_prediction(values), None, warnings, diagnostics), task)

    def _fitted(self, task: Task) -> DynamicsModule:
        template, data = self.dynamics or DynamicsModule(), InMemoryDataModule(task.episodes, seed=task.seed)
        dynamics = template.for_folds(template.copies, task.seed)
        with StageRunner.for_task(task) as runner:
            dynamics.draw(data.with_ranks(runner.ranks), task.columns)
            runner.fit("dynamics", dynamics, data)
        return dynamics.cpu()


def _nearest_logged(log: Episodes) -> Policy:
    rows = first_of(keys_of(log.state))[1][:_NEIGHBORS]
    choices, scale = logged_target(log, "model")[0][rows], StateSummary.of(log.state).inverse_std
    tree = KDTree(log.state[rows] * scale)

    def policy(state: Tensor) -> Distribution:
        near = choices[tree.query(state * scale)[1]]
        if log.discrete:
            return Categorical(near)
        return PointMass(
            near[torch.arange(len(near), device="cpu"), torch.randint(near.shape[1], (len(near),), device="cpu")]
        )

    return policy
