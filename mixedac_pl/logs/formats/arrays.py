"""Arrays and tensors, flat, per episode, or with one axis for time and one for episodes or environments."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.libraries import from_torchrl, in_time_order
from mixedac_pl.logs.limits import check_width
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import is_whole, parse_numbers
from mixedac_pl.logs.parsing.finder import squash
from mixedac_pl.logs.table import MemoryTable, Table, listing, to_array

_WIDEST_INFO = 1_000  # Wider ones are images, which would only break the limit on columns.
_POLICY = re.compile(r"(behaviou?r|target)_(prob|logprob|action)")
_STATE = ("state", "obs")
_FLAGS = ("termina", "timeout", "trunca", "done", "nexttermina", "nexttrunca", "nextdone")
REWARDS = ("reward", "rewards", "nextreward")
_PER_STEP = (*_STATE, *_FLAGS[:3], "next", "action", "reward", "behavio", "target", "episode", "step")
_CLEAR = 5.0  # In standard errors.
_COLUMNS, _EDGE = 12, 300  # How much of the arrays is looked at to tell the time axis.


def as_numpy(values: Any) -> np.ndarray:
    """Anything array-like, as objects where NumPy would change or refuse it."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.float() if values.is_floating_point() and values.itemsize < 4 else values).numpy()
    if not isinstance(values, list | tuple):
        return np.asarray(values)
    items = [as_numpy(item) if isinstance(item, Tensor) else item for item in values]
    try:
        array = np.asarray(items)
    except ValueError:
        return np.fromiter(items, object, len(items))
    return np.asarray(items, object) if array.dtype.kind == "U" else array


