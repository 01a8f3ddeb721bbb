"""Sampling error, clustered by episode."""

import torch
from torch import Tensor

__all__ = ["cluster_count", "cluster_of", "cluster_sums", "effective_dof", "mean_influence", "standard_error"]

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


def mean_influence(values: Tensor, group: Tensor, clusters: int) -> Tensor:
    """Each cluster's share of the error of ``values.mean(0)``, as ``[clusters, ...]``.

    With one value in each group, the norm of the result is the usual standard error of the mean.
    """
    present = len(cluster_of(group).unique())
    correction = (present / max(present - 1, 1)) ** 0.5
    return correction * cluster_sums(values - values.mean(0), group, clusters) / len(values)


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
