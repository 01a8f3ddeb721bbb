"""Metrics that add up over batches and ranks."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.metrics.ranking import RankCorrelation, RegretAtK
    from mixedac_pl.metrics.ratios import RatioStatistics
    from mixedac_pl.metrics.scores import AlphaScores
    from mixedac_pl.metrics.value import ValueErrors

__all__ = ["AlphaScores", "RankCorrelation", "RatioStatistics", "RegretAtK", "ValueErrors"]

__getattr__, __dir__ = lazy_exports(__name__)
