"""What a value means: a discounted sum, a sum over a horizon, or a long-run mean. Each solves the same sums.

Features end in a constant, moments are whitened, and a ridge is set against the sum over steps like a prior, so it
counts for less in a larger log. Leading axes of a system, such as folds, carry through.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.functional.solvers import regress, ridge_path
from mixedac_pl.functional.system import System, at_alpha

__all__: list[str] = []

_KNOTS = 12
# Backups over a horizon may stretch a function this much before the ridge is raised.
_GROWTH = 4.0


class Solution(NamedTuple):
    """Coefficients whose residuals are ``reward + after later - before now``, one for each of ``H`` equations.

    Attributes:
        now: ``[D, H]``.
        later: ``[D, H]``.
        answer: ``[D]``, those of the value that was asked for.
    """

    now: Tensor
    later: Tensor
    answer: Tensor


@dataclass(frozen=True)
class Discounted:
    """``V(s) = E[R + gamma V(S')]``.

    Attributes:
        any_residual: Whether the sums may have any residual and critic. Otherwise they must be of one step, tested
            against the features themselves, so that they part into those before and after the step.
        restarts: Whether a terminal step leads to a new start.
    """

    gamma: float

    any_residual: ClassVar[bool] = True
    restarts: ClassVar[bool] = False

    @property
    def discount(self) -> float:
        """The discount under which sums are taken and candidates are compared."""
        return self.gamma

    @property
    def span(self) -> float:
        """The value of a reward of 1 on every step."""
        return 1 / (1 - self.gamma) if self.gamma < 1 else math.inf

    @property
    def unit(self) -> float:
        """The size of the answer, for values of 1 under ``discount``."""
        return 1.0 if self.discount == self.gamma else self.span * (1 - self.discount)

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """The solution. ``start`` is the ``[D]`` sum of the features over the starts."""
        theta = discounted_path(system, alpha, start.new_tensor([ridge]), at_alpha(system.offset, alpha))[..., 0, :, :]
        return Solution(theta, self.gamma * theta, theta[..., 0])

    def gain(self, system: System, start: Tensor, alpha: float, ridge: float) -> Tensor:
        """``[H, D, J]``, how the answer's coefficients respond to each equation's summed moments."""
        return discounted_path(system, alpha, start.new_tensor([ridge]), _identity(system.gram))

    def balance(self, system: System, start: Tensor, ridge: float) -> Tensor:
        """The same for repeated ridge regressions on one-step residuals.

        Minimizing whitened moments with a ridge flattens the values in proportion to the number of features, as
        two-stage least squares does with many instruments. This does not, so it can take many bases side by side.
        """
        return _steadied_inverse(system, system.slope[..., 0, :, :], ridge).unsqueeze(-3)

    def moments(self, system: System, solution: Solution) -> Tensor:
        """``[J, H]``, the sums of the features times a solution's one-step residuals."""
        slope, offset = system.slope[..., 0, :, :], system.offset[..., 0, :, :]
        if self.any_residual:
            return offset - slope @ solution.now
        before, after = self._parts(system)
        return offset + after @ solution.later - before @ solution.now

    def _parts(self, system: System) -> tuple[Tensor, Tensor]:
        return system.gram, (system.gram - system.slope[..., 0, :, :]) / self.discount


@dataclass(frozen=True)
class FiniteHorizon(Discounted):
    """``V_h(s) = E[R + gamma V_h-1(S')]`` from ``V_0 = 0``, with every step serving every ``h``.

    The recursion is exact. Residuals are kept at a few ``h`` and taken as linear between them.
    """

    horizon: int

    any_residual: ClassVar[bool] = False

    @property
    def discount(self) -> float:
        """One that looks about as far ahead."""
        return self.gamma * (1 - 1 / self.horizon)

    @property
    def span(self) -> float:
        """The value of a reward of 1 on every step."""
        return self.horizon if self.gamma == 1 else (1 - self.gamma**self.horizon) / (1 - self.gamma)

    @property
    def knots(self) -> list[int]:
        """The ``h`` at which residuals are kept. They change fastest near the end."""
        if self.horizon <= _KNOTS:
            return list(range(1, self.horizon + 1))
        return sorted({1 + round((self.horizon - 1) * (place / (_KNOTS - 1)) ** 2) for place in range(_KNOTS)})

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """Back up ``horizon`` times."""
        inverse, carry = self._backup(system, ridge)
        pull, knots = inverse @ system.offset[..., 0, :, :], self.knots
        theta, now, later = torch.zeros_like(pull), [], []
        for h in range(1, self.horizon + 1):
            last, theta = theta, pull + carry @ theta
            if h in knots:
                now.append(theta)
                later.append(self.gamma * last)
        return Solution(torch.cat(now, -1), torch.cat(later, -1), theta[..., 0])

    def gain(self, system: System, start: Tensor, alpha: float, ridge: float) -> Tensor:
        """An error at ``h`` reaches the answer through the backups that follow it."""
        (reach, carry), knots = self._backup(system, ridge), self.knots
        gains, place = [torch.zeros_like(reach) for _ in knots], len(knots) - 1
        for h in range(self.horizon, 1, -1):
            place -= h == knots[place - 1]
            share = (h - knots[place - 1]) / (knots[place] - knots[place - 1])
            gains[place].add_(reach, alpha=share)
            gains[place - 1].add_(reach, alpha=1 - share)
            reach = carry @ reach
        gains[0].add_(reach)
        return torch.stack(gains, -3)

    def balance(self, system: System, start: Tensor, ridge: float) -> Tensor:
        """Backups are such regressions already."""
        return self.gain(system, start, 0.0, ridge / math.sqrt(self.horizon))

    def _backup(self, system: System, ridge: float) -> tuple[Tensor, Tensor]:
        """The regression on the features, and what one backup does to coefficients."""
        before, after = self._parts(system)
        penalty = ridge * math.sqrt(self.horizon) * (system.weight / system.steps.clamp(min=1))[..., None, None]
        probe = torch.randn(before.shape[-1], 4, dtype=before.dtype, generator=torch.Generator().manual_seed(0))
        probe = probe.to(before.device)
        for _ in range(12):
            inverse = regress(before, _identity(before), penalty)
            carry = self.gamma * inverse @ after
            # Off policy, repeated regressions can diverge.
            first, last = carry @ probe, torch.linalg.matrix_power(carry, self.horizon) @ probe
            size, grown = ((part * (before @ part)).sum((-2, -1), keepdim=True) for part in (first, last))
            if (tame := grown <= _GROWTH**2 * size.maximum(system.weight[..., None, None])).all():
                break
            penalty = torch.where(tame, penalty, 10 * penalty + 1e-9)
        return inverse, carry


@dataclass(frozen=True)
class LongRun(Discounted):
    """``g + V(s) = E[R + V(S')]``, where the answer is the mean reward ``g``.

    A terminal step leads to a new start. ``V`` is set to average 0 over the starts, so it is 0 after such a step.
    """

    any_residual: ClassVar[bool] = False
    restarts: ClassVar[bool] = True

    @property
    def span(self) -> float:
        """The value of a reward of 1 on every step."""
        return 1.0

    @property
    def discount(self) -> float:
        """One under which ``V`` has about the same shape."""
        return 0.95

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """The rate takes the place of the constant's coefficient."""
        rate, value, slope = self._unknowns(system, start)
        found = _minimizers(system, slope, system.offset[..., 0, :, :], start.new_tensor([ridge]))[..., 0, :, :]
        return Solution((rate + value) @ found, value @ found, (rate @ found)[..., 0])

    def gain(self, system: System, start: Tensor, alpha: float, ridge: float) -> Tensor:
        """Only the constant responds."""
        rate, _, slope = self._unknowns(system, start)
        return rate.unsqueeze(-3) @ _minimizers(system, slope, _identity(slope), start.new_tensor([ridge]))

    def balance(self, system: System, start: Tensor, ridge: float) -> Tensor:
        """Likewise."""
        rate, _, slope = self._unknowns(system, start)
        return (rate @ _steadied_inverse(system, slope, ridge)).unsqueeze(-3)

    def _unknowns(self, system: System, start: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The maps from the unknowns to the coefficients of ``g`` and of ``V``, and the slope in the unknowns."""
        before, after = self._parts(system)
        rate = torch.zeros_like(before)
        rate[..., -1, -1] = 1
        value = _identity(before) - rate
        value[..., -1, :-1] = -start[..., :-1] / start[..., -1:].clamp(min=1)
        return rate, value, before @ (rate + value) - after @ value


def equations_for(gamma: float, horizon: int | None, per_step: bool) -> Discounted:
    """The equations behind a question."""
    if per_step:
        return LongRun(1.0)
    if horizon is None or not gamma:
        return Discounted(gamma)
    return Discounted(0.0) if horizon == 1 else FiniteHorizon(gamma, horizon)


def discounted_path(system: System, alpha: float, ridges: Tensor, offset: Tensor) -> Tensor:
    """The ``[R, D, K]`` coefficients that best match a ``[J, K]`` offset, for each of ``[R]`` ridges."""
    return _minimizers(system, at_alpha(system.slope, alpha), offset, ridges)


def _minimizers(system: System, slope: Tensor, offset: Tensor, ridges: Tensor) -> Tensor:
    weighting, penalized = system.weighting(), torch.nn.functional.pad(slope.new_ones(slope.shape[-1] - 1), (0, 1))
    penalty = ridges[:, None] * penalized / system.steps.clamp(min=1)[..., None, None]
    return ridge_path(weighting @ slope, weighting @ offset, penalty)


def _steadied_inverse(system: System, slope: Tensor, ridge: float) -> Tensor:
    penalized = torch.nn.functional.pad(slope.new_ones(slope.shape[-1] - 1), (0, 1), value=1e-12).diag()
    unit = (system.weight / system.steps.clamp(min=1)).clamp(min=1e-100)[..., None, None]
    return torch.linalg.inv_ex(slope + ridge * unit * penalized).inverse


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
