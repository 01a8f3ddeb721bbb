"""What a baseline needs beyond states, actions and rewards, and the message when a task lacks it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Diagnostics, Task, Uncertainty
from mixedac_pl.functional.intervals import cluster_count, cluster_of, mean_influence
from mixedac_pl.modules.behavior.stacked import estimate_behavior
from mixedac_pl.modules.runner import StageRunner
from mixedac_pl.policies.ratios import require_ratios


class Ratios(NamedTuple):
    """The ``[n]`` logarithms of the steps' ratios, and what there is to say of an estimated behavior policy."""

    log: Tensor
    cautions: tuple[Caution, ...] = ()
    diagnostics: Diagnostics = Diagnostics()


def ratios_of(task: Task, method: str) -> Ratios:
    """The ratios of target to behavior probability. A behavior policy that the log lacks is estimated."""
    episodes, target = task.episodes, task.episodes.target_logprob
    report: dict[str, Any] = {}
    cautions: tuple[Caution, ...] = ()
    require_ratios(episodes, method)
    assert target is not None
    if episodes.behavior_logprob is None:
        with StageRunner.for_task(task) as runner:
            episodes, report, cautions = estimate_behavior(episodes, seed=task.seed, runner=runner)
    assert episodes.behavior_logprob is not None
    return Ratios(target - episodes.behavior_logprob, cautions, Diagnostics(behavior=report))


def require_steps(task: Task, method: str) -> None:
    """Refuse a task with nothing to learn from, or nothing to value."""
    if not task.episodes.steps:
        raise InputError(f"{method} needs at least one step with a known outcome, and the log has none.")
    if not len(task.states):
        raise InputError(f"{method} has no state to value: no logged episode begins at its first step. Give a query.")


def require_discount(task: Task, method: str) -> None:
    """Refuse gamma = 1, for methods that divide by ``1 - gamma``."""
    if task.gamma >= 1:
        raise InputError(f"{method} needs a gamma below 1. Lower it, or use auto, fqe or snpdis.")


def require_positive(owner: object, *names: str) -> None:
    """Refuse settings that are not above 0. None stands for a default."""
    for name in names:
        value = getattr(owner, name)
        if value is not None and not value > 0:
            raise InputError(f"{type(owner).__name__}'s {name} is {value}. Give a number above 0.")


def error_of_mean(values: Tensor, group: Tensor, task: Task) -> Uncertainty | None:
    """The sampling error of ``values.mean()``, on the clusters of the task's log. One cluster shows no error."""
    present = len(torch.unique(cluster_of(group)))
    clusters = cluster_count(int(task.episodes.group.max()) + 1)
    return Uncertainty(mean_influence(values, group, clusters), dof=present - 1) if present > 1 else None
