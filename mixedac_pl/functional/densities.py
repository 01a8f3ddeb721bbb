"""Log-densities of actions, and mixtures of them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus


def normal_logprob(score: Tensor, log_std: Tensor) -> Tensor:
    """A normal's log-density at a standard score."""
    return -0.5 * score.square() - (log_std + 0.5 * math.log(2 * math.pi))


def censored_normal_logprob(score: Tensor, log_std: Tensor, at_low: Tensor, at_high: Tensor) -> Tensor:
    """A normal's log-density, or the log of its tail's mass where the value was clipped. Arguments broadcast."""
    density, clipped = normal_logprob(score, log_std), at_low | at_high
    if not clipped.any():
        return density
    # In float32, the gradient of a far tail overflows.
    tail = torch.special.log_ndtr(torch.where(at_low, score, -score).double())
    return torch.where(clipped, tail.to(density), density)


def blend(gate: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The log of ``w exp(first) + (1 - w) exp(second)``, with ``w = sigmoid(gate)``. ``second`` must be finite."""
    return torch.logaddexp(gate + first, second) - softplus(gate)


def stacking_weights(logprob: Tensor, *, steps: int = 30) -> Tensor:
    """The mixture of ``m`` models that is most likely, from their ``[m, n]`` held-out log-probabilities.

    Each model counts as having won a hundredth of a step, which keeps the optimum unique and inside the simplex.

    >>> stacking_weights(torch.tensor([[1.0] * 75 + [0.0] * 25, [0.0] * 75 + [1.0] * 25]).log()).round(decimals=2)
    tensor([0.7500, 0.2500], dtype=torch.float64)
    """
    chance = logprob.double().softmax(0)
    weights = chance.new_full((len(chance),), 1 / len(chance))
    for _ in range(steps):
        # Newton's method in relative changes of the weights; EM crawls when the models nearly agree.
        share = weights[:, None] * chance / (weights @ chance)
        curvature = share @ share.T + 0.01 * torch.eye(len(chance), dtype=share.dtype, device=share.device)
        toward, along = torch.linalg.solve(curvature, torch.stack([share.sum(1) + 0.01, weights], 1)).T
        change = toward - along * (weights @ toward) / (weights @ along)
        weights = weights * (1 + change * (0.9 / change.abs().max()).clamp(max=1))
        if change.abs().max() < 1e-6:
            break
    return weights
