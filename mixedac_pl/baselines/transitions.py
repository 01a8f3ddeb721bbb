"""A log as one-step transitions, with the actions that the target would take next."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.baselines.needs import require_room
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Task
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.distributions import PointMass
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.scoring.fill import all_chances


class Choices(NamedTuple):
    """The target's actions at ``n`` states: every discrete action, one-hot, or draws of a continuous one.

    Attributes:
        state: ``[n, d]``.
        action: ``[n, K, k]``.
        weight: ``[n, K]``. Rows sum to 1, or to 0 where the value is 0, or are NaN where the log does not tell.
    """

    state: Tensor
    action: Tensor
    weight: Tensor

    def take(self, rows: Tensor | slice) -> "Choices":
        """Keep some states."""
        state = self.state[rows]
        action = self.action[:1].expand(len(state), -1, -1) if self._shared else self.action[rows]
        return Choices(state, action, self.weight[rows])

    @property
    def distinct_actions(self) -> Tensor:
        """``action``, or its one row where all states share it, as with discrete actions."""
        return self.action[:1] if self._shared else self.action

    @property
    def _shared(self) -> bool:
        return len(self.action) > 0 and self.action.stride(0) == 0

    def thinned(self, draws: int) -> "Choices":
        """A random run of ``draws`` of each state's actions."""
        pool = self.weight.shape[1]
        if draws >= pool:
            return self
        first = draws * int(torch.randint(pool // draws, (), device="cpu"))
        run = slice(first, first + draws)
        return Choices(self.state, self.action[:, run], self.weight[:, run] * (pool / draws))


class Transitions(NamedTuple):
    """``n`` steps: ``state`` ``[n, d]``, ``action`` ``[n, k]``, ``reward`` and ``time`` ``[n]``, and what follows."""

    state: Tensor
    action: Tensor
    reward: Tensor
    time: Tensor
    following: Choices

    def take(self, rows: Tensor) -> "Transitions":
        """Keep some steps."""
        return Transitions(
            self.state[rows], self.action[rows], self.reward[rows], self.time[rows], self.following.take(rows)
        )

    def thinned(self, draws: int) -> "Transitions":
        """With a random run of ``draws`` of the next actions."""
        return self._replace(following=self.following.thinned(draws))

    @property
    def known(self) -> Tensor:
        """Whether the target's next action is known, ``[n]``. Columns do not tell it after a log's last row."""
        return ~self.following.weight.isnan().any(-1)


def transitions_of(task: Task, samples: int, method: str) -> Transitions:
    """Every step of the task's log. ``samples`` actions are drawn at each next state, if they are continuous."""
    episodes = task.episodes
    require_room(task, method, 4 * len(episodes.action_labels or ()))
    if task.target is not None:
        following = choices_at(episodes.next_state, task.target, samples, discrete=episodes.discrete)
    else:
        following = _as_choices(episodes.next_state, episodes.following(*logged_target(episodes, method)))
    following = following._replace(weight=torch.where(episodes.is_terminal[:, None], 0, following.weight))
    action = episodes.action
    if episodes.action_labels is not None:
        action = nn.functional.one_hot(action, len(episodes.action_labels)).to(episodes.state.dtype)
    time = episodes.position + episodes.first_step[episodes.episode]
    steps = Transitions(episodes.state, action, episodes.reward, time, following)
    if not steps.known.any():
        raise InputError(f"{method} needs the target's probabilities at next states. Give the target as a policy.")
    return steps


def queried_choices(task: Task, samples: int, method: str) -> Choices:
    """The target's actions at the states to value."""
    if task.target is not None:
        return choices_at(task.states, task.target, samples, discrete=task.episodes.discrete)
    if task.query is not None:
        raise InputError(
            f"{method} needs the target's actions at the query states, and the log's columns give them only at logged "
            "states. Give the target as a policy, leave the query out, or use auto, paper or kernel_brm."
        )
    episodes = task.episodes
    at_steps, at_ends = logged_target(episodes, method)
    first = at_ends.clone()
    first[episodes.length > 0] = at_steps[episodes.offset[episodes.length > 0]]
    first = first[episodes.first_step == 0]
    if first.isnan().any():
        raise InputError(
            f"{method} needs the target's probabilities at every start, and an episode with no step has none. Give "
            "the target as a policy, or use auto."
        )
    return _as_choices(episodes.starts, first)


def choices_at(state: Tensor, target: Policy, samples: int, *, discrete: bool) -> Choices:
    """Ask a policy for its actions."""
    with torch.no_grad():
        distribution = target(state)
        if discrete:
            return _every_action(state, distribution.probs.to(state))  # type: ignore[attr-defined]
        samples = 1 if isinstance(distribution, PointMass) else samples
        action = distribution.sample((samples,)).reshape(samples, len(state), -1).transpose(0, 1)
    return Choices(state, action, state.new_full((len(state), samples), 1 / samples))


def _every_action(state: Tensor, probabilities: Tensor) -> Choices:
    one_hot = torch.eye(probabilities.shape[1], dtype=state.dtype, device=state.device)
    return Choices(state, one_hot.expand(len(state), -1, -1), probabilities)


def _as_choices(state: Tensor, target: Tensor) -> Choices:
    """``target`` holds ``[n, A]`` probabilities or ``[n, M, k]`` draws, and NaN where they are not known."""
    if target.ndim == 2:
        return _every_action(state, target)
    weight = torch.full_like(target[..., 0], 1 / target.shape[1]).masked_fill(target.isnan().any(-1), torch.nan)
    return Choices(state, target.nan_to_num(), weight)


def logged_target(episodes: Episodes, method: str) -> tuple[Tensor, Tensor]:
    """The target's probability of every action, or its draws, at each step and at each episode's last state."""
    at_steps, at_ends = all_chances(episodes, "target"), episodes.last_target_probs
    if not episodes.discrete:
        at_steps, at_ends = episodes.target_draws, episodes.last_target_draws
    if at_steps is None:
        columns = "one target_prob_<action> column for each action, or " if episodes.discrete else ""
        raise InputError(
            f"{method} needs the target's whole distribution over actions, and the log holds only its probability of "
            f"the logged one. Give {columns}the target as a policy, or use auto, paper, kernel_brm or snpdis."
        )
    return at_steps, at_steps.new_full((len(episodes), *at_steps.shape[1:]), torch.nan) if at_ends is None else at_ends
