"""The error of estimated values."""

from typing import Any

from torch import Tensor

from mixedac_pl.metrics.base import SummedMetric


class ValueErrors(SummedMetric):
    """The pointwise MSE against reference values, their two means, and the error of the estimated mean ``J``.

    >>> import torch
    >>> errors = ValueErrors()(torch.tensor([1.0, 4.0]), torch.tensor([1.0, 2.0]))
    >>> float(errors["mse"]), float(errors["j"]), float(errors["j_error"])
    (2.0, 2.5, 1.0)
    """

    states: Tensor
    estimated: Tensor
    true: Tensor
    squares: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in ("states", "estimated", "true", "squares"):
            self.add_sum(name)

    def update(self, values: Tensor, reference: Tensor) -> None:
        """Add ``[m]`` estimated and true values."""
        squares = (values - reference).square().sum()
        self.accumulate(states=len(values), estimated=values.sum(), true=reference.sum(), squares=squares)

    def compute(self) -> dict[str, Tensor]:
        """The errors by name."""
        j, true_j = self.estimated / self.states, self.true / self.states
        return {"mse": self.squares / self.states, "j": j, "j_reference": true_j, "j_error": j - true_j}
