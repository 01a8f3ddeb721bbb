"""What a value means: a discounted sum, a sum over a horizon, or a long-run mean. Each solves the same sums.

Features end in a constant, and a ridge is set against the sum over steps like a prior, so it counts for less in a
larger log. A question has ``H`` equations. The residuals of each are ``pays * reward + after - before``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.functional.moments import whitener
from mixedac_pl.functional.solvers import regress, ridge_path
from mixedac_pl.functional.system import System, at_alpha

_KNOTS = 12
# Backups over a horizon may stretch a function this much before the ridge is raised.
_GROWTH = 4.0
# A function of the state lasts if it loses less than the first share in a step, and than the second in an episode.
_STEP_LOSS, _EPISODE_LOSS = 0.015, 0.2
# This ridge keeps a state that was seen to stay only a few times from counting as lasting.
_LASTING_RIDGE = 0.1


class Solution(NamedTuple):
    """Coefficients: ``[..., D, H]`` of the values before and after a step, and ``[..., D]`` of the answer."""

    now: Tensor
    later: Tensor
    answer: Tensor


class Values(NamedTuple):
    """A solution on ``n`` steps.

    Attributes:
        before: ``[n, H]``, of the state, or of the state and the logged action.
        expected: ``[n, H]``, the target's mean of that in the same state.
        after: ``[n, H]``, what follows the step, discounted.
        answer: ``[n]``, the value that was asked for, in the step's state.
    """

    before: Tensor
    expected: Tensor
    after: Tensor
    answer: Tensor


# Takes the ``[..., J, H]`` sums of features times residuals to the solution that would cancel them. It is linear.
Response = Callable[[Tensor], Solution]


@dataclass(frozen=True)
class Discounted:
    """``V(s) = E[R + gamma V(S')]``.

    Attributes:
        is_discounted: Whether that is the whole question. The sums may then have any residual and critic. Otherwise
            they must be of one step, tested against the features themselves, so that they part into those before and
            after the step.
        restarts: Whether a terminal step leads to a new start.
    """

    gamma: float

    is_discounted: ClassVar[bool] = True
    restarts: ClassVar[bool] = False

    @property
    def discount(self) -> float:
        """The discount under which sums are taken and candidates are compared."""
        return self.gamma

    @property
    def span(self) -> float:
        """The value of a reward of 1 on every step."""
        return self.span_of(math.inf)

    @property
    def pays(self) -> list[float]:
        """What the reward counts for in each equation."""
        return [1.0]

    def span_of(self, steps: float) -> float:
        """The value of a reward of 1 on each of the first steps."""
        return steps if self.gamma == 1 else (1 - self.gamma**steps) / (1 - self.gamma)

    def at(self, time: Tensor) -> Tensor:
        """``[n, H]``, the blend of equations that holds so many steps after a start."""
        return torch.tensor(self.pays, dtype=torch.float64, device=time.device).expand(len(time), -1)

    def solution(self, theta: Tensor) -> Solution:
        """That of ``[..., D, 1]`` discounted values."""
        return Solution(theta, self.gamma * theta, theta[..., 0])

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """Minimize the whitened moments. ``start`` is the ``[D]`` sum of the features over the starts."""
        return self.solution(discounted_path(system, alpha, start.new_tensor([ridge]))[0])

    def response(self, system: System, start: Tensor, ridge: float) -> Response:
        """That of repeated ridge regressions.

        Minimizing whitened moments with a ridge flattens the values in proportion to the number of features, as
        two-stage least squares does with many instruments. This does not, so it can take many bases side by side.
        """
        inverse = _steadied_inverse(system, system.slope[0], ridge)
        return lambda moments: self.solution(_times(inverse, moments))

    def _after(self, system: System) -> Tensor:
        """The sums of the features times those after the step."""
        return (system.gram - system.slope[0]) / self.discount


@dataclass(frozen=True)
class FiniteHorizon(Discounted):
    """``V_h(s) = E[R + gamma V_h-1(S')]`` from ``V_0 = 0``, with every step serving every ``h``.

    The recursion is exact. Residuals are kept at a few ``h`` and taken as linear between them.
    """

    horizon: int

    is_discounted: ClassVar[bool] = False

    @property
    def discount(self) -> float:
        """One that looks about as far ahead."""
        return self.gamma * (1 - 1 / self.horizon)

    @property
    def pays(self) -> list[float]:
        """There is an equation for each knot."""
        return [1.0] * len(self.knots)

    @property
    def knots(self) -> list[int]:
        """The ``h`` at which residuals are kept. They change fastest near the end."""
        if self.horizon <= _KNOTS:
            return list(range(1, self.horizon + 1))
        return sorted({1 + round((self.horizon - 1) * (place / (_KNOTS - 1)) ** 2) for place in range(_KNOTS)})

    def span_of(self, steps: float) -> float:
        """Steps past the horizon count for nothing."""
        return super().span_of(min(steps, self.horizon))

    def at(self, time: Tensor) -> Tensor:
        """Those of the two nearest knots, and none past the horizon."""
        knots, left = time.new_tensor([0, *self.knots]), (self.horizon - time).clamp(min=0)
        above = torch.searchsorted(knots, left).clamp(min=1)
        share = ((left - knots[above - 1]).double() / (knots[above] - knots[above - 1]))[:, None]
        marks = torch.eye(len(knots), device="cpu").to(share)[:, 1:]
        return share * marks[above] + (1 - share) * marks[above - 1]

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """Back up ``horizon`` times."""
        return self.response(system, start, ridge * math.sqrt(self.horizon))(
            system.offset[0].expand(-1, len(self.knots))
        )

    def response(self, system: System, start: Tensor, ridge: float) -> Response:
        """An error at ``h`` reaches the answer through the backups that follow it."""
        (inverse, carry), knots = self._backup(system, ridge), self.knots
        blends = self.at(torch.arange(self.horizon, device=start.device)).flip(0)

        def respond(moments: Tensor) -> Solution:
            pulls, theta, now, later = _times(inverse, moments), torch.zeros_like(moments[..., 0]), [], []
            for h, blend in enumerate(blends, 1):
                last, theta = theta, pulls @ blend + theta @ carry.T
                if h in knots:
                    now.append(theta)
                    later.append(self.gamma * last)
            return Solution(torch.stack(now, -1), torch.stack(later, -1), theta)

        return respond

    def _backup(self, system: System, ridge: float) -> tuple[Tensor, Tensor]:
        """The regression on the features, and what one backup does to coefficients."""
        before, after, penalty = system.gram, self._after(system), ridge * _unit(system)
        probe = torch.randn(
            len(before), 4, dtype=before.dtype, generator=torch.Generator().manual_seed(0), device="cpu"
        ).to(before)
        for _ in range(12):
            inverse = regress(before, _identity(before), penalty)
            carry = self.gamma * inverse @ after
            # Off policy, repeated regressions can diverge.
            first = last = carry @ probe
            for _ in range(self.horizon - 1):
                last = carry @ last
            size, grown = ((part * (before @ part)).sum() for part in (first, last))
            if grown <= _GROWTH**2 * size.maximum(system.weight):
                break
            penalty = 10 * penalty + 1e-9
        return inverse, carry


@dataclass(frozen=True)
class LongRun(Discounted):
    """``g(s) + V(s) = E[R + V(S')]`` and ``g(s) = E[g(S')]``, where the answer is the mean reward ``g``.

    ``g`` is constant unless the process has several lasting classes of states. A terminal step leads to a new start.
    Both equations are measured from their mean over the starts, so they are 0 after such a step.
    """

    is_discounted: ClassVar[bool] = False
    restarts: ClassVar[bool] = True

    @property
    def discount(self) -> float:
        """One under which ``V`` has about the same shape."""
        return 0.95

    @property
    def pays(self) -> list[float]:
        """The second equation has no reward."""
        return [1.0, 0.0]

    def span_of(self, steps: float) -> float:
        """No first steps count in the long run."""
        return float(math.isinf(steps))

    def solve(self, system: System, start: Tensor, alpha: float, ridge: float) -> Solution:
        """Minimize the whitened moments."""
        ridges, offset = start.new_tensor([ridge]), system.offset[0] * start.new_tensor(self.pays)
        return self._response(system, start, lambda slope: _minimizers(system, slope, _identity(slope), ridges)[0])(
            offset
        )

    def response(self, system: System, start: Tensor, ridge: float) -> Response:
        """Likewise for repeated regressions."""
        return self._response(system, start, lambda slope: _steadied_inverse(system, slope, ridge))

    def _response(self, system: System, start: Tensor, invert: Callable[[Tensor], Tensor]) -> Response:
        """The functions that last have no value of their own, so their coefficients stand for the rate's."""
        before, mean = system.gram, start / start[-1].clamp(min=1e-300)
        slope = before - self._after(system)
        slope = slope - slope[:, -1:] * mean
        lasting = _lasting(system, slope, min(_STEP_LOSS, float(_EPISODE_LOSS * start[-1] / system.steps.clamp(min=1))))
        passing, centering = _identity(before) - lasting, _identity(before)
        centering[-1] -= mean
        inverse = invert(slope @ passing + before @ lasting)

        def respond(moments: Tensor) -> Solution:
            of_rewards, of_rates = moments.unbind(-1)
            drift = of_rates @ inverse.T @ passing.T
            found = (of_rewards - drift @ before.T) @ inverse.T
            rate = drift + found @ lasting.T
            value, centered = found @ passing.T @ centering.T, rate @ centering.T
            return Solution(torch.stack([rate + value, centered], -1), torch.stack([value, centered], -1), rate)

        return respond


def equations_for(gamma: float, horizon: int | None, per_step: bool) -> Discounted:
    """The equations behind a question."""
    if per_step:
        return LongRun(1.0)
    if horizon is None or not gamma:
        return Discounted(gamma)
    return Discounted(0.0) if horizon == 1 else FiniteHorizon(gamma, horizon)


def discounted_path(system: System, alpha: float, ridges: Tensor) -> Tensor:
    """The ``[R, D, K]`` coefficients that minimize the whitened moments, for each of ``[R]`` ridges."""
    return _minimizers(system, at_alpha(system.slope, alpha), at_alpha(system.offset, alpha), ridges)


def _minimizers(system: System, slope: Tensor, offset: Tensor, ridges: Tensor) -> Tensor:
    weighting, penalized = system.weighting(), torch.nn.functional.pad(slope.new_ones(slope.shape[-1] - 1), (0, 1))
    penalty = ridges[:, None] * penalized / system.steps.clamp(min=1)[..., None, None]
    return ridge_path(weighting @ slope, weighting @ offset, penalty)


def _lasting(system: System, slope: Tensor, loss: float) -> Tensor:
    """The ``[D, D]`` projection on the functions that a step changes by less than ``loss``. The constant is one."""
    ridge = _LASTING_RIDGE * _unit(system) * _penalized(slope)
    root = whitener(system.gram + ridge, jitter=1e-12)
    change = root @ (slope + ridge) @ root.T
    squares, directions = torch.linalg.eigh(change.T @ change)
    basis = root.T @ directions[:, : max(int((squares < loss**2).sum()), 1)]
    return basis @ basis.T @ (system.gram + ridge)


def _steadied_inverse(system: System, slope: Tensor, ridge: float) -> Tensor:
    """The inverse of the slope plus a ridge, applied once more to what it leaves, which squares its bias.

    Off policy, the slope can cancel the ridge in some direction. Least squares keeps the inverse bounded there.
    """
    penalty = ridge * _unit(system) * _penalized(slope)
    q, r = torch.linalg.qr(torch.cat([slope + penalty, penalty / 2]))
    inverse = torch.linalg.solve_triangular(r, q[: len(slope)].T, upper=True)
    return inverse + inverse @ penalty @ inverse


def _penalized(like: Tensor) -> Tensor:
    return torch.nn.functional.pad(like.new_ones(len(like) - 1), (0, 1), value=1e-12).diag()


def _unit(system: System) -> Tensor:
    """The mean weight of a step."""
    return (system.weight / system.steps.clamp(min=1)).clamp(min=1e-100)


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    return torch.einsum("dj,...jh->...dh", matrix, columns)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)
