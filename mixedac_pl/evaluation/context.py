"""The parts of a result that need the logger's fit, worked out when they are first asked for."""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.datamodules.groups import Grouping
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Prediction, Task, predict
from mixedac_pl.evaluation.fits import Fits, Source, logger_task
from mixedac_pl.evaluation.question import Question, naming
from mixedac_pl.findings.bounds import bounds_of
from mixedac_pl.findings.distribution import distribution_of
from mixedac_pl.findings.groups import Groups, groups_of
from mixedac_pl.findings.policy import Context, Contrast
from mixedac_pl.findings.profiles import Profile, profiles_of
from mixedac_pl.findings.quantities import Quantity, restated
from mixedac_pl.logs import Episodes

__all__: list[str] = []

_PROFILED_STATES = 2000
_PROFILED_HISTORY = 32
_PROFILED_CELLS = 2**23


class LoggerContext(Context):
    """The context of a task's answer, ``estimate``. ``baseline`` is the same task about the baseline, if any."""

    def __init__(self, question: Question, fits: Fits, task: Task, baseline: Task | None) -> None:
        self.task, self.fits, self.estimate = task, fits, fits.of(task)
        with naming("baseline"):
            self.baseline = fits.of(baseline) if baseline else None
        self.pairing, self.encoder = question.pairing, question.log.encoder
        self.grouping, self.count = question.grouping, question.count

    @cached_property
    def logger(self) -> Estimate | str:
        """The logger's estimate, or the reason why the method cannot give one."""
        try:
            return self.fits.of(logger_task(self.task))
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
        columns, target, logger = self._sample
        return () if target is None else profiles_of(columns, target.values.numpy(), target, logger)

    @cached_property
    def gain_profiles(self) -> tuple[Profile, ...]:
        """Values along the columns that explain its lead over the logger."""
        columns, target, logger = self._sample
        if target is None or logger is None:
            return ()
        return profiles_of(columns, (target.values - logger.values).numpy(), target, logger)

    def _groups(self, grouping: Grouping, target: Estimate, rival: Estimate | None) -> Groups:
        def values(whole: Estimate) -> list[Quantity]:
            return [
                restated(self.pairing(part), answerable=name not in grouping.small)
                for name, part in zip(grouping.counts, whole.groups, strict=True)
            ]

        others = [Quantity()] * len(grouping.counts) if rival is None else values(rival)
        return groups_of(grouping.counts, values(target), others)

    @cached_property
    def _sample(self) -> tuple[dict[str, np.ndarray], Prediction | None, Prediction | None]:
        if self.estimate.model is None:
            return {}, None, None
        state, history = self._sample_steps(self.task.episodes)
        target, logger = (
            predict(one.model, state, history).within(one.limits) if one and one.model is not None else None
            for one in (self.estimate, self.rival)
        )
        return {name: column.to_numpy() for name, column in self.encoder.decode(state).items()}, target, logger

    def _sample_steps(self, episodes: Source) -> tuple[Tensor, Tensor]:
        """The states and histories of some logged steps: the same ones however the log is held or shared."""
        lags, encoder = int((episodes.length.max() - 1).clamp(1, _PROFILED_HISTORY)), self.encoder
        width = encoder.width + lags * len(encoder.action_labels or encoder.action_parts)
        count, ends = min(episodes.steps, _PROFILED_STATES, _PROFILED_CELLS // width + 1), episodes.length.cumsum(0)
        rows = torch.from_numpy(np.sort(np.random.default_rng(0).choice(episodes.steps, count, replace=False)))
        episode = torch.searchsorted(ends, rows, right=True)
        position, index = rows - ends[episode] + episodes.length[episode], episode.unique()
        # The log's own source spares the target from scoring these episodes again.
        source = episodes if isinstance(episodes, Episodes) else episodes.log.source
        index = index if isinstance(episodes, Episodes) else index[episodes.owned[index]]
        found = []
        for part in self.fits.parts(index, episodes.length):
            chunk, inside = source.select(part), torch.isin(episode, part)
            at = chunk.offset[torch.searchsorted(part, episode[inside])] + position[inside]
            found.append((rows[inside], chunk.state[at], _history(chunk, at, lags)))
        rows, state, history = map(torch.cat, zip(*chain.from_iterable(self.fits.ranks.gather(found)), strict=True))
        return state[rows.argsort()], history[rows.argsort()]


def _history(episodes: Episodes, rows: Tensor, depth: int) -> Tensor:
    """The actions that led to the states at ``rows``, laid out like ``Task.query_history``."""
    lags = torch.arange(depth, 0, -1)
    actions = episodes.action[(rows[:, None] - lags).clamp(min=0)]
    if episodes.action_labels is not None:
        actions = (actions[..., None] == torch.arange(len(episodes.action_labels))).double()
    return actions.masked_fill_((lags > episodes.position[rows, None])[..., None], torch.nan)
