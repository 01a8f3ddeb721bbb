"""Distributions over continuous actions, in the shapes that a log has."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from mixedac_pl.errors import InputError
from mixedac_pl.functional.densities import censored_normal_logprob
from mixedac_pl.policies.scoring.ratios import DETERMINISTIC


def support_of(distribution: Distribution) -> Any:
    """Its support, or None where its class states none."""
    try:
        return distribution.support
    except NotImplementedError:
        return None


class PointMass(Distribution):
    """The ``[n, k]`` actions of a deterministic policy. They have no density, and ``log_prob`` says so."""

    def __init__(self, action: Tensor) -> None:
        self.action = action
        super().__init__(action.shape[:-1], action.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.action.expand(*sample_shape, *self.action.shape).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        raise InputError(DETERMINISTIC)


class _BoxedNormal(Distribution, ABC):
    """Independent normal draws, brought into a box."""

    def __init__(self, mean: Tensor, std: Tensor, low: Tensor, high: Tensor) -> None:
        self.base_dist, self.low, self.high = Normal(mean, std, validate_args=False), low, high
        super().__init__(mean.shape[:-1], mean.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.confine(self.base_dist.sample(sample_shape))

    @abstractmethod
    def confine(self, normal: Tensor) -> Tensor:
        """The action that a normal draw becomes."""


class ClippedNormal(_BoxedNormal):
    """Independent normal draws, clipped to a box.

    On a bound, ``log_prob`` is the log of the mass that clipping puts there. Elsewhere it is the normal's log-density,
    also beyond the bounds, so that a log of the actions before clipping is scored rightly too.
    """

    def confine(self, normal: Tensor) -> Tensor:
        return normal.clamp(self.low, self.high)

    def log_prob(self, value: Tensor) -> Tensor:
        # A bound that was stored as float32, or printed to seven digits, is still the bound.
        at_low, at_high = (torch.isclose(value, bound.to(value), rtol=2e-7, atol=0) for bound in (self.low, self.high))
        mean, std = self.base_dist.loc, self.base_dist.scale
        return censored_normal_logprob((value - mean) / std, std.log(), at_low, at_high).sum(-1)


class ActionVectors(Distribution):
    """Any distribution over ``k`` numbers, as ``n`` rows of float64 vectors with density 0 off its support."""

    def __init__(self, base: Distribution, rows: int, width: int) -> None:
        shape = tuple(base.batch_shape + base.event_shape)
        self._scalar = width == 1 and shape in ((), (rows,)) and not base.event_shape
        if not self._scalar and shape not in ((rows, width), (1, width), (width,)):
            raise InputError(
                f"For {rows} states, the target's {type(base).__name__} draws actions of shape {list(shape)}. "
                f"The log's actions call for [{rows}, {width}]."
            )
        self.base_dist = base
        self._shape = (rows,) if self._scalar else (rows, width)
        self._shared = shape != self._shape
        super().__init__(torch.Size([rows]), torch.Size([width]), validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape) + self.batch_shape
        draws = self.base_dist.sample(shape if self._shared else torch.Size(sample_shape))
        return draws.reshape(shape + self.event_shape).double().cpu()

    def log_prob(self, value: Tensor) -> Tensor:
        with torch.random.fork_rng(devices=[]):
            filler = self.base_dist.sample()
        action = (value[..., 0] if self._scalar else value).to(filler.device)
        try:
            logprob = self._score(action, filler)
        except RuntimeError:  # Matrix products do not promote float32.
            logprob = self._score(action.to(filler.dtype), filler)
        return (logprob.sum(-1) if logprob.ndim == value.ndim else logprob).double().to(value.device)

    def _score(self, action: Tensor, filler: Tensor) -> Tensor:
        if (support := support_of(self.base_dist)) is None:
            return self.base_dist.log_prob(action)
        inside = support.check(action)
        keep = inside if inside.ndim == action.ndim else inside[..., None]
        logprob = self.base_dist.log_prob(torch.where(keep, action, filler.to(action.dtype)))
        return logprob.masked_fill(~(inside.all(-1) if inside.ndim > logprob.ndim else inside), -torch.inf)


class SquashedNormal(_BoxedNormal):
    """Independent normal draws, pressed into a box by tanh."""

    def confine(self, normal: Tensor) -> Tensor:
        return (self.high + self.low + (self.high - self.low) * normal.tanh()) / 2

    def log_prob(self, value: Tensor) -> Tensor:
        radius = (self.high - self.low) / 2
        unit = (value - self.low) / radius - 1
        # In float32, tanh reaches the bounds themselves.
        edge = 1 - torch.finfo(torch.float32).eps
        inner = unit.clamp(-edge, edge)
        logprob = self.base_dist.log_prob(inner.atanh()) - torch.log1p(-inner.square()) - radius.log()
        return logprob.masked_fill(unit.abs() > 1 + 1e-6, -torch.inf).sum(-1)
