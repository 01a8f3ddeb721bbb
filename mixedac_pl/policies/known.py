"""Policies whose probabilities have a closed form, and the squashed Gaussian distributions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MixtureSameFamily, Normal, constraints

_BOUNDARY = 1e-6


class SquashedGaussian(Distribution):
    """``tanh`` of a diagonal Gaussian. ``loc`` and ``scale`` broadcast to ``[..., k]``; ``log_prob`` is ``[...]``.

    Actions are clamped to within 1e-6 of the bounds, so an action logged as exactly 1 has a finite density.

    >>> SquashedGaussian(torch.zeros(1), 1.0).log_prob(torch.zeros(1))
    tensor(-0.9189)
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.independent(constraints.interval(-1.0, 1.0), 1)
    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor | float) -> None:
        self._normal = Normal(loc, scale, validate_args=False)
        self.loc, self.scale = self._normal.loc, self._normal.scale
        super().__init__(self.loc.shape[:-1], self.loc.shape[-1:], validate_args=False)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Draw actions through which gradients flow."""
        return self._normal.rsample(sample_shape).tanh()

    def log_prob(self, value: Tensor) -> Tensor:
        """The log-density of ``[..., k]`` actions."""
        value = value.clamp(-1 + _BOUNDARY, 1 - _BOUNDARY)
        log_slope = torch.log1p(-value) + torch.log1p(value)
        return (self._normal.log_prob(value.atanh()) - log_slope).sum(-1)


class SquashedGaussianMixture(MixtureSameFamily):
    """A mixture of ``C`` squashed Gaussians: ``logits`` is ``[..., C]``, ``loc`` and ``scale`` are ``[..., C, k]``."""

    def __init__(self, logits: Tensor, loc: Tensor, scale: Tensor | float) -> None:
        choice = Categorical(logits=logits, validate_args=False)
        super().__init__(choice, SquashedGaussian(loc, scale), validate_args=False)


@dataclass(frozen=True)
class SquashedGaussianPolicy:
    """Gaussian noise around ``mean(state)``, squashed into (-1, 1).

    Attributes:
        mean: Maps ``[n, d]`` states to ``[n, k]`` means before the squash.
        scales: The noise levels. With more than one, each step draws which to use.
        shares: The probability of each level.
    """

    mean: Callable[[Tensor], Tensor]
    scales: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)

    def __call__(self, state: Tensor, /) -> Distribution:
        loc = self.mean(state)
        if len(self.scales) == 1:
            return SquashedGaussian(loc, self.scales[0])
        logits = loc.new_tensor(self.shares).log().expand(len(loc), -1)
        return SquashedGaussianMixture(logits, loc[:, None], loc.new_tensor(self.scales)[:, None])


@dataclass(frozen=True)
class LogisticPolicy:
    """Takes action 1 with probability ``sigmoid(weights . state)``, kept at least ``floor`` away from 0 and 1.

    >>> LogisticPolicy((10.0,))(torch.ones(1, 1)).probs
    tensor([[0.0500, 0.9500]])
    """

    weights: tuple[float, ...]
    floor: float = 0.05

    def __call__(self, state: Tensor, /) -> Categorical:
        one = torch.sigmoid(state @ state.new_tensor(self.weights)).clamp(self.floor, 1 - self.floor)
        return Categorical(probs=torch.stack([1 - one, one], -1), validate_args=False)


@dataclass(frozen=True)
class LinearGaussianPolicy:
    """Gaussian actions around ``gain @ state``, where ``gain`` has one row for each part of the action."""

    gain: tuple[tuple[float, ...], ...]
    scale: float

    def __call__(self, state: Tensor, /) -> Distribution:
        loc = state @ state.new_tensor(self.gain).T
        return Independent(Normal(loc, self.scale, validate_args=False), 1, validate_args=False)


@dataclass(frozen=True)
class TabularPolicy:
    """One row of action probabilities for each state. States are one-hot."""

    table: tuple[tuple[float, ...], ...]

    def __call__(self, state: Tensor, /) -> Categorical:
        return Categorical(probs=state.new_tensor(self.table)[state.argmax(-1)], validate_args=False)
