"""A small network whose widths are set once the data is known."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from mixedac_pl.modules.portable import Portable


def placeholder() -> Tensor:
    """An empty tensor, to stand where a fit or a load will put one."""
    return torch.zeros(0, dtype=torch.float64, device="cpu")


def uniform(shape: Sequence[int], generator: torch.Generator, dtype: torch.dtype = torch.float32) -> Tensor:
    """Draws between -1 and 1. They are made on the CPU, so that every device gets the same."""
    return torch.empty(shape, dtype=dtype, device="cpu").uniform_(-1, 1, generator=generator)


class Perceptron(nn.Module, Portable):
    """A float64 ReLU network with the given hidden widths; with none it is affine."""

    def __init__(self, hidden: Sequence[int] = ()) -> None:
        super().__init__()
        self.hidden = tuple(hidden)
        self.weights = nn.ParameterList(placeholder() for _ in range(len(hidden) + 1))
        self.biases = nn.ParameterList(placeholder() for _ in range(len(hidden) + 1))

    @property
    def initialized(self) -> bool:
        """Whether it has its weights."""
        return self.biases[-1].numel() > 0

    def initialize(self, inputs: int, outputs: int, seed: int) -> None:
        """Draw weights as ``nn.Linear`` does, without touching the global random state."""
        generator, device = torch.Generator().manual_seed(seed), self.biases[0].device
        for layer, (fan_in, fan_out) in enumerate(pairwise([inputs, *self.hidden, outputs])):
            drawn = uniform((fan_in + 1, fan_out), generator, torch.float64).to(device) / max(fan_in, 1) ** 0.5
            self.weights[layer], self.biases[layer] = nn.Parameter(drawn[1:].clone()), nn.Parameter(drawn[0].clone())

    def forward(self, inputs: Tensor) -> Tensor:
        """Map ``[n, inputs]`` to ``[n, outputs]``."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            inputs = torch.addmm(bias, inputs.relu() if layer else inputs, weight)
        return inputs
