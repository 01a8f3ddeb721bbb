"""Log-densities of continuous actions."""

import math

import torch
from torch import Tensor

__all__: list[str] = []


def censored_normal_logprob(value: Tensor, mean: Tensor, std: Tensor, at_low: Tensor, at_high: Tensor) -> Tensor:
    """A normal's log-density, or the log of its tail's mass where the value was clipped. Arguments broadcast."""
    z = (value - mean) / std
    density = -0.5 * z.square() - std.log() - 0.5 * math.log(2 * math.pi)
    if not (at_low.any() or at_high.any()):
        return density
    return torch.where(at_low | at_high, torch.special.log_ndtr(torch.where(at_low, z, -z)), density)
