"""A corrected mean, step by step: what the error's parts, the checks and the report are worked out from."""

from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.estimate.correction import Corrected, Correction
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.equations import Values
from mixedac_pl.functional.per_decision import cumulative_log_ratio
from mixedac_pl.functional.sums import sum_of


class Steps(NamedTuple):
    """``n`` steps in a random order, on the CPU and the same on every rank. All values are held out.

    Attributes:
        source: The group that the step's outcome was logged in.
        time: How many steps it lies after a state that the mean is over, or -1 if it follows none.
        reward: Its reward.
        terminal: Whether it ends its episode.
        ratio: Its ratio of target to behavior probability, or NaN.
        log_weight: The logarithm of the product of the ratios since ``time`` 0.
        weight: Its weight in the mean. These add up to the weight of the whole log.
        occupancy: A rough weight of its state.
        fitted: The stacked value of its state.
        residual: That of the stacked values, averaged over the equations as the mean counts them.
        left: What the correction leaves of that.
        along: The same in the equation that holds at ``time``. These add up along an episode to its return.
        after: The corrected value after the step, in that equation and discounted.
        sampling: Its sampling weight, which ``log_weight``, ``weight`` and ``occupancy`` include.
    """

    source: Tensor
    time: Tensor
    reward: Tensor
    terminal: Tensor
    ratio: Tensor
    log_weight: Tensor
    weight: Tensor
    occupancy: Tensor
    fitted: Tensor
    residual: Tensor
    left: Tensor
    along: Tensor
    after: Tensor
    sampling: Tensor


def steps_of(correction: Correction, mean: Corrected, checked: Folds, group: int | None) -> Steps:
    """Those of a bounded part of the log, or of one group in it."""
    batches = (batch for chunk in checked.chunks for batch in correction.deal(chunk, group))
    steps = Steps(*checked.ranks.in_order(_rows(correction, mean, batch) for batch in batches))
    return steps._replace(weight=(steps.weight * mean.mass.sum().cpu() / steps.weight.sum()).nan_to_num(0, 0, 0))


def _rows(correction: Correction, mean: Corrected, batch: FoldBatch) -> list[Tensor]:
    tuples, log, equations = batch.tuples, batch.tuples.episodes, correction.equations
    found = correction.stack.evaluate(batch)
    corrected: Values = sum_of([found.held_out, found.features.solved(mean.update)])
    time = torch.where(tuples.time == log.position, log.position, -1)
    if correction.everywhere and not equations.discount:
        time = torch.zeros_like(time)
    blend, shares = equations.at(time.clamp(min=0)), (mean.mass / mean.mass.sum()).nan_to_num(0)
    before, expected, after = (
        (part * blend).sum(1) for part in (corrected.before, corrected.expected, corrected.after)
    )
    after = torch.where(log.is_last, after, equations.gamma * expected.roll(-1))
    sampling = log.sampling
    steps = Steps(
        source=tuples.source,
        time=time,
        reward=log.reward,
        terminal=log.is_terminal & bool(equations.discount),
        ratio=tuples.log_ratio.exp(),
        log_weight=cumulative_log_ratio(tuples.log_ratio, time) + sampling.log(),
        weight=correction.critic(batch, found.features) @ mean.balance @ correction.pays,
        occupancy=batch.weight(1),
        fitted=found.held_out.answer,
        residual=correction.residuals(tuples, found.held_out) @ shares,
        left=correction.residuals(tuples, corrected) @ shares,
        along=log.reward + after - before,
        after=after,
        sampling=sampling,
    )
    return [field[found.features.tuples.counted] for field in (tuples.luck, *steps)]
