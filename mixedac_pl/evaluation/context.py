"""The parts of a result that need the logger's fit, worked out when they are first asked for."""

from dataclasses import replace
from functools import cached_property
from itertools import chain, compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.datamodules.groups import Grouping, grouping_by
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Prediction, Task, predict
from mixedac_pl.evaluation.fits import Fits, Source, logger_task
from mixedac_pl.evaluation.question import Question, naming, numbered
from mixedac_pl.findings.bounds import bounds_of
from mixedac_pl.findings.distribution import distribution_of
from mixedac_pl.findings.groups import FEWEST_SHOWN, Groups, groups_of, joint_segments, rounded_quartiles
from mixedac_pl.findings.policy import Context, Contrast
from mixedac_pl.findings.profiles import Actions, Profile, States, actions_of, profiles_of, use_of
from mixedac_pl.findings.quantities import Quantity, restated
from mixedac_pl.logs import Episodes
from mixedac_pl.logs.log import Column

_PROFILED_STATES = 2000
_PROFILED_HISTORY = 32
_PROFILED_CELLS = 2**23
# Each column of segments costs a pass over the log for either policy, which is over half of a fit.
_SEGMENTED_COLUMNS, _SEGMENTED_STEPS, _FEWEST_SEGMENTED = 2, 100_000, 1000


class _Memo(dict[Any, Any]):
    """What an estimator keeps here only saves time, and is left out of copies."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Memo, ()


def for_segments(task: Task) -> Task:
    """Let the estimator keep its work, if the question and the log's size suit segments."""
    log = task.episodes
    suits = isinstance(log, Episodes) and task.query is None and _FEWEST_SEGMENTED <= log.steps <= _SEGMENTED_STEPS
    return replace(task, memo=_Memo()) if suits else task


