"""The ratios of the whole log, measured on the way through the correction's pass."""

import math
from collections.abc import Iterable, Iterator

import torch

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.metrics.ratios import RatioStatistics, mean_ratio_error

# Beyond this, the square of a ratio would overflow.
_LARGEST_LOG_RATIO = 300.0


class RatioWatch:
    """Measures the one-step ratios of the batches that go by.

    Attributes:
        statistics: Those of ``RatioStatistics``. Empty until the last batch has gone by.
        miscalibration: How far from 1 the power may be to which estimated ratios should be raised. A power ``1 + k``
            moves their mean by ``k`` times the mean of ``rho log rho``, and the mean should be 1.
    """

    def __init__(self) -> None:
        self.statistics: dict[str, float] = {}
        self.miscalibration = 0.0

    def watch(self, batches: Iterable[Tuples], board: Dashboard) -> Iterator[Tuples]:
        """Pass the batches on, and conclude after the last."""
        metric = board.metric(RatioStatistics)
        total = torch.zeros((), dtype=torch.float64, device=board.ranks.device)
        for batch in batches:
            ratio = batch.log_ratio[batch.counted].clamp(max=_LARGEST_LOG_RATIO).exp()
            weight = batch.episodes.sampling[batch.counted]
            metric.update(weight * ratio)
            total += (weight * (ratio.xlogy(ratio) - ratio + 1)).sum()
            yield batch
        found = self.statistics = board.draw_ratios("ratios/all", metric)
        divergence = float(board.ranks.sum(total)) / found["count"]
        miss = math.hypot(found["mean"] - 1, mean_ratio_error(found))
        self.miscalibration = min(miss / divergence, 1.0) if divergence > 0 else 0.0
