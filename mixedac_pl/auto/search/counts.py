"""The family of counts, for states that recur. Where counts are few, an earlier family's smooth values stand in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor, nn

from mixedac_pl.auto import constants
from mixedac_pl.auto.sample import Sample, single_steps
from mixedac_pl.auto.search.action_values import ActionValues, action_values_in
from mixedac_pl.auto.search.candidates import Family, Fit, Mixture, Need, Unseen
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.choices import Choices
from mixedac_pl.functional.stacking import jackknife_covariance
from mixedac_pl.modules.features.basis import Basis, given_action
from mixedac_pl.modules.features.table import first_of, keys_of, mixed, place_of
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner

_MOST_BACKUPS = 1000


class Counts(Family):
    """The process as the log counts it, pair of state and action by pair. It needs no code of the target's.

    Args:
        priors: For each candidate, how many logged steps the smooth value of a pair is worth.
    """

    name = "counts"

    def __init__(self, priors: Sequence[float]) -> None:
        self.priors = priors

    def need(self, sample: Sample) -> Need:
        """On a small table, a kernel's features can take any values already."""
        suits = sample.labels is not None and sample.equations.is_discounted and sample.recurs and not sample.is_table
        return ActionValues([], ()).need(sample) if suits else Need.UNFIT

    def fit(self, sample: Sample, runner: StageRunner, rule: SelectionRule, earlier: Sequence[Mixture]) -> list[Fit]:
        base = action_values_in(earlier, sample)
        return [] if base is None else [_CountsFit(base, self.priors, sample)]


class _Steps(NamedTuple):
    """``n`` steps. Each has ``1 + 2 M`` pairs: its own, the target's ``M`` in its state, and those in the next.

    Attributes:
        states: ``[n, 2, d]``, before and after the step.
        actions: ``[n, 1 + 2 M]``.
        chances: ``[n, 1 + 2 M]``, which for its own pair is 1.
    """

    states: Tensor
    actions: Tensor
    chances: Tensor

    @classmethod
    def of(cls, tuples: Tuples) -> "_Steps":
        log, (here, at_end) = tuples.episodes, tuples.choices  # type: ignore[misc]
        actions = [log.action, here.action, log.following(here.action, at_end.action)]
        chances = [torch.ones_like(log.reward), here.weight, tuples.following(here.weight, at_end.weight)]
        return cls(torch.stack([log.state, log.next_state], 1), *map(torch.column_stack, (actions, chances)))

    @property
    def is_next(self) -> Tensor:
        """``[1 + 2 M]`` bool, the pairs in the next state."""
        return torch.arange(self.actions.shape[1], device=self.actions.device) > self.actions.shape[1] // 2

    def keys(self, columns: Tensor) -> Tensor:
        """``[n, 1 + 2 M]``, a whole number for each pair."""
        return mixed(keys_of(self.states[..., columns])[:, self.is_next.long()], self.actions)


