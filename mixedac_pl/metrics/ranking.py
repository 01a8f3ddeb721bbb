"""Scores of a ranking of policies, averaged over logs."""

from typing import Any

from torch import Tensor

from mixedac_pl.functional.ranking import rank_correlation, regret_at_k
from mixedac_pl.metrics.base import SummedMetric


class _MeanOverLogs(SummedMetric):
    total: Tensor
    logs: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_sum("total")
        self.add_sum("logs")

    def _add(self, scores: Tensor) -> None:
        self.accumulate(total=scores.sum(), logs=scores.numel())

    def compute(self) -> Tensor:
        """The mean score of the logs seen so far."""
        return self.total / self.logs


class RankCorrelation(_MeanOverLogs):
    """Mean Spearman correlation between the estimated and the true values of several policies.

    >>> import torch
    >>> metric = RankCorrelation()
    >>> metric.update(torch.tensor([1.0, 2.0, 3.0]), torch.tensor([10.0, 20.0, 30.0]))
    >>> metric.update(torch.tensor([1.0, 3.0, 2.0]), torch.tensor([10.0, 20.0, 30.0]))
    >>> metric.compute().item()
    0.75
    """

    higher_is_better = True

    def update(self, estimated: Tensor, true: Tensor) -> None:
        """Add one log's values, ``[policies]``, or those of several, ``[logs, policies]``."""
        self._add(rank_correlation(estimated, true))


class RegretAtK(_MeanOverLogs):
    """Mean gap between the best policy's true value and the best among the ``k`` with the highest estimates.

    >>> import torch
    >>> RegretAtK(k=1)(torch.tensor([1.0, 3.0, 2.0]), torch.tensor([10.0, 20.0, 30.0])).item()
    10.0
    """

    higher_is_better = False

    def __init__(self, k: int = 1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.k = k

    def update(self, estimated: Tensor, true: Tensor) -> None:
        """Add one log's values, ``[policies]``, or those of several, ``[logs, policies]``."""
        self._add(regret_at_k(estimated, true, self.k))
