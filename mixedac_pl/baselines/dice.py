"""Distribution correction: reweight logged rewards by a learned ratio ``zeta`` of discounted occupancies."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor, nn

from mixedac_pl.baselines.needs import checked, require_discount, require_positive, require_room, require_steps
from mixedac_pl.baselines.networks import ActionNetwork, Units, as_taken, seeded_training
from mixedac_pl.baselines.transitions import Choices, Transitions, queried_choices, transitions_of
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Diagnostics, Estimate, Task
from mixedac_pl.modules.training.runner import StageRunner

# Continuous target actions are drawn once, this many a state. Each update picks its own among them.
_POOL = 64
# The ratio is read after each round of this many updates.
_ROUND = 500


class Terms(NamedTuple):
    """What a Lagrangian is made of, on a minibatch of ``n`` steps.

    ``share`` sums to 1 over the steps. ``value`` is the primal function ``u`` at them, ``flow`` is
    ``gamma u(S', A') - u(S, A)``, and ``start`` is ``(1 - gamma)`` times the mean of ``u`` at the starts.
    """

    share: Tensor
    zeta: Tensor
    reward: Tensor
    value: Tensor
    flow: Tensor
    start: Tensor


@dataclass(frozen=True)
class DICE(ABC):
    updates: int
    batch_size: int
    action_samples: int
    hidden: int = 64
    standardize: bool = True
    name: ClassVar[str]
    averaged: ClassVar[int] = 1
    _gradient_limit: ClassVar[float | None] = None

    def __post_init__(self) -> None:
        require_positive(self, "updates", "batch_size", "action_samples", "hidden")

    def estimate(self, task: Task) -> Estimate:
        """Give the mean value of the task's states. There is no value for each."""
        return checked(Estimate(self.trace(task)[self.updates], diagnostics=Diagnostics(chosen=asdict(self))), task)

    def trace(self, task: Task) -> dict[int, float]:
        """The estimate after every 500 updates and after the last, from one run."""
        require_steps(task, self.name)
        require_discount(task, self.name)
        # A minibatch, and the rows that terminals add, hold every action at every state.
        require_room(task, self.name, len(task.episodes.action_labels or ()) ** 2, 2 * self.batch_size)
        discrete, pool = task.episodes.discrete, max(_POOL, self.action_samples)
        with seeded_training(task.seed):
            steps, starts = transitions_of(task, pool, self.name), queried_choices(task, pool, self.name)
            steps = steps.take(steps.known)
            units = Units().fit(steps, discrete=discrete) if self.standardize else Units()
            data = _absorb(units.transitions(steps), self._weight(steps, task.gamma).float(), units.choices(starts))
            draws = starts.weight.shape[1] if discrete else self.action_samples
            totals = self._train(task, *data, draws)
        trace = {}
        for done in range(1, len(totals) + 1):
            earned, mass = totals[max(done - self.averaged, 0) : done].sum(0)
            trace[min(done * _ROUND, self.updates)] = float(units.reward_scale * earned / mass) / (1 - task.gamma)
        if not math.isfinite(trace[self.updates]):
            raise InputError(f"{self.name} diverged. Standardize its inputs, lower its learning rate, or use auto.")
        return trace

    def _train(self, task: Task, steps: Transitions, weight: Tensor, starts: Choices, draws: int) -> Tensor:
        """The weighted sums of ``zeta R`` and of ``zeta`` after each round, as ``[rounds, 2]``."""
        totals, gamma = [], task.gamma
        with StageRunner.for_task(task) as runner:
            device = runner.ranks.device
            steps, weight, starts = move_data_to_device((steps, weight, starts), device)
            primal, dual = (one.to(device) for one in self._networks(steps.state.shape[1], steps.action.shape[1]))
            multiplier = nn.Parameter(weight.new_zeros(()))
            lowering, raising = [*primal.parameters(), multiplier], list(dual.parameters())
            optimizer = self._optimizer({"params": lowering}, {"params": raising, "maximize": True})
            for done in runner.bar(self.name, range(1, self.updates + 1)):
                (rows, count), (first, first_count) = (self._minibatch(part.state) for part in (steps, starts))
                drawn, share = steps.thinned(draws).take(rows), weight[rows] * count
                both = Choices(*map(torch.cat, zip(drawn.following, starts.take(first).thinned(draws), strict=True)))
                following, initial = primal.expectation(both).split([len(rows), len(first)])
                value, zeta = primal(drawn.state, drawn.action), self._ratio(dual(drawn.state, drawn.action))
                start = (1 - gamma) * (initial @ first_count) / self.batch_size
                terms = Terms(share / share.sum(), zeta, drawn.reward, value, gamma * following - value, start)
                loss = self._lagrangian(terms, multiplier)
                optimizer.zero_grad()
                loss.backward()
                if self._gradient_limit is not None:
                    nn.utils.clip_grad_value_(lowering + raising, self._gradient_limit, foreach=True)
                optimizer.step()
                if done % _ROUND == 0 or done == self.updates:
                    runner.board(self.name).log({"lagrangian": loss.item()}, done)
                    mass = weight * self._ratio(dual.evaluate(as_taken(steps)))
                    totals.append(torch.stack([mass @ steps.reward, mass.sum()]).cpu().double())
        return torch.stack(totals)

    def _minibatch(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Draw rows with replacement. One that comes up twice is computed once and counted twice."""
        rows, count = torch.randint(len(state), (self.batch_size,), device="cpu").unique(return_counts=True)
        return rows.to(state.device), count.to(state.device, torch.float32)

    def _weight(self, steps: Transitions, gamma: float) -> Tensor:
        return torch.ones_like(steps.reward)

    def _ratio(self, output: Tensor) -> Tensor:
        """The ratio that an output of the dual network stands for."""
        return output

    @abstractmethod
    def _networks(self, state_size: int, action_size: int) -> list[ActionNetwork]:
        """The primal function and the dual."""

    @abstractmethod
    def _optimizer(self, primal: dict[str, Any], dual: dict[str, Any]) -> torch.optim.Optimizer:
        """One optimizer for these two groups of parameters."""

    @abstractmethod
    def _lagrangian(self, terms: Terms, multiplier: Tensor) -> Tensor:
        """What the primal function and the multiplier lower, and the ratio raises."""


def _absorb(steps: Transitions, weight: Tensor, starts: Choices) -> tuple[Transitions, Tensor, Choices]:
    """Lead terminal steps into a state that earns nothing and is never left, so that occupancies still sum to 1."""
    following = steps.following
    ended = following.weight.sum(-1) == 0
    if not ended.any():
        return steps, weight, starts
    # A quarter of the rows, so that the ratio there stays below 4.
    extra = math.ceil(len(weight) / 3)

    def longer(values: Tensor) -> Tensor:
        return torch.cat([values, values.new_zeros(extra, *values.shape[1:])])

    def marked(state: Tensor, absorbed: Tensor) -> Tensor:
        return torch.cat([state * ~absorbed[:, None], absorbed[:, None]], -1)

    added = torch.arange(len(weight) + extra, device="cpu") >= len(weight)
    absorbed = longer(ended) | added
    following = Choices(
        marked(longer(following.state), absorbed),
        longer(following.action) * ~absorbed[:, None, None],
        torch.where(absorbed[:, None], 1 / following.weight.shape[1], longer(following.weight)),
    )
    steps = Transitions(
        marked(longer(steps.state), added), longer(steps.action), longer(steps.reward), longer(steps.time), following
    )
    starts = starts._replace(state=nn.functional.pad(starts.state, (0, 1)))
    return steps, torch.where(added, weight.mean(), longer(weight)), starts
