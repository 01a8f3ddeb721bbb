"""Logged decisions in the form that the cross-fitted behavior models learn from.

Steps run along the last axis, which makes the small reductions over actions several times faster.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.functional.densities import blend, normal_logprob

_PLAIN, _LOGIT, _PROBIT = range(3)
_EDGE = 5e-7
_PILOT_STEPS = 2000


@dataclass(frozen=True, eq=False)
class EncodedSteps:
    """``n`` decisions.

    Attributes:
        features: ``[p, n]``: a row of ones, then the principal components of the standardized state.
        fold: ``[n]``.
        action: ``[1, n]`` indices, or ``[k, n]`` warped values.
        slope: ``[n]``, what turns a log-density of warped values into one of the logged action.
        target: ``[n]``, the target's log-probability of ``action``.
        target_probs: ``[A, n]``, or no rows.
        at_low: ``[k, n]``, where a value was clipped from below.
        at_high: The same from above.
    """

    features: Tensor
    fold: Tensor
    action: Tensor
    slope: Tensor
    target: Tensor
    target_probs: Tensor
    at_low: Tensor
    at_high: Tensor

    def __len__(self) -> int:
        return len(self.fold)

    def take(self, rows: Tensor) -> "EncodedSteps":
        """Some of the steps."""
        return EncodedSteps(*(part.index_select(-1, rows) for part in vars(self).values()))

    def cast(self, dtype: torch.dtype) -> "EncodedSteps":
        """The same steps with floats of another precision."""
        return EncodedSteps(*(part.to(dtype) if part.is_floating_point() else part for part in vars(self).values()))

    def training_mask(self, folds: int) -> Tensor:
        """``[folds, 1, n]``, 1 where a fold's model may learn from the step."""
        return (self.fold != torch.arange(folds, device=self.fold.device)[:, None, None]).to(self.features.dtype)

    def by_fold(self) -> list[tuple[slice, Tensor, "EncodedSteps"]]:
        """For each fold here: the slice that picks its model, its rows, and its steps."""
        rows = {fold: (self.fold == fold).nonzero()[:, 0] for fold in self.fold.unique().tolist()}
        return [(slice(fold, fold + 1), mine, self.take(mine)) for fold, mine in rows.items()]


