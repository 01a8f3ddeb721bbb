"""What the package asks of a policy."""

from typing import Protocol

from torch import Tensor
from torch.distributions import Distribution


class Policy(Protocol):
    """Maps states to a distribution over actions."""

    def __call__(self, state: Tensor, /) -> Distribution:
        """Take ``[n, d]`` float64 states, and return a distribution whose ``log_prob`` is ``[n]``.

        Discrete policies return a ``Categorical`` over the log's action labels, in their order.
        """
