"""The base of metrics that are sums."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric


class SummedMetric(Metric):
    """A metric whose states are float64 sums."""

    full_state_update = False
    is_differentiable = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.set_dtype(torch.float64)

    def add_sum(self, name: str, *shape: int) -> None:
        """Declare a state that is added up over batches and ranks."""
        self.add_state(name, torch.zeros(shape, dtype=torch.float64, device="cpu"), dist_reduce_fx="sum")

    def accumulate(self, **sums: Tensor | int) -> None:
        """Add to states by name. A state declared with no shape takes that of its first term."""
        for name, term in sums.items():
            setattr(self, name, getattr(self, name) + term)
