"""Per-decision importance sampling, over episodes that are laid end to end."""

import torch
from torch import Tensor


def cumulative_log_ratio(log_ratio: Tensor, position: Tensor) -> Tensor:
    """The logarithm of ``rho_0 ... rho_t`` within each episode. ``position`` is each step's ``t``.

    >>> cumulative_log_ratio(torch.tensor([1.0, -torch.inf, 2.0, 3.0]), torch.tensor([0, 1, 0, 1]))
    tensor([1., -inf, 2., 5.])
    """
    # Doubling the reach never subtracts, so one episode's -inf or rounding cannot spill into the next.
    total, reach, longest = log_ratio, 1, int(position.max()) if len(position) else 0
    while reach <= longest:
        total = total + torch.where(position >= reach, total.roll(reach), 0)
        reach *= 2
    return total


def weighted_returns(log_weight: Tensor, term: Tensor, position: Tensor, length: Tensor, *, gamma: float) -> Tensor:
    """Each episode's ``sum_t gamma^t w_t term_t``, as ``[E]``. The other tensors but ``length`` are ``[n]``."""
    # Discounting inside the exponent keeps a huge late weight from overflowing first.
    discounted = (log_weight + torch.xlogy(position.to(term.dtype), gamma)).exp() * term
    return term.new_zeros(len(length)).index_add_(0, torch.repeat_interleave(length), discounted)


def normalized_returns(
    log_weight: Tensor, term: Tensor, position: Tensor, length: Tensor, *, gamma: float
) -> tuple[Tensor, Tensor]:
    """The self-normalized estimate, split into ``[E]`` shares whose spread is its error, and its weights' overlap.

    At each ``t`` the weights are divided by their mean over all episodes. An episode that has ended keeps its last
    weight and earns nothing. The mean of the shares is the estimate, and their deviations from it are its
    derivatives in each episode's frequency. The overlap is ``[T]``, the effective number of episodes at each ``t``.
    """
    horizon, episodes = int(length.max()), len(length)
    final = torch.where(length > 0, log_weight[length.cumsum(0) - 1], 0)

    def log_totals(power: int) -> Tensor:
        ended = _logsumexp_by(power * final, length, horizon + 1).logcumsumexp(0)[:-1]
        return torch.logaddexp(_logsumexp_by(power * log_weight, position, horizon), ended)

    log_total = log_totals(1)
    reached = log_total.isfinite()
    overlap = torch.where(reached, (2 * log_total - log_totals(2)).exp(), 0)
    log_total = torch.where(reached, log_total, 0)
    log_share = log_weight - log_total[position]
    mean = term.new_zeros(horizon).index_add_(0, position, log_share.exp() * term)
    discounted = gamma ** torch.arange(horizon, dtype=term.dtype, device=term.device) * mean
    derivative = weighted_returns(log_share, term - mean[position], position, length, gamma=gamma)
    for sign in (1, -1):
        # What an ended episode takes from later steps by staying in their denominators.
        later = ((sign * discounted).clamp(min=0).log() - log_total).flip(0).logcumsumexp(0).flip(0)
        derivative -= sign * (final + torch.cat([later, later.new_full((1,), -torch.inf)])[length]).exp()
    return discounted.sum() + episodes * derivative, overlap


def _logsumexp_by(values: Tensor, index: Tensor, size: int) -> Tensor:
    top = values.new_full((size,), -torch.inf).scatter_reduce_(0, index, values, "amax").nan_to_num(neginf=0)
    return top + values.new_zeros(size).index_add_(0, index, (values - top[index]).exp()).log()
