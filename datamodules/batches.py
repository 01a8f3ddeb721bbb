"""What the data modules hand to the modules."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.functional.choices import Choices, scrambled
from mixedac_pl.functional.sums import map_sums
from mixedac_pl.logs.episodes import Episodes


class Tuples:
    """Whole episodes, seen as two-step tuples: row ``i`` is a tuple's first step and row ``i + 1`` its second.

    An episode's last step has no second one. Keeping steps in a row, and not in pairs, computes each feature once.

    Attributes:
        episodes: The steps.
        log_ratio: ``[n]``, the target's log-probability of each logged action less the logger's. NaN for a
            target that has no such ratio.
        counted: ``[n]`` bool, the steps that begin a tuple.
        given_action: Whether values are those of the state and the logged action, so that its ratio plays no part.
    """

    # Not a dataclass, because Lightning takes those apart to convert their precision.
    def __init__(
        self,
        episodes: Episodes,
        log_ratio: Tensor,
        counted: Tensor,
        choices: tuple[Choices, Choices] | None = None,
        given_action: bool = False,
    ) -> None:
        self.episodes, self.log_ratio, self.counted = episodes, log_ratio, counted
        self.given_action, self._choices = given_action, choices

    def __len__(self) -> int:
        return int(self.counted.sum())

    @cached_property
    def time(self) -> Tensor:
        """How far into its process each step lies, ``[n]``."""
        return self.episodes.first_step[self.episodes.episode] + self.episodes.position

    @cached_property
    def group(self) -> Tensor:
        """The independent unit of each step, ``[n]``."""
        return self.episodes.group[self.episodes.episode]

    @cached_property
    def is_borrowed(self) -> Tensor:
        """Whether each step's next state is that of a like step, because the log stops there, ``[n]``."""
        log = self.episodes
        return log.is_last & (False if log.censored is None else log.censored[log.episode])

    @cached_property
    def source(self) -> Tensor:
        """The unit in which each step's move was logged, ``[n]``. A borrowed move shares its donor's luck."""
        log = self.episodes
        donor = self.group if log.donor is None else log.donor[log.episode]
        return torch.where(log.is_last & (donor >= 0), donor, self.group)

    @cached_property
    def luck(self) -> Tensor:
        """``[n]`` numbers in [0, 1) that look random, and are the same for a step in any chunk and on any rank."""
        return scrambled(self.group, self.time)

    @property
    def choices(self) -> tuple[Choices, Choices] | None:
        """The target's actions at each step and at each episode's last state, where the log tells them."""
        log, probs = self.episodes, self.episodes.target_probs
        if self._choices is None and log.target_draws is not None:
            at_end = _or_unknown(log.last_target_draws, log.target_draws, len(log))
            self._choices = Choices.of_draws(log.target_draws), Choices.of_draws(at_end)
        elif self._choices is None and probs is not None:
            at_end, last_luck = _or_unknown(log.last_target_probs, probs, len(log)), scrambled(log.group, log.length, 1)
            luck = scrambled(self.group, self.time, 1)
            self._choices = Choices.of_probabilities(probs, luck), Choices.of_probabilities(at_end, last_luck)
        return self._choices

    def of_actions(self) -> "Tuples":
        """The same steps for action values, which need to know what the target does next."""
        if self.choices is None:
            raise InputError(
                "Action values need the target's choice among all actions, and the log has only its chance of the"
                " logged one. Give the target as a policy, or a target_prob column for each action."
            )
        here, at_end = (choices.weight.sum(1) for choices in self.choices)
        known = (self.following(here, at_end) > 0) | self.episodes.is_terminal
        return Tuples(self.episodes, self.log_ratio, self.counted & known, self.choices, given_action=True)

    def counting(self, kept: Tensor) -> "Tuples":
        """The same steps, of which only those marked in ``kept`` can count."""
        return Tuples(self.episodes, self.log_ratio, self.counted & kept, self._choices, self.given_action)

    def evaluate(self, function: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """A function of the state before and after each step. After a terminal step it is 0."""
        before, goes_on = function(self.episodes.state), self._goes_on
        at_end = before.new_zeros(len(self.episodes), *before.shape[1:])
        at_end[goes_on] = function(self.episodes.last_state[goes_on])
        return before, self.episodes.following(before, at_end)

    @cached_property
    def _goes_on(self) -> Tensor:
        return (~self.episodes.terminal).nonzero()[:, 0]

    def following(self, at_state: Tensor, at_last_state: Tensor) -> Tensor:
        """Like ``Episodes.following``, with 0 after a terminal step."""
        ended = self.episodes.terminal.view(-1, *[1] * (at_last_state.dim() - 1))
        return self.episodes.following(at_state, at_last_state.masked_fill(ended, 0))

    def to(self, device: torch.device | str, **_: bool) -> "Tuples":
        """Move to a device."""
        choices: Any = self._choices and map_sums(lambda part: part.to(device), self._choices)
        moved = self.episodes.to(device), self.log_ratio.to(device), self.counted.to(device)
        return Tuples(*moved, choices, self.given_action)


def _or_unknown(at_end: Tensor | None, at_steps: Tensor, episodes: int) -> Tensor:
    return at_steps.new_full((episodes, *at_steps.shape[1:]), torch.nan) if at_end is None else at_end


class Decisions(NamedTuple):
    """Steps as a behavior model sees them; every field has ``n`` rows."""

    state: Tensor
    action: Tensor
    target_logprob: Tensor
    group: Tensor
    target_probs: Tensor
    by: Tensor

    @classmethod
    def of(cls, episodes: Episodes) -> "Decisions":
        """The decisions in some episodes. What the log lacks of the target is NaN, or has no columns."""
        target = episodes.target_logprob
        target = torch.full_like(episodes.reward, torch.nan) if target is None else target
        probs = episodes.state[:, :0] if episodes.target_probs is None else episodes.target_probs
        by = torch.zeros_like(episodes.episode) if episodes.by is None else episodes.by
        return cls(episodes.state, episodes.action, target, episodes.group[episodes.episode], probs, by)


class Queries(NamedTuple):
    """``[m, d]`` states to value, with ``[m]`` reference values that are NaN where unknown."""

    state: Tensor
    reference: Tensor

    @classmethod
    def of(cls, state: Tensor, reference: Any = None) -> "Queries":
        """Pair states with their true values, if there are any."""
        if reference is None:
            return cls(state, state.new_full((len(state),), torch.nan))
        try:
            return cls(
                state, torch.as_tensor(reference, dtype=state.dtype, device=state.device).clone().reshape(len(state))
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"reference_value must hold one number for each of the {len(state)} queries.") from error


class QueriesWithHistory(NamedTuple):
    """A batch of ``Queries`` with the ``[m, h, k]`` actions that led to them, as in ``Task.query_history``."""

    state: Tensor
    reference: Tensor
    history: Tensor


class StateSummary(NamedTuple):
    """What is needed to scale states, the same on every rank.

    Attributes:
        mean: ``[d]``.
        std: ``[d]``, exactly 0 for a constant column.
        sample: ``[m, d]``, states drawn without replacement.
    """

    mean: Tensor
    std: Tensor
    sample: Tensor

    @classmethod
    def of(cls, state: Tensor) -> "StateSummary":
        """The summary of a sample alone."""
        # Measured from a logged state, a constant column is exactly 0 and a large offset cancels.
        std, mean = torch.std_mean(state - state[0], 0, correction=0)
        mean = mean + state[0]
        return cls(mean, torch.where(std > 1e-14 * mean.abs(), std, 0), state)

    @property
    def inverse_std(self) -> Tensor:
        """The factors that standardize, 0 for a constant column."""
        return torch.where(self.std > 0, 1 / self.std, 0)
