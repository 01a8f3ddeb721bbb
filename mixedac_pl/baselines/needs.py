"""What a baseline needs beyond states, actions and rewards, and the message when a task lacks it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Diagnostics, Estimate, Prediction, Task, Uncertainty
from mixedac_pl.functional.intervals import cluster_count, cluster_of, effective_dof, mean_influence
from mixedac_pl.policies.scoring.ratios import require_ratios

# With this many standard errors' worth of one outcome, a 95% interval keeps the rule of three for an unseen event.
_UNSEEN = 1.55
_MOST_CELLS = 2**29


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
        # These bring in Lightning, which a saved model should not have to wait for.
        from mixedac_pl.modules.behavior.stacked import estimate_behavior
        from mixedac_pl.modules.training.runner import StageRunner

        with StageRunner.for_task(task) as runner:
            episodes, report, cautions = estimate_behavior(episodes, seed=task.seed, runner=runner)
    assert episodes.behavior_logprob is not None
    return Ratios(target - episodes.behavior_logprob, cautions, Diagnostics(behavior=report))


def checked(estimate: Estimate, task: Task, ratios: Ratios | None = None) -> Estimate:
    """Mark an estimate as no ground for a verdict where the logger does not try what the target does.

    Without ``ratios``, those of discrete actions are worked out: a model of Q extrapolates to them in silence.
    """
    # These bring in Lightning, which a saved model should not have to wait for.
    from mixedac_pl.metrics.cautions import NARROW, distant_actions
    from mixedac_pl.modules.behavior.checks import action_distance, overlap_cautions

    episodes, found = task.episodes, tuple[Caution, ...]()
    if ratios is None and episodes.target_draws is not None:
        rows = torch.randperm(episodes.steps, generator=torch.Generator().manual_seed(task.seed), device="cpu")[:4096]
        found = distant_actions(
            action_distance(episodes.state[rows], episodes.action[rows], episodes.target_draws[rows, 0])
        )
    elif ratios is not None or (episodes.discrete and episodes.target_logprob is not None):
        # With too few episodes to estimate the logger, a method that can do without it goes unchecked.
        with suppress(InputError):
            found = overlap_cautions((ratios or ratios_of(task, "The check")).log)
    if not found:
        return estimate
    others = (other for other in estimate.warnings if other.code != NARROW)
    return replace(estimate, warnings=(*found, *others), answerable=False)


def require_steps(task: Task, method: str) -> None:
    """Refuse a task with nothing to learn from, or nothing to value."""
    if not task.episodes.steps:
        raise InputError(f"{method} needs at least one step with a known outcome, and the log has none.")
    if not len(task.states):
        raise InputError(f"{method} has no state to value: no logged episode begins at its first step. Give a query.")


def require_room(task: Task, method: str, width: int, extra_rows: int = 0) -> None:
    """Refuse at once a log for whose steps ``width`` numbers each, all held together, would take many GiB."""
    episodes = task.episodes
    if episodes.discrete and (cells := (episodes.steps + extra_rows) * width) > _MOST_CELLS:
        raise InputError(
            f"{method} would hold {cells:,} numbers for {episodes.steps:,} steps with "
            f"{len(episodes.action_labels or ()):,} actions, and takes up to {_MOST_CELLS:,}. Use auto or snpdis."
        )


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


def error_of_mean(
    values: Tensor, group: Tensor, task: Task, *, least: float = 0.0, allowance: float = 0.0
) -> Uncertainty | None:
    """The error of ``values.mean()``, on the clusters of the task's log. One cluster shows no error.

    The sampling error counts as no less than ``least``. ``allowance`` stands for errors of other kinds.
    """
    present = len(torch.unique(cluster_of(group)))
    if present < 2:
        return None
    influence = mean_influence(values, group, cluster_count(int(task.episodes.group.max()) + 1))
    allowance = (allowance**2 + max(least**2 - float(influence.square().sum()), 0)) ** 0.5
    return Uncertainty(influence, float(effective_dof(influence, present, allowance)), allowance)


def unseen_outcome(reach: Tensor, terms: Tensor, share: Tensor) -> float:
    """The least standard error of a sample that may lack a rare outcome, ``reach`` away and weighing ``share``.

    Where no term differs from another, their size, or else 1, has to stand for the reach.
    """
    size = float(terms.abs().max())
    if float((reach * share).max()) <= 1e-12 * size * float(share.max()):
        return _UNSEEN * (size or 1.0) * float(share.flatten()[0])
    return _UNSEEN * float((reach * share).max())


def bare_prediction(values: Tensor) -> Prediction:
    """Values with no interval and no measure of support."""
    if not values.isfinite().all():
        raise InputError("The fit diverged to values that are not finite. Standardize its inputs, or use auto.")
    return Prediction(values, values.new_full((len(values), 2), torch.nan), torch.full_like(values, torch.nan))
