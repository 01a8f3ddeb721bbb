"""A change of variables under which continuous actions look normal."""

import math

import torch
from torch import Tensor, nn

from mixedac_pl.functional.densities import blend, normal_logprob

__all__: list[str] = []

_PLAIN, _LOGIT, _PROBIT = range(3)
_EDGE = 5e-7
_PILOT_STEPS = 2000


class ActionWarp(nn.Module):
    """For each part of the action: nothing, or the inverse of a squash into bounds found in the log.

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
            self.register_buffer(name, torch.zeros(0))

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