def leaves(arrays: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The arrays in nested mappings, each under the keys that lead to it."""
    for key, values in arrays.items():
        if isinstance(values, Mapping):
            yield from leaves(values, f"{prefix}{key}_")
        elif values is not None:
            yield f"{prefix}{key}", values


def split(name: str, array: np.ndarray, source: str) -> dict[str, np.ndarray]:
    """One column for each part of an array's rows."""
    width = int(np.prod(array.shape[1:]))
    check_width(source, width)
    # A column vector is one column, but for states and for actions that are not whole, which are vectors of one part.
    vector = squash(name).startswith((*_STATE, "next", *["action"] * (array.dtype.kind == "f")))
    if array.ndim == 1 or (width == 1 and not vector):
        return {name: array.reshape(len(array))}
    return {f"{name}_{part}": cells for part, cells in enumerate(array.reshape(len(array), width).T)}


def to_arrow(name: str, cells: np.ndarray) -> pa.Array:
    """One column of any type."""
    if cells.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Give their real and imaginary parts as two columns.")
    if cells.dtype.kind == "f":
        # As a label, a float32 of 0.1 must stay 0.1.
        return pa.array(cells.astype(np.float32 if cells.itemsize <= 4 else np.float64, copy=False))
    if cells.dtype.kind in "iub":
        return pa.array(cells.astype(cells.dtype.newbyteorder("="), copy=False))
    return pa.array(cells.astype("datetime64[ns]")) if cells.dtype.kind == "M" else to_array(cells.tolist())


def episode_columns(arrays: Mapping[Any, Any], source: str, *, one_episode: bool) -> dict[str, np.ndarray]:
    """Columns of equal length. An episode's states may be one more than its rewards, which makes a closing row."""
    named = from_torchrl({name: as_numpy(values) for name, values in leaves(arrays)})
    sizes = {name: len(array) for name, array in named.items() if array.ndim}
    if not sizes:
        raise InputError(f"{source} holds no arrays. Give one for each of the states, the actions and the rewards.")
    known = {name: size for name, size in sizes.items() if squash(name).startswith(_PER_STEP)} or sizes
    steps = next((size for name, size in known.items() if squash(name).startswith("reward")), max(known.values()))
    closed = one_episode and any(size == steps + 1 for name, size in known.items() if squash(name).startswith(_STATE))
    if odd := [name for name, size in known.items() if size not in (steps, steps + closed)]:
        raise InputError(
            f"{source}: {odd[0]} has {sizes[odd[0]]:,} rows, where other arrays have {steps:,}. Give each one row per "
            "step. Only in a list of episodes may the states have one more."
        )
    columns: dict[str, np.ndarray] = {}
    for name, array in named.items():
        if name.startswith("infos_"):
            if sizes.get(name) == steps + 1:
                # The first entry came with the reset, unless the last is plainly padding.
                array = array[:-1] if array.dtype.kind == "f" and np.isnan(array[-1]).all() else array[1:]
            if array.ndim and len(array) == steps and array[:1].size <= _WIDEST_INFO:
                own = name.removeprefix("infos_")
                columns |= split(own if _POLICY.match(own) else name, array, source)
        elif not array.ndim and (one_episode or squash(name).startswith(_PER_STEP)):
            whole = np.full(steps + closed, array)
            if one_episode and squash(name).startswith(_FLAGS):
                whole[: steps - 1] = 0  # One flag for an episode tells how it ends.
            columns[name] = whole
        elif sizes.get(name) in (steps, steps + closed):
            columns |= split(name, array, source)
    return columns


def stack(episodes: Sequence[Mapping[str, np.ndarray]], ids: Sequence[Any] | None) -> dict[str, pa.Array]:
    """Lay episodes' columns end to end with any ``ids`` as ``episode``. What an episode lacks stays empty."""
    rows = np.array([max(map(len, columns.values())) for columns in episodes])
    names = dict.fromkeys(name for columns in episodes for name in columns)
    stacked = {}
    if ids is not None and not any(squash(name) == "episode" for name in names):
        stacked["episode"] = pa.array(ids).take(np.repeat(np.arange(len(rows)), rows))
    position = np.arange(rows.sum()) - np.repeat(rows.cumsum() - rows, rows)
    for name in names:
        parts = [columns[name] for columns in episodes if name in columns]
        sizes = np.array([len(columns.get(name, ())) for columns in episodes])
        cells = to_arrow(name, np.concatenate(parts))
        if (sizes != rows).any():
            index = np.repeat(sizes.cumsum() - sizes, rows) + np.minimum(position, np.repeat(sizes - 1, rows))
            # A closing row has nothing but its state and its episode's id.
            empty = np.repeat(sizes == 0, rows) if squash(name) == "episode" else position >= np.repeat(sizes, rows)
            cells = cells.take(pa.array(index, mask=empty))
        stacked[name] = cells
    return stacked


def from_episodes(episodes: Sequence[Mapping[Any, Any]], name: str, streams: Sequence[str] = ()) -> MemoryTable:
    """A table of one mapping of arrays for each episode or, given their names, for each run of several episodes."""
    labels = streams or [f"episode {at}" for at in range(len(episodes))]
    parts = [episode_columns(one, f"{name}, {labels[at]}", one_episode=True) for at, one in enumerate(episodes)]
    ends = np.cumsum([max(map(len, columns.values())) for columns in parts])

    def place(row: int) -> str:
        at = int(np.searchsorted(ends, row, side="right"))
        return f"{labels[at]}, step {row - (ends[at - 1] if at else 0)}"

    # A TorchRL collector's batches begin anywhere in a trajectory, and only its ids tell where.
    has_ids = streams or "collector_traj_ids" in parts[0]
    table = MemoryTable(name, stack(parts, None if has_ids else range(len(parts))).items(), place)
    table.breaks = (ends - 1).tolist() if streams else ()
    return table


def from_arrays(arrays: Mapping[Any, Any], name: str, axis: int | None = None) -> MemoryTable:
    """A table of flat arrays or, as the rewards show, of those with a further axis. Time runs along ``axis``."""
    named = from_torchrl({key: as_numpy(values) for key, values in leaves(arrays)})
    reward = next((values for key, values in named.items() if squash(key) in REWARDS), np.zeros(0))
    is_grid, is_torchrl = reward.ndim > 1 and reward.shape[1] > 1, "next_reward" in named
    if {"rewards", "dones", "timeouts"} <= named.keys() and reward.ndim == 2:
        axis = (time_axis(named, reward.shape, name) if is_grid and "pos" not in named else 0) if axis is None else axis
        return _from_streams(in_time_order(_time_first(named, axis)), name)
    if is_grid:
        if axis is None:
            axis = 1 if is_torchrl or len(reward) == 1 else time_axis(named, reward.shape[:2], name)
        ends = _flagged(named, reward.shape[:2])
        # A row that holds several episodes is the record of one environment.
        if axis == 0 or is_torchrl or ((ends[:, :-1] & ~ends[:, 1:]).sum(1) > 1).any():
            return _from_streams(_time_first(named, axis), name)
    if is_grid or (reward.dtype == object and reward.ndim == 1 and any(map(np.ndim, reward))):
        listed = {key: values for key, values in named.items() if values.ndim}
        if odd := [key for key, values in listed.items() if len(values) != len(reward)]:
            raise InputError(f"{name}: the rewards are given for {len(reward)} episodes, but {listing(odd)} are not.")
        return from_episodes([{key: values[at] for key, values in listed.items()} for at in range(len(reward))], name)
    columns = episode_columns(named, name, one_episode=False)
    return MemoryTable(name, [(key, to_arrow(key, cells)) for key, cells in columns.items()])


def _time_first(arrays: Mapping[str, np.ndarray], axis: int) -> dict[str, np.ndarray]:
    return {key: array.swapaxes(0, axis) if array.ndim > 1 else array for key, array in arrays.items()}


def _from_streams(arrays: Mapping[str, np.ndarray], name: str) -> MemoryTable:
    """A table of ``[steps, environments, ...]`` arrays, in which one environment's rows follow another's."""
    count = next(array.shape[1] for key, array in arrays.items() if squash(key) in REWARDS)
    grids = {key: array for key, array in arrays.items() if array.shape[1:2] == (count,)}
    # TorchRL may pad its rows, and then marks the real steps.
    real = grids["collector_mask"].sum(0) if "collector_mask" in grids else [None] * count
    each = {key: np.broadcast_to(array, count) for key, array in arrays.items() if array.shape in ((), (count,))}
    streams = [
        {key: array[: real[at], at] for key, array in grids.items()} | {key: array[at] for key, array in each.items()}
        for at in range(count)
    ]
    return from_episodes(streams, name, [f"environment {at}" for at in range(count)])


def time_axis(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...], name: str) -> int:
    """The axis along which time runs, by the first sign that only one of the two shows. ``shape`` is the rewards'."""
    grids = {squash(key): array for key, array in arrays.items() if array.shape[:2] == shape}
    shapes = {array.shape[:2] for key, array in arrays.items() if squash(key).startswith(_STATE + _FLAGS)}
    flags = _flagged(grids, shape)
    pairs = [(grids[key], grids[f"next{key}"]) for key in grids if f"next{key}" in grids and key.startswith(_STATE)]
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