class _CountsFit(Fit):
    """Adds to each pair's smooth value the sum of its steps' residuals, over their number plus the prior.

    Those residuals take the same additions in the next state, so that plentiful counts leave nothing of the smooth fit.
    """

    name = "Counts"
    base: Mixture

    def __init__(self, base: Mixture, priors: Sequence[float], sample: Sample) -> None:
        self.base, self.sample, ranks = base, sample, sample.folds.ranks
        self.settings = [{"counts": 1, "prior": prior, "action_values": 1, "focus": 0.5} for prior in priors]
        counted = sample.wider(constants.LARGE_LOG)

        def fields(tuples: Tuples) -> list[Tensor]:
            weight = tuples.episodes.weighted(tuples.counted.double())
            return [tuples.luck, counted.fold_of(tuples.group), weight, tuples.episodes.reward, *_Steps.of(tuples)]

        rows = ranks.in_order(fields(sample.extend(chunk).of_actions()) for chunk in counted.chunks)
        fold, weight, reward, *parts = (field.to(ranks.device) for field in rows)
        self._steps = steps = _Steps(*parts)
        self.keys, pairs = self._distinct(steps, steps.chances > 0)
        place, size = place_of(self.keys, steps.keys(sample.present)), len(self.keys)
        step, slot = (steps.chances * steps.is_next).nonzero().T
        arrays = place[:, 0], place[step, slot], step, sample.discount * steps.chances[step, slot], fold, weight, reward
        pair, following, origin, chance, folds, weights, rewards = (field.cpu().numpy() for field in arrays)
        self.tables = {}
        for without in (None, *range(sample.folds.count)):
            kept, smooth = weights * (folds != without), base.values(pairs, without).before
            count, paid = (np.bincount(pair, own, size)[:, None] for own in (kept, kept * rewards))
            ahead, start = (
                csr_array((kept[origin] * chance, (pair[origin], following)), (size, size)),
                smooth.cpu().numpy(),
            )
            added = _fixed_point(paid + ahead @ start - count * start, ahead, count + np.array(priors))
            self.tables[without] = nn.functional.pad(smooth + smooth.new_tensor(added), (0, 0, 0, 1))

    def values(self, tuples: Tuples, without: int | None) -> Basis:
        return given_action(tuples, *self._values(_Steps.of(tuples), without))

    def portable(self) -> nn.Module:
        """Each logged state has its own values, and all others the smooth ones."""
        stored, state = self.base.stored(self.sample.equations), self._steps.states[:, 0]
        table = stored.table.fit(state, self._values(self._steps, None)[1], self.sample.present)
        table.entries[:-1] -= stored.smooth(state[first_of(keys_of(state[:, self.sample.present]))[1]])
        return stored

    def unseen(self, weights: Tensor) -> Unseen:
        """The correction's smooth weights miss the noise of rare pairs, which shows in the swings from fold to fold."""
        probes, folds = self.sample.probes, range(self.sample.folds.count)
        added = [self.values(probes, fold).expected - self.base.values(probes, fold).expected for fold in folds]
        near = torch.stack(added) @ weights[:, None]
        return Unseen(*(float(jackknife_covariance(one).sqrt()) for one in (near.mean(1, keepdim=True), near)))

    def _values(self, steps: _Steps, without: int | None) -> list[Tensor]:
        """The ``[n, J]`` values of the logged pairs, and the target's means in their states and in the next."""
        keys = steps.keys(self.sample.present)
        values = self.tables[without][place := place_of(self.keys, keys)]
        if (is_new := (place == len(self.keys)) & (steps.chances > 0)).any():
            new, pairs = self._distinct(steps, is_new)
            values[is_new] = self.base.values(pairs, without).before[place_of(new, keys[is_new])]
        sizes = [1, *[keys.shape[1] // 2] * 2]
        return [part.sum(1) for part in (values * steps.chances[..., None]).split(sizes, 1)]

    def _distinct(self, steps: _Steps, marked: Tensor) -> tuple[Tensor, Tuples]:
        """The sorted keys of some pairs, and a step that begins with each."""
        keys, first = first_of(steps.keys(self.sample.present)[marked])
        step, slot = marked.nonzero()[first].T
        state, action = steps.states[step, steps.is_next[slot].long()], steps.actions[step, slot]
        taken = Choices(action[:, None], torch.ones_like(state[:, :1]))
        return keys, single_steps(state, action, taken, self.sample.labels)


def _fixed_point(residuals: np.ndarray, ahead: csr_array, counts: np.ndarray) -> np.ndarray:
    """The ``[K, J]`` solution of ``counts * x = residuals + ahead @ x``, by backups."""
    found = residuals / counts
    for _ in range(_MOST_BACKUPS):
        last, found = found, (residuals + ahead @ found) / counts
        if abs(found - last).max() <= 1e-5 * abs(found).max():
            break
    return found
