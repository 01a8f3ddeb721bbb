"""The fits made on one log, and the logger's among them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Estimator, Prediction, Task, predict
from mixedac_pl.evaluation.methods import run
from mixedac_pl.logs import Episodes, StateEncoder
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.policies.scored import StreamedEpisodes
from mixedac_pl.ranks import Ranks
from mixedac_pl.results.profiles import Profile, profiles_of
from mixedac_pl.results.quantities import paired_difference, quantity_of
from mixedac_pl.results.result import Contrast

__all__: list[str] = []

_Source = Episodes | StreamedEpisodes

_CHUNK_STEPS = 65_536
_PROFILED_STATES = 2000
_PROFILED_HISTORY = 32
# A policy that runs in float32 agrees with its own logged probabilities to about this.
_SAME_PROBABILITY = 1e-5


@dataclass(eq=False)
class Fits:
    """Runs one estimator on tasks that differ only in their target. The same policy is fitted once."""

    estimator: Estimator
    ranks: Ranks
    _done: list[tuple[_Source, Estimate]] = field(default_factory=list)

    def of(self, task: Task) -> Estimate:
        """The estimate for a task."""
        for episodes, estimate in self._done:
            pairs = zip(_chunks(episodes), _chunks(task.episodes), strict=True)
            if all(self.ranks.gather(all(_same_ratios(*pair) for pair in pairs))):
                return estimate
        self._done.append((task.episodes, run(self.estimator, task)))
        return self._done[-1][1]


def logger_task(task: Task) -> Task:
    """The same question about the logger."""
    episodes: Any = task.episodes
    own = episodes.map(_under_logger) if isinstance(episodes, StreamedEpisodes) else _under_logger(episodes)
    return replace(task, episodes=own, target=None, log_dir=None)  # type: ignore[arg-type]


@dataclass(eq=False)
class LoggerContext:
    """A result's ``Context``, worked out from the log when it is first asked for.

    Attributes:
        estimate: The target's estimate.
        task: The logger's task.
    """

    estimate: Estimate
    task: Task
    fits: Fits
    encoder: StateEncoder

    @cached_property
    def logger(self) -> Estimate | str:
        """The logger's estimate, or the reason why the method cannot give one."""
        try:
            return self.fits.of(self.task)
        except InputError as error:
            return str(error)

    @cached_property
    def contrast(self) -> Contrast:
        """The target against the logger."""
        if isinstance(self.logger, str):
            return Contrast(obstacle=self.logger)
        level = self.task.level
        return Contrast(quantity_of(self.logger, level), paired_difference(self.estimate, self.logger, level))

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

    @cached_property
    def _sample(self) -> tuple[dict[str, np.ndarray], Prediction | None, Prediction | None]:
        state, history = _sample_steps(self.task.episodes, self.fits.ranks)
        models = self.estimate.model, None if isinstance(self.logger, str) else self.logger.model
        target, logger = (None if model is None else predict(model, state, history) for model in models)
        return {name: column.to_numpy() for name, column in self.encoder.decode(state).items()}, target, logger


def _under_logger(episodes: Episodes) -> Episodes:
    """Every ratio is 1, so the logger's probabilities need not be known."""
    logprob = torch.zeros_like(episodes.reward) if episodes.behavior_logprob is None else episodes.behavior_logprob
    own = replace(episodes, behavior_logprob=logprob, target_logprob=logprob, target_probs=episodes.behavior_probs)
    return replace(own, last_target_probs=None)


def _chunks(episodes: _Source) -> Iterator[Episodes]:
    if isinstance(episodes, Episodes):
        return iter([episodes])
    index = episodes.owned.nonzero()[:, 0]
    return map(episodes.select, split_by_steps(index, episodes.length[index], _CHUNK_STEPS))


def _sample_steps(episodes: _Source, ranks: Ranks) -> tuple[Tensor, Tensor]:
    """The states and histories of some logged steps: the same ones however the log is held or shared."""
    count, ends = min(episodes.steps, _PROFILED_STATES), episodes.length.cumsum(0)
    rows = torch.from_numpy(np.sort(np.random.default_rng(0).choice(episodes.steps, count, replace=False)))
    episode = torch.searchsorted(ends, rows, right=True)
    position, index = rows - (ends - episodes.length)[episode], episode.unique()
    # The log's own source spares the target from scoring these episodes again.
    source = episodes if isinstance(episodes, Episodes) else episodes.log.source
    index = index if isinstance(episodes, Episodes) else index[episodes.owned[index]]
    found = []
    for part in split_by_steps(index, episodes.length[index], _CHUNK_STEPS):
        chunk, inside = source.select(part), torch.isin(episode, part)
        at = chunk.offset[torch.searchsorted(part, episode[inside])] + position[inside]
        found.append((rows[inside], chunk.state[at], _history(chunk, at)))
    rows, state, history = map(torch.cat, zip(*chain.from_iterable(ranks.gather(found)), strict=True))
    return state[rows.argsort()], history[rows.argsort()]


def _history(episodes: Episodes, rows: Tensor) -> Tensor:
    """The actions that led to the states at ``rows``, laid out like ``Task.query_history``."""
    lags = torch.arange(_PROFILED_HISTORY, 0, -1)
    actions = episodes.action[(rows[:, None] - lags).clamp(min=0)]
    if episodes.action_labels is not None:
        actions = (actions[..., None] == torch.arange(len(episodes.action_labels))).double()
    return actions.masked_fill_((lags > episodes.position[rows, None])[..., None], torch.nan)


def _same_ratios(first: Episodes, second: Episodes) -> bool:
    def agree(one: Tensor | None, other: Tensor | None) -> bool:
        if one is None or other is None:
            return one is other
        return one.shape == other.shape and torch.allclose(one, other, rtol=0, atol=_SAME_PROBABILITY)

    # Methods that average over actions also see where two policies differ on those that were not taken.
    untaken = (
        first.target_probs is None or second.target_probs is None or agree(first.target_probs, second.target_probs)
    )
    return (
        untaken
        and agree(first.target_logprob, second.target_logprob)
        and agree(first.behavior_logprob, second.behavior_logprob)
    )
