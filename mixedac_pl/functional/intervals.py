"""Sampling error, clustered by episode."""

import torch
from torch import Tensor

# Past this many groups, several share a cluster. Clusters stay independent, and memory stops growing.
MAX_CLUSTERS = 512


def cluster_count(groups: int) -> int:
    """How many clusters a log with ``groups`` independent units has."""
    return min(groups, MAX_CLUSTERS)


def cluster_of(group: Tensor) -> Tensor:
    """The cluster of each group."""
    return group % MAX_CLUSTERS


def cluster_sums(values: Tensor, group: Tensor, clusters: int) -> Tensor:
    """Add up ``[n, ...]`` values within clusters, giving ``[clusters, ...]``."""
    return values.new_zeros(clusters, *values.shape[1:]).index_add_(0, cluster_of(group), values)


def cluster_moments(critic: Tensor, residual: Tensor, group: Tensor, clusters: int) -> Tensor:
    """The ``[clusters, J, K]`` sums of ``[n, J]`` times ``[n, K]``, with no such product for each step."""
    cluster, order = cluster_of(group).sort(stable=True)
    offsets = torch.searchsorted(cluster, torch.arange(clusters, device=cluster.device))

    def summed(weight: Tensor) -> Tensor:
        return torch.nn.functional.embedding_bag(order, critic, offsets, mode="sum", per_sample_weights=weight[order])

    return torch.stack([summed(column) for column in residual.T], -1)


def unseen_jumps(squares: Tensor, mass: Tensor, jump: Tensor | float) -> Tensor:
    """An allowance for rare residuals of size ``jump``, in a sum whose weights have these ``squares`` and total.

    A sample's own variance is 0 where it happens to hold no event, and too small where it holds few. Like the four
    trials that Agresti and Coull add to a proportion, this adds four events of typical weight to the variance.

    >>> unseen_jumps(torch.tensor(0.01), torch.tensor(1.0), 1.0)
    tensor(0.0200)
    """
    return 2 * jump * squares / mass.abs().maximum(squares.sqrt()).clamp(min=1e-30)


def centered_shares(sums: Tensor, size: Tensor) -> Tensor:
    """Clusters' ``[C, ...]`` sums, less what their ``[C]`` sizes would get of the total.

    Their norm is the jackknife's standard error of the total. A large cluster pulls the mean toward itself, and is
    widened for that leverage. With equal sizes this is Bessel's correction.
    """
    present, share = size.count_nonzero().to(sums), size / size.sum().clamp(min=1e-300)
    share = share.view(-1, *[1] * (sums.dim() - 1))
    return (sums - share * sums.sum(0)) / (1 - share).clamp(min=1e-9) * (1 - 1 / present.clamp(min=1)).sqrt()


def mean_influence(values: Tensor, group: Tensor, clusters: int) -> Tensor:
    """Each cluster's share of the error of ``values.mean(0)``, as ``[clusters, ...]``.

    With one value in each group, the norm of the result is the usual standard error of the mean.
    """
    size = cluster_sums(values.new_ones(len(values)), group, clusters)
    return centered_shares(cluster_sums(values - values.mean(0), group, clusters), size) / len(values)


def standard_error(influence: Tensor, allowance: Tensor | float = 0.0) -> Tensor:
    """Combine ``[clusters, ...]`` shares of sampling error with an allowance for errors of other kinds."""
    return torch.sqrt(influence.square().sum(0) + allowance**2)


def effective_dof(influence: Tensor, present: int, allowance: Tensor | float = 0.0) -> Tensor:
    """Satterthwaite's degrees of freedom for ``[clusters, ...]`` shares, of which ``present`` can be other than 0.

    It is about ``present - 1`` for shares that look normal, and 2 where one cluster carries all the error. An
    allowance is no estimate from the clusters, so it steadies the total.
    """
    squares = influence.square()
    share = squares / (squares.sum(0) + allowance**2)
    unevenness = (share.square().sum(0) - share.sum(0).square() / present).clamp(min=0)
    return (2 / unevenness).nan_to_num(torch.inf).clamp(max=max(present - 1, 1))
