"""The one in-memory form of a log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

_PER_STEP = (
    *("state", "action", "reward", "outcomes", "by", "weight"),
    *("behavior_logprob", "target_logprob", "behavior_probs", "target_probs", "target_draws"),
)
_PER_EPISODE = (
    *("length", "last_state", "terminal", "group", "first_step"),
    *("last_target_probs", "last_target_draws", "censored", "donor"),
)


class EpisodeSource(Protocol):
    """Episodes that can be fetched a few at a time, so that a log need not fit in memory.

    A source that holds only one rank's share marks it in an attribute ``owned``, ``[E]`` bool.
    """

    @property
    def length(self) -> Tensor:
        """Steps in each episode, ``[E]``."""

    @property
    def group(self) -> Tensor:
        """The independent unit that each episode belongs to, ``[E]``."""

    @property
    def starts(self) -> Tensor:
        """The logged start states, ``[m, d]``."""

    def select(self, index: Tensor) -> "Episodes":
        """Load the episodes at ``index``, in that order. ``index`` may be empty."""


@dataclass(frozen=True, eq=False)
class Episodes:
    """``E`` unbroken runs of decisions, laid end to end as ``n`` steps. Floats are float64.

    Every step leads to the next step's state, or to its episode's ``last_state``. An episode may have no step at all;
    it then only tells of a start.

    Attributes:
        state: ``[n, d]``, as numbers in the log's own units.
        action: ``[n]`` int64 indices into ``action_labels``, or ``[n, k]`` floats.
        reward: ``[n]``. NaN where it was not recorded, in a log read with ``missing_reward``.
        length: ``[E]`` int64, steps in each episode.
        last_state: ``[E, d]``, the state after the last step. After a terminal step, any finite filler.
        terminal: ``[E]`` bool. True where nothing follows the last step, false where only the log stops.
        group: ``[E]`` int64, the independent unit, counted from 0. The pieces of an episode with a gap share one.
            Splits keep a group together and intervals cluster by it.
        first_step: ``[E]`` int64, how far into its process the episode begins. 0 marks a true start.
        action_labels: The names of discrete actions. None for continuous ones.
        behavior_logprob: ``[n]``, the logger's log-probability or log-density of the logged action, if known.
        target_logprob: ``[n]``, the same for the target policy. May be ``-inf``. None for a target that has no
            ratio to the logger, such as a deterministic one among continuous actions.
        behavior_probs: ``[n, A]``, the logger's probability of every discrete action, if known.
        target_probs: ``[n, A]``, the same for the target policy.
        last_target_probs: ``[E, A]``, the target's probabilities at ``last_state``; NaN where the log has none.
        target_draws: ``[n, M, k]``, continuous actions that the target takes at each state, all equally likely. ``M``
            is 1 for a deterministic target.
        last_target_draws: ``[E, M, k]``, the same at ``last_state``; NaN where they are not known.
        outcomes: ``[n, K]``, the reward columns after the first, where several were asked for.
        by: ``[n]``, the column that forms groups: its number, or the place of its label.
        censored: ``[E]`` bool. True where the last step went on, and what followed it is not in the log. The reader
            then borrows ``last_state`` from a like step that went on. None if that is so of no episode.
        donor: ``[E]`` int64, the group of the step that ``last_state`` was borrowed from, or -1.
        weight: ``[n]``, sampling weights that average about 1. Unless decisions stand alone, an episode has one.
    """

    state: Tensor
    action: Tensor
    reward: Tensor
    length: Tensor
    last_state: Tensor
    terminal: Tensor
    group: Tensor
    first_step: Tensor
    action_labels: tuple[str, ...] | None = None
    behavior_logprob: Tensor | None = None
    target_logprob: Tensor | None = None
    behavior_probs: Tensor | None = None
    target_probs: Tensor | None = None
    last_target_probs: Tensor | None = None
    target_draws: Tensor | None = None
    last_target_draws: Tensor | None = None
    outcomes: Tensor | None = None
    by: Tensor | None = None
    censored: Tensor | None = None
    donor: Tensor | None = None
    weight: Tensor | None = None

    def __post_init__(self) -> None:
        steps = int(self.length.sum())
        for name, field in self._tensors:
            if len(field) != (size := steps if name in _PER_STEP else len(self)):
                raise ValueError(f"{name} has {len(field)} rows, but the episodes' lengths call for {size}.")

    def __len__(self) -> int:
        return len(self.length)

    @property
    def steps(self) -> int:
        """The number of steps, ``n``."""
        return len(self.reward)

    @property
    def discrete(self) -> bool:
        """Whether actions are labels."""
        return self.action_labels is not None

    @property
    def sampling(self) -> Tensor:
        """The steps' sampling weights, or 1 for each, ``[n]``."""
        return torch.ones_like(self.reward) if self.weight is None else self.weight

    def weighted(self, terms: Tensor) -> Tensor:
        """``[..., n]`` terms times the steps' sampling weights, if there are any."""
        return terms if self.weight is None else terms * self.weight

    @cached_property
    def offset(self) -> Tensor:
        """The row at which each episode begins, ``[E]``."""
        return self.length.cumsum(0) - self.length

    @cached_property
    def episode(self) -> Tensor:
        """The episode of each step, ``[n]``."""
        return torch.repeat_interleave(self.length)

    @cached_property
    def position(self) -> Tensor:
        """How many steps of its episode come before each step, ``[n]``."""
        return torch.arange(self.steps, device=self.length.device) - self.offset[self.episode]

    @cached_property
    def is_last(self) -> Tensor:
        """Whether each step is its episode's last, ``[n]``."""
        return self.position == self.length[self.episode] - 1

    @cached_property
    def is_terminal(self) -> Tensor:
        """Whether the value after each step is 0, ``[n]``."""
        return self.is_last & self.terminal[self.episode]

    @property
    def next_state(self) -> Tensor:
        """The state after each step, ``[n, d]``."""
        return self.following(self.state, self.last_state)

    def following(self, at_state: Tensor, at_last_state: Tensor) -> Tensor:
        """A function's value after each step, given its values at ``state`` and at ``last_state``."""
        following = at_state.roll(-1, 0)
        following[self._last_rows] = at_last_state[self._stepped]
        return following

    # Rows are picked by index, as a mask makes a GPU wait each time.
    @cached_property
    def _stepped(self) -> Tensor:
        return self.length.nonzero()[:, 0]

    @cached_property
    def _last_rows(self) -> Tensor:
        return (self.offset + self.length - 1)[self._stepped]

    @property
    def first_state(self) -> Tensor:
        """The state in which each episode begins, ``[E, d]``."""
        first = self.last_state.clone()
        first[self.length > 0] = self.state[self.offset[self.length > 0]]
        return first

    @property
    def starts(self) -> Tensor:
        """The logged start states, ``[m, d]``."""
        return self.first_state[self.first_step == 0]

    def select(self, index: Tensor) -> "Episodes":
        """Keep the episodes at ``index``, in that order. Groups keep their numbers."""
        length = self.length[index]
        shift = self.offset[index] - (length.cumsum(0) - length)
        rows = torch.arange(int(length.sum()), device=length.device) + shift.repeat_interleave(length)
        return replace(self, **{name: field[rows if name in _PER_STEP else index] for name, field in self._tensors})

    def to(self, device: torch.device | str) -> "Episodes":
        """Move to a device."""
        if self.state.device == torch.device(device):
            return self
        return replace(self, **{name: field.to(device) for name, field in self._tensors})

    @staticmethod
    def concatenate(parts: Sequence["Episodes"]) -> "Episodes":
        """Join parts of one log. Groups keep their numbers."""
        joined: Any = {name: torch.cat([getattr(part, name) for part in parts]) for name, _ in parts[0]._tensors}
        return replace(parts[0], **joined)

    @property
    def _tensors(self) -> list[tuple[str, Any]]:
        return [(name, field) for name in _PER_STEP + _PER_EPISODE if (field := getattr(self, name)) is not None]


def split_by_steps(index: Tensor, length: Tensor, steps: int) -> list[Tensor]:
    """Cut a list of episodes into at least one part, each of about ``steps`` steps."""
    part = (length.cumsum(0) - length) // steps
    return list(index.split(part.unique_consecutive(return_counts=True)[1].tolist() or [0]))
