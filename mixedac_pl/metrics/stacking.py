"""The sums from which held-out candidates are weighted."""

from typing import Any

import torch
from torch import Tensor

from mixedac_pl.metrics.base import SummedMetric

__all__: list[str] = []


class StackingSums(SummedMetric):
    """The sums of ``functional.stacking`` for some candidates, kept apart by block of episodes for resampling."""

    cross: Tensor
    gram: Tensor
    weight: Tensor

    def __init__(self, blocks: int, candidates: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_sum("cross", blocks, candidates, candidates)
        self.add_sum("gram", candidates, candidates)
        self.add_sum("weight")

    def update(self, value: Tensor, residual: Tensor, weight: Tensor, block: Tensor) -> None:
        """Add ``[n, J]`` values and residuals, with the ``[n]`` weights and blocks of their steps."""
        weighted = value * weight[:, None]
        for index in block.unique().tolist():
            self.cross[index].addmm_(weighted[block == index].T, residual[block == index])
        self.accumulate(gram=weighted.T @ value, weight=weight.sum())

    def compute(self) -> tuple[Tensor, Tensor]:
        """The ``[blocks, J, J]`` cross sums and the ``[J, J]`` Gram matrix, over the total weight."""
        total = torch.where(self.weight > 0, self.weight, 1)
        return self.cross / total, self.gram / total