def _flagged(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Where any flag ends an episode."""
    flags = [one for key, one in arrays.items() if squash(key).startswith(_FLAGS) and one.size == np.prod(shape)]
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


def refuse_scaled_actions(table: Table, options: LogOptions, cause: str, *, surely: bool = False) -> None:
    """Refuse continuous actions that a library may have stored in [-1, 1], unless the user has named their column."""
    parts = [] if options.action else [name for name in table.columns if re.fullmatch(r"actions(_\d+)?", name)]
    first = next(table.parts(parts), {}) if parts else {}
    values = np.nan_to_num([parse_numbers(cells)[0] for cells in first.values()])
    if not is_whole(values) and (surely or (np.abs(values) <= 1).all()):
        raise InputError(
            f"{table.name}: {cause} scales actions to [-1, 1], and the log does not hold their space. Scale them back, "
            "or give the target's in those units too. Then set --action actions, to take them as they are."
        )


def bare_states(source: Any, names: Sequence[str], name: str) -> Any:
    """Name the columns of a bare array of states. Anything else passes through."""
    if isinstance(source, Mapping) and not any(np.ndim(as_numpy(values)) for _, values in leaves(source)):
        return [source]
    is_rows = isinstance(source, list | tuple) and not any(isinstance(row, Mapping) for row in source)
    if not (is_rows or isinstance(source, Tensor) or (isinstance(source, np.ndarray) and not source.dtype.names)):
        return source
    array = as_numpy(source)
    if array.ndim < 2 and (len(names) == 1 or array.size == len(names) or not array.size):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise InputError(
            f"{name} has the shape {array.shape}. Give one row for each state, with the log's {len(names)} state "
            f"columns in this order: {listing(names)}."
        )
    return MemoryTable(name, [(column, to_arrow(column, array[:, at])) for at, column in enumerate(names)])
