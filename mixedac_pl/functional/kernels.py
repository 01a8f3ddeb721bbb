"""The RBF kernel's bandwidth and random features."""

import torch
from torch import Tensor


def median_distance(points: Tensor) -> Tensor:
    """The median distance between distinct ``[n, d]`` points, or 1 if all coincide.

    Equal points are left out, or a log with few distinct states would get a bandwidth of 0.
    """
    distance = torch.pdist(points)
    distance = distance[distance > 0]
    return distance.median() if len(distance) else points.new_ones(())


def fourier_features(points: Tensor, frequency: Tensor, phase: Tensor) -> Tensor:
    """``sqrt(2 / D) cos(points @ frequency + phase)`` for ``[d, D]`` frequencies and ``[D]`` phases."""
    return torch.addmm(phase, points, frequency).cos_().mul_((2 / max(len(phase), 1)) ** 0.5)
