"""Arrays with two leading axes: one for time, and one for episodes or for environments that ran side by side."""

from collections.abc import Mapping

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs.parsing.finder import squash

STATE = ("state", "obs")
FLAGS = ("termina", "timeout", "trunca", "done", "nexttermina", "nexttrunca", "nextdone")
_CLEAR = 5.0  # In standard errors.
_COLUMNS, _EDGE = 12, 300  # How much of the arrays is looked at.


def time_axis(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...], name: str) -> int:
    """The axis along which time runs, by the first sign that only one of the two shows. ``shape`` is the rewards'."""
    grids = {squash(key): array for key, array in arrays.items() if array.shape[:2] == shape}
    shapes = {array.shape[:2] for key, array in arrays.items() if squash(key).startswith(STATE + FLAGS)}
    flags = flagged(grids, shape)
    pairs = [(grids[key], grids[f"next{key}"]) for key in grids if f"next{key}" in grids and key.startswith(STATE)]
    ranks = [_numbers(one[:_EDGE, :_EDGE]) for key, one in grids.items() if not key.startswith("episode")]
    values = np.dstack(ranks)[..., : 3 * _COLUMNS]

    def signs(axis: int) -> list[bool | np.bool_]:
        orders = [_order(one, axis) for one in (values - values.mean(1 - axis, keepdims=True), values)]
        longer = (shape[0] + 1 - axis, shape[1] + axis)
        same = [np.delete(now, 0, axis) == np.delete(then, -1, axis) for now, then in pairs]
        equal = [one.all(tuple(range(2, one.ndim))) for one in same]
        return [
            longer in shapes or (shape[1 - axis],) in shapes,  # One more state, or one flag for each episode.
            bool(pairs) and np.all(equal, 0).mean() >= 0.5,
            flags.any() and not np.delete(flags, -1, axis).any(),
            *(np.transpose(orders).ravel() > _CLEAR),
        ]

    for first, second in zip(signs(0), signs(1), strict=True):
        if first != second:
            return int(second)
    raise InputError(
        f"{name} has rewards of the shape {shape}, and neither its flags nor its states show which axis is time. "
        "Set --time-axis 1 for [episodes, steps], or --time-axis 0 for [steps, environments]."
    )


def flagged(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Where any flag ends an episode."""
    flags = [one for key, one in arrays.items() if squash(key).startswith(FLAGS) and one.size == np.prod(shape)]
    return np.any([one.reshape(shape) == 1 for one in flags] or [np.zeros(shape)], 0)


def _numbers(array: np.ndarray) -> np.ndarray:
    """``[a, b, k]``: a few of an array's columns, as the ranks of their values, so that labels serve too."""
    columns = array.reshape(array.shape[0] * array.shape[1], -1).T[:_COLUMNS]
    ranks = [np.unique(one.astype(str) if one.dtype == object else one, return_inverse=True)[1] for one in columns]
    return np.stack(ranks, -1).reshape(*array.shape[:2], -1).astype(float)


def _order(values: np.ndarray, axis: int) -> tuple[float, float]:
    """How clearly any column follows any other along an axis. Episodes come in no order, which gives about 0.

    The first figure needs a long axis. The second does not, but is too large where the other axis has a long memory.
    """
    lines = np.moveaxis(values - values.mean(axis, keepdims=True), axis, 0).round(6)
    now, then = lines[:-1].swapaxes(1, 2), lines[1:]
    # The second term is what centering alone leaves between neighbors.
    products = now @ then + (lines.swapaxes(1, 2) @ lines).mean(0) / max(len(now), 1)
    variances = np.square(products).sum(0), (np.square(now) @ np.square(then)).sum(0)
    safe, sharp = (np.abs(products.sum(0) / np.sqrt(variance + 1e-6)).max() for variance in variances)
    return safe, sharp