class StepEncoder(nn.Module):
    """Turns ``Decisions`` into ``EncodedSteps``."""

    center: Tensor
    scale: Tensor
    basis: Tensor
    groups: Tensor
    folds: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.warp = ActionWarp()
        for name in ("center", "scale", "basis", "groups", "folds"):
            self.register_buffer(name, torch.zeros(0, device="cpu"))

    def fit(self, sample: Decisions, groups: Tensor, folds: int) -> None:
        """Take scales from a sample, and deal its ``groups`` into folds in the order given."""
        self.groups, order = groups.to(sample.group.device).sort()
        self.folds = order % folds
        # One wild value must not flatten its column. Measured from the median, a constant column is exactly 0.
        ordered = sample.state.sort(0).values
        middle, tail = ordered[len(ordered) // 2], len(ordered) // 200
        tame = sample.state.clamp(ordered[tail], ordered[-1 - tail]) - middle
        std = (sample.state - middle).std(0)
        std = torch.where(tame.any(0), std.minimum(3 * tame.std(0)), std)
        self.center, self.scale = middle + tame.mean(0), torch.where(std > 0, 1 / std, 0)
        standard = self._standardized(sample.state)
        variance, basis = torch.linalg.eigh(standard.T @ standard / len(standard))
        basis = basis[:, variance > 1e-8].flip(1)
        # An eigenvector's sign is arbitrary, and would otherwise turn on rounding.
        self.basis = basis * torch.where(
            torch.arange(1, len(basis) + 1, device="cpu").to(basis).sqrt() @ basis < 0, -1, 1
        )
        if sample.action.is_floating_point():
            self.warp.fit(sample.action, self._features(sample.state), _target(sample))

    def forward(self, decisions: Decisions) -> EncodedSteps:
        place = torch.searchsorted(self.groups, decisions.group.contiguous()).clamp(max=len(self.groups) - 1)
        # No model has seen a group from outside the sample, so any may score it.
        fold, target = self.folds[place], _target(decisions)
        if decisions.action.is_floating_point():
            action, slopes, at_low, at_high = self.warp(decisions.action)
            slope = slopes.sum(0)
        else:
            action, slope = decisions.action[None], torch.zeros_like(target)
            at_low = at_high = action[:0].bool()
        features = self._features(decisions.state)
        return EncodedSteps(features, fold, action, slope, target - slope, decisions.target_probs.T, at_low, at_high)

    def _standardized(self, state: Tensor) -> Tensor:
        return ((state - self.center) * self.scale).clamp(-10, 10)

    def _features(self, state: Tensor) -> Tensor:
        return torch.cat([state.new_ones(1, len(state)), self.basis.T @ self._standardized(state).T])


def _target(decisions: Decisions) -> Tensor:
    """Without a target, the mixtures have only their own half."""
    return decisions.target_logprob.masked_fill(decisions.target_logprob.isnan(), -torch.inf)


class ActionWarp(nn.Module):
    """A change of variables under which continuous actions look normal.

    For each part of the action it is nothing, or the inverse of a squash into bounds found in the log.
    The logit undoes tanh and, with one bound far away, acts as a logarithm. The probit makes uniform actions normal.
    A part that piles up at its smallest or largest value counts as clipped there, and is left as it is.
    """

    kind: Tensor
    low: Tensor
    high: Tensor
    floor: Tensor
    ceiling: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("kind", "low", "high", "floor", "ceiling"):
            self.register_buffer(name, torch.zeros(0, device="cpu"))

    @property
    def description(self) -> str:
        """The kind of distribution that a normal becomes."""
        clipped = (self.floor.isfinite() | self.ceiling.isfinite()).any()
        return "clipped normal" if clipped else "squashed normal" if self.kind.any() else "normal"

    def forward(self, action: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Take ``[n, k]`` actions to ``[k, n]`` values, log-slopes, and marks of the floor and the ceiling."""
        value, slope = _warp(action.T, self.kind[:, None], self.low[:, None], self.high[:, None])
        at_low, at_high = self.floor[:, None] >= action.T, self.ceiling[:, None] <= action.T
        return value, slope.masked_fill(at_low | at_high, 0), at_low, at_high & ~at_low

    def fit(self, action: Tensor, features: Tensor, target_logprob: Tensor) -> None:
        """Choose by the likelihood of a linear-normal pilot on ``[p, n]`` features, mixed with the target."""
        self.floor, self.ceiling = (torch.stack([side * _pile(side * part) for part in action.T]) for side in (1, -1))
        options = torch.stack([_options(part) for part in action.T])
        kind, low, high, cost = options.unbind(-1)
        clipped = self.floor.isfinite() | self.ceiling.isfinite()
        cost = cost.masked_fill(clipped[:, None] & (kind != _PLAIN), torch.inf)

        rows = slice(None, None, math.ceil(len(action) / _PILOT_STEPS))
        part, features, target_logprob = action[rows].T, features[:, rows].double(), target_logprob[rows]
        features = features[: 1 + part.shape[1] // 10]
        value, slope = _warp(part[:, None], kind[..., None], low[..., None], high[..., None])
        share, every = torch.ones_like(target_logprob), torch.arange(len(part), device=part.device)
        for _ in range(4):
            weighted = features * share
            fitted = (value @ weighted.T) @ torch.linalg.pinv(weighted @ features.T, hermitian=True) @ features
            std = ((value - fitted).square() @ share / share.sum()).sqrt().clamp(min=1e-9)
            best = (slope @ share - share.sum() * std.log() - cost).argmax(1)
            std = std[every, best, None]
            own = (normal_logprob((value - fitted)[every, best] / std, std.log()) + slope[every, best]).sum(0)
            gate = (1 - share.mean()).clamp(0.2, 0.9).logit()
            share = ((-gate).sigmoid().log() + own - blend(gate, target_logprob, own)).exp().clamp(min=1e-3)
        self.kind, self.low, self.high = kind[every, best], low[every, best], high[every, best]


def _warp(action: Tensor, kind: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    plain = (action - low) / (high - low)
    unit = plain.clamp(_EDGE, 1 - _EDGE)
    below, above, probit = unit.log(), torch.log1p(-unit), math.sqrt(2) * torch.erfinv(2 * unit - 1)
    value = torch.where(kind == _LOGIT, below - above, probit)
    slope = torch.where(kind == _LOGIT, -below - above, (probit.square() + math.log(2 * math.pi)) / 2)
    return torch.where(kind == _PLAIN, plain, value), slope.masked_fill(kind == _PLAIN, 0) - (high - low).log()


def _pile(part: Tensor) -> Tensor:
    """The smallest value if clipping put steps there, or else ``-inf``. Rounding repeats its neighbors as well."""
    values, counts = part.unique(return_counts=True)
    common = counts[0] >= max(3, 0.005 * len(part))
    return values[0] if len(values) <= 2 or (common and counts[0] > 3 * counts[1:4].max()) else values[0] - torch.inf


def _options(part: Tensor) -> Tensor:
    """Rows of kind, low, high and a price in log-likelihood. Round bounds are cheaper, since people choose those."""
    least, most = float(part.min()), float(part.max())
    span = most - least or 1.0
    step = 10.0 ** math.floor(math.log10(span))

    def beyond(edge: float) -> list[tuple[float, float]]:
        rounded = [math.ceil(edge / size) * size for size in (step, step / 10)]
        return [(rounded[0], 0.0), (rounded[1], 1.0), (edge + span / len(part), 2.0), (edge + span / 20, 2.0)]

    lows, highs = [(-bound, cost) for bound, cost in beyond(-least)], beyond(most)
    pairs = [(low, high, 2 * cost) for (low, cost), (high, _) in zip(lows, highs, strict=True)]
    sided = [(low, most + 5 * span, cost) for low, cost in lows] + [(least - 5 * span, *high) for high in highs]
    rows = [(_LOGIT, *bounds) for bounds in pairs + sided] + [(_PROBIT, *bounds) for bounds in pairs]
    price = math.log(len(part))
    squashes = [(kind, low, max(high, low + span), price + cost) for kind, low, high, cost in rows]
    return part.new_tensor([(_PLAIN, least, least + span, 0.0), *squashes])
