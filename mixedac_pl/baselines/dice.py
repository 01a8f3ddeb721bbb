"""Distribution correction: reweight logged rewards by a learned ratio ``zeta`` of discounted occupancies."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import ClassVar

import torch
from lightning import LightningModule
from torch import Tensor, nn

from mixedac_pl.baselines.needs import checked, require_discount, require_positive, require_room, require_steps
from mixedac_pl.baselines.networks import ActionNetwork, Units, as_taken, seeded
from mixedac_pl.baselines.training import train
from mixedac_pl.baselines.transitions import Choices, Transitions, queried_choices, transitions_of
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Diagnostics, Estimate, Task

# Continuous target actions are drawn once, this many a state. Each update picks its own among them.
_POOL = 64
# Updates in one step of the Trainer. The ratio is read after each such round.
_ROUND = 500


class DICEModule(LightningModule, ABC):
    """A saddle point over a primal network and the ratio. One training step is a round of updates.

    A batch is all the ``Transitions``, their ``[n]`` weights, and the ``Choices`` at the states to value. After each
    round, ``totals`` gains the weighted sums of ``zeta R`` and of ``zeta``.
    """

    def __init__(self, primal: ActionNetwork, dual: ActionNetwork, gamma: float, settings: "DICE", draws: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.primal, self.dual, self.gamma, self.settings, self.draws = primal, dual, gamma, settings, draws
        self.totals: list[Tensor] = []

    @abstractmethod
    def lagrangian(self, steps: Transitions, share: Tensor, flow: Tensor, value: Tensor, start: Tensor) -> Tensor:
        """What the primal variables lower and the ratio raises.

        ``share`` sums to 1 over the steps. ``value`` is the primal function ``u`` at them, ``flow`` is
        ``gamma u(S', A') - u(S, A)``, and ``start`` is ``(1 - gamma)`` times the mean of ``u`` at the starts.
        """

    def ratio(self, output: Tensor) -> Tensor:
        """The ratio that an output of the dual network stands for."""
        return output

    def clip_gradients_in_place(self) -> None:
        """Limit the gradients before an update."""

    def training_step(self, batch: tuple[Transitions, Tensor, Choices], index: int) -> None:
        steps, weight, starts = batch
        optimizer = self.trainer.optimizers[0]
        for _ in range(min(_ROUND, self.settings.updates - index * _ROUND)):
            rows, count = self._minibatch(len(weight))
            first, first_count = self._minibatch(len(starts.state))
            drawn, share = self._draw(steps, rows), weight[rows] * count
            ahead = starts.take(first).thinned(self.draws)
            both = Choices(*map(torch.cat, zip(drawn.following, ahead, strict=True)))
            following, initial = self.primal.expectation(both).split([len(rows), len(first)])
            value = self.primal(drawn.state, drawn.action)
            start = (1 - self.gamma) * (initial @ first_count) / self.settings.batch_size
            loss = self.lagrangian(drawn, share / share.sum(), self.gamma * following - value, value, start)
            optimizer.zero_grad()
            loss.backward()
            self.clip_gradients_in_place()
            optimizer.step()
        if self.logger is not None:
            self.log("lagrangian", loss, batch_size=1)
        mass = weight * self.ratio(self.dual.evaluate(as_taken(steps)))
        self.totals.append(torch.stack([mass @ steps.reward, mass.sum()]).cpu().double())

    def _minibatch(self, size: int) -> tuple[Tensor, Tensor]:
        """Draw with replacement. A row that comes up twice is computed once and counted twice."""
        rows, count = torch.randint(size, (self.settings.batch_size,)).unique(return_counts=True)
        return rows.to(self.device), count.to(self.device, torch.float32)

    def _draw(self, steps: Transitions, rows: Tensor) -> Transitions:
        return steps._replace(following=steps.following.thinned(self.draws)).take(rows)


@dataclass(frozen=True)
class DICE(ABC):
    updates: int
    batch_size: int
    action_samples: int
    hidden: int = 64
    standardize: bool = True
    name: ClassVar[str]
    averaged: ClassVar[int] = 1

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
        with seeded(task.seed):
            steps, starts = transitions_of(task, pool, self.name), queried_choices(task, pool, self.name)
            steps = steps.take(steps.known)
            units = Units().fit(steps, discrete=discrete) if self.standardize else Units()
            data = _absorb(units.transitions(steps), self._weight(steps, task.gamma).float(), units.choices(starts))
            draws = starts.weight.shape[1] if discrete else self.action_samples
            module = self._module(data[0].state.shape[1], data[0].action.shape[1], task.gamma, draws)
            train(module, data, math.ceil(self.updates / _ROUND), task, self.name)
        trace = {}
        for done in range(1, len(module.totals) + 1):
            earned, mass = sum(module.totals[max(done - self.averaged, 0) : done], torch.zeros(2, dtype=torch.float64))
            trace[min(done * _ROUND, self.updates)] = float(units.reward_scale * earned / mass) / (1 - task.gamma)
        if not math.isfinite(trace[self.updates]):
            raise InputError(f"{self.name} diverged. Standardize its inputs, lower its learning rate, or use auto.")
        return trace

    def _weight(self, steps: Transitions, gamma: float) -> Tensor:
        return torch.ones_like(steps.reward)

    @abstractmethod
    def _module(self, state_size: int, action_size: int, gamma: float, draws: int) -> DICEModule: ...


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

    added = torch.arange(len(weight) + extra) >= len(weight)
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
