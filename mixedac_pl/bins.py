"""Cutting a column of numbers into ranges that hold about as many rows each."""

import numpy as np

MOST_BINS = 10


def quantile_edges(values: np.ndarray, bins: int) -> np.ndarray:
    """The greatest value of each range but the last, so that ``searchsorted`` gives a value's range.

    Equal values stay together and no range is empty, so there may be fewer than ``bins``.

    >>> quantile_edges(np.array([0, 0, 0, 0, 0, 1, 2, 3]), 4).tolist()
    [0, 1]
    """
    edges = np.unique(np.quantile(values, np.arange(1, bins) / bins, method="lower"))
    below = edges[edges < values.max()]
    # Where the greatest value fills nearly all rows, the others still get a range.
    return below if len(below) else np.unique(values)[-2:-1]


def resampled(weights: np.ndarray) -> np.ndarray:
    """As many rows as there are weights, cut evenly from their sum, so that each recurs in proportion to its own.

    >>> resampled(np.array([3.0, 0.01, 0.01, 1.0])).tolist()
    [0, 0, 0, 3]
    """
    ends = weights.cumsum()
    return np.searchsorted(ends, (np.arange(len(ends)) + 0.5) * ends[-1] / len(ends))


def quantile_bins(values: np.ndarray, most: int) -> list[np.ndarray]:
    """Sort rows into a group for each of up to ten values, or else 2 to ``most`` (up to ten) of about equal size."""
    edges = np.unique(values)
    if len(edges) > MOST_BINS:
        edges = quantile_edges(values, min(MOST_BINS, max(most, 2)))
    bin_of = np.searchsorted(edges, values)
    return [np.flatnonzero(bin_of == number) for number in np.unique(bin_of)]
