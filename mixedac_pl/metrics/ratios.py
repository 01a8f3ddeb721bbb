"""Diagnostics of importance ratios, in constant memory."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.functional.ratios import effective_sample_size, top_share
from mixedac_pl.metrics.base import SummedMetric

_BINS, _LOG_REACH = 4096, 16.0


class RatioStatistics(SummedMetric):
    """The mean, effective sample size, largest weight and top-1% share of ratios.

    The largest weight is relative to the mean. The share comes from a histogram whose bins are 0.8% wide.

    >>> metric = RatioStatistics()
    >>> metric.update(torch.tensor([1.0, 1.0, 4.0]))
    >>> {name: round(float(value), 2) for name, value in metric.compute().items()}
    {'count': 3.0, 'mean': 2.0, 'effective_sample_size': 2.0, 'largest_weight': 2.0, 'top_share': 0.67}
    """

    counts: Tensor
    mass: Tensor
    squares: Tensor
    largest: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_sum("counts", _BINS)
        self.add_sum("mass", _BINS)
        self.add_sum("squares")
        self.add_state("largest", torch.zeros((), dtype=torch.float64, device="cpu"), dist_reduce_fx="max")

    def update(self, ratio: Tensor) -> None:
        """Add ``[n]`` ratios."""
        ratio = ratio.double()
        bins = ((ratio.log() + _LOG_REACH) * _BINS / (2 * _LOG_REACH)).clamp(0, _BINS - 1).long()
        # With weights, bincount has no deterministic kernel on CUDA.
        mass = ratio.new_zeros(_BINS).index_add_(0, bins, ratio)
        self.accumulate(counts=bins.bincount(minlength=_BINS), mass=mass, squares=ratio.square().sum())
        self.largest = torch.cat([ratio, self.largest[None]]).max()

    def compute(self) -> dict[str, Tensor]:
        """The diagnostics by name."""
        count, total = self.counts.sum(), self.mass.sum()
        return {
            "count": count,
            "mean": total / count,
            "effective_sample_size": effective_sample_size(total, self.squares),
            "largest_weight": self.largest * count / total,
            "top_share": top_share(self.mass, self.counts),
        }

    def histogram(self) -> tuple[Tensor, Tensor]:
        """The upper edges and the counts of the bins in use, over all ranks."""
        with self.sync_context(should_sync=self.sync_on_compute):
            edges = torch.linspace(-_LOG_REACH, _LOG_REACH, _BINS + 1, device=self.device)[1:].exp()
            return edges[self.counts > 0], self.counts[self.counts > 0]


def mean_ratio_error(statistics: Mapping[str, float]) -> float:
    """The standard error of the mean in ``RatioStatistics``. Ratios less 1 are uncorrelated even within an episode."""
    inverse_size = 1 / max(statistics["effective_sample_size"], 1) - 1 / statistics["count"]
    return statistics["mean"] * max(inverse_size, 0) ** 0.5