class LoggerContext(Context):
    """The context of a task's answer, ``estimate``. ``baseline`` is the same task about the baseline, if any."""

    def __init__(self, question: Question, fits: Fits, task: Task, baseline: Task | None) -> None:
        self.task, self.fits, self.estimate = task, fits, fits.of(task)
        self.rival_task = replace(
            baseline or logger_task(task), memo=None if task.memo is None else _Memo(), per_state=False
        )
        with naming("baseline"):
            self.baseline = fits.of(self.rival_task) if baseline else None
        self.pairing, self.encoder = question.pairing, question.log.encoder
        self.grouping, self.count = question.grouping, question.count
        self.scope, self.is_cross_fitted = question.scope, question.is_cross_fitted
        if self.is_cross_fitted and self.rival:
            self.estimate = _with_shared_luck(self.estimate, self.rival)

    @cached_property
    def logger(self) -> Estimate | str:
        """The logger's estimate, or the reason why the method cannot give one."""
        try:
            return self.fits.of(logger_task(self.task) if self.baseline else self.rival_task)
        except InputError as error:
            return str(error)

    @property
    def rival(self) -> Estimate | None:
        """What the target is judged against."""
        return self.baseline or (None if isinstance(self.logger, str) else self.logger)

    @cached_property
    def contrast(self) -> Contrast:
        """The target against its rival."""
        own, rival, pairing, strength = self.estimate, self.rival, self.pairing, self.task.confounding
        logger = None if isinstance(self.logger, str) else self.logger
        target, other = pairing(own), pairing(rival) if rival else Quantity()
        swayed = self.baseline.sensitivity if self.baseline else None
        fits = {"target": own, "baseline": self.baseline, "logger": logger}
        return Contrast(
            pairing(logger) if logger else Quantity(),
            target - other,
            "" if rival else str(self.logger),
            self._groups(self.grouping, own, rival) if self.grouping else None,
            distribution_of(own, logger, self.baseline, pairing, self.count) if self.task.distribution else None,
            bounds_of(own.sensitivity, strength, target, other, pairing, swayed)
            if own.sensitivity and strength
            else None,
            tuple(
                replace(one, name=f"{whose}: {one.name}") for whose, fit in fits.items() if fit for one in fit.checks
            ),
            other if self.baseline else None,
        )

    @cached_property
    def value_profiles(self) -> tuple[Profile, ...]:
        """Values along the columns that explain the target's value."""
        target, logger = self._predictions
        return () if target is None else profiles_of(self._columns, target.values.numpy(), target, logger)

    @cached_property
    def gain_profiles(self) -> tuple[Profile, ...]:
        """Values along the columns that explain its lead over the logger."""
        target, logger = self._predictions
        if target is None or logger is None:
            return ()
        return profiles_of(self._columns, (target.values - logger.values).numpy(), target, logger)

    @cached_property
    def segments(self) -> dict[str, Groups]:
        """The gain along the state columns that the fitted values point to, or else the first."""
        log, columns, tried = self.task.episodes, {one.name: one for one in self.encoder.columns}, dict[str, Groups]()
        if not self.task.memo or self.rival is None:
            return {}
        codes = dict(zip(columns, torch.from_numpy(self.encoder.compress(log.state)).T, strict=True))
        is_start = (log.position == 0) & (log.first_step[log.episode] == 0)
        counted = is_start | (self.scope["over"] != "starts" or self.scope["per_step"])
        names = dict.fromkeys([*(profile.column for profile in self.gain_profiles), *self.encoder.given])
        for name in [name for name in names if columns[name].fill is None][:_SEGMENTED_COLUMNS]:
            cells, labels = codes[name], columns[name].categories
            if labels is None and (ranges := rounded_quartiles(cells[counted].numpy())):
                cells, labels = torch.searchsorted(torch.from_numpy(ranges[0]), cells.contiguous()).double(), ranges[1]
            column = Column(name, labels, lambda _, cells=cells: (cells, cells))  # type: ignore[misc]
            grouping = grouping_by([column], log, log.steps + 1, self.fits.ranks, **self.scope)
            group, unit = grouping.number(log).by[counted], log.group[log.episode][counted]  # type: ignore[index]
            shown = [len(unit[group == at].unique()) >= FEWEST_SHOWN for at in range(len(grouping.counts))]
            if sum(shown) > 1:
                own, rival = (self.fits.of(_regrouped(task, grouping)) for task in (self.task, self.rival_task))
                groups = self._groups(grouping, _with_shared_luck(own, rival) if self.is_cross_fitted else own, rival)
                tried[name] = Groups(tuple(compress(groups.rows, shown)), ())
        return joint_segments(tried)

    @cached_property
    def actions(self) -> Actions | None:
        """What the target does differently. The overall shares of a streamed log are those of the sample."""
        if len(use := self._sample[3:]) < 2:
            return None
        means = [own.mean(0) for own in use]
        logs = self.task.episodes, self.rival_task.episodes
        if all(isinstance(log, Episodes) for log in logs):
            means = [own[0] for own in self._use(*logs, None)]
        names = self.encoder.action_labels or self.encoder.action_parts
        return actions_of(names, self._columns, torch.stack(use), torch.stack(means))

    def _use(self, own: Episodes, rival: Episodes, rows: Tensor | None) -> list[Tensor]:
        found = use_of(own, rows, logged=False), use_of(rival, rows, logged=self.baseline is None)
        return [one for one in found if one is not None]

    def _groups(self, grouping: Grouping, target: Estimate, rival: Estimate | None) -> Groups:
        def values(whole: Estimate) -> list[Quantity]:
            return [
                restated(self.pairing(part), answerable=name not in grouping.small)
                for name, part in zip(grouping.counts, whole.groups, strict=True)
            ]

        others = [Quantity()] * len(grouping.counts) if rival is None else values(rival)
        return groups_of(grouping.counts, values(target), others)

    @cached_property
    def _columns(self) -> States:
        columns = {name: column.to_numpy() for name, column in self.encoder.decode(self._sample[0]).items()}
        return States(columns, self._sample[2].numpy())

    @cached_property
    def _predictions(self) -> list[Prediction | None]:
        return [
            predict(one.model, *self._sample[:2]).within(one.limits) if one and one.model is not None else None
            for one in (self.estimate, self.rival)
        ]

    @cached_property
    def _sample(self) -> list[Tensor]:
        """The states, histories, units and use of actions at some steps: the same however the log is held."""
        episodes: Source = self.task.episodes
        lags, encoder = int((episodes.length.max() - 1).clamp(1, _PROFILED_HISTORY)), self.encoder
        width = encoder.width + lags * len(encoder.action_labels or encoder.action_parts)
        count, ends = min(episodes.steps, _PROFILED_STATES, _PROFILED_CELLS // width + 1), episodes.length.cumsum(0)
        rows = torch.from_numpy(np.sort(np.random.default_rng(0).choice(episodes.steps, count, replace=False)))
        episode = torch.searchsorted(ends, rows, right=True)
        position, index = rows - ends[episode] + episodes.length[episode], episode.unique()
        index = index if isinstance(episodes, Episodes) else index[episodes.owned[index]]
        found = []
        for part in self.fits.parts(index, episodes.length):
            chunk, inside = episodes.select(part), torch.isin(episode, part)
            at = chunk.offset[torch.searchsorted(part, episode[inside])] + position[inside]
            use = self._use(chunk, self.rival_task.episodes.select(part) if self.baseline else chunk, at)
            unit = episodes.group[episode[inside]]
            found.append((rows[inside], chunk.state[at], _history(chunk, at, lags), unit, *use))
        rows, *parts = map(torch.cat, zip(*chain.from_iterable(self.fits.ranks.gather(found)), strict=True))
        return [part[rows.argsort()] for part in parts]


def _with_shared_luck(own: Estimate, rival: Estimate) -> Estimate:
    """Double the variance of a cross-fitted policy's gain, and of each group's.

    Each fold both teaches the others' policies and judges its own, so the folds' errors are correlated. Where the
    policy follows noise, their covariances add up to about as much as their variances.
    """
    if own.uncertainty is None or rival.uncertainty is None:
        return own
    error = own.uncertainty.widened(learning=float((own.uncertainty.influence - rival.uncertainty.influence).norm()))
    return replace(own, uncertainty=error, groups=tuple(map(_with_shared_luck, own.groups, rival.groups)))


def _regrouped(task: Task, grouping: Grouping) -> Task:
    """The same question about other groups, and about nothing else."""
    task = replace(task, distribution=False, confounding=None, log_dir=None, progress=False)
    return replace(task, episodes=numbered(task.episodes, grouping), groups=len(grouping.counts))


def _history(episodes: Episodes, rows: Tensor, depth: int) -> Tensor:
    """The actions that led to the states at ``rows``, laid out like ``Task.query_history``."""
    lags = torch.arange(depth, 0, -1, device="cpu")
    actions = episodes.action[(rows[:, None] - lags).clamp(min=0)]
    if episodes.action_labels is not None:
        actions = (actions[..., None] == torch.arange(len(episodes.action_labels), device="cpu")).double()
    return actions.masked_fill_((lags > episodes.position[rows, None])[..., None], torch.nan)
