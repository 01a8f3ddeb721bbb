"""RLlib's sample batches, and what its defaults do to their meaning. RLlib itself is not imported."""

import base64
import io
import pickle
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.arrays import from_arrays, from_episodes, refuse_scaled_actions
from mixedac_pl.logs.limits import PACKING_SPARED_BYTES
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import parse_numbers
from mixedac_pl.logs.table import Batch, MemoryTable, Table

_LZ4_IN_BASE64 = "BCJNG"
_CERTAIN = {"action_prob": 1, "action_logp": 0}


def is_batch(record: Any) -> bool:
    """Whether a JSON value is a sample batch."""
    keys = record if isinstance(record, dict) else {}
    return "policy_batches" in keys or ("new_obs" in keys and isinstance(keys.get("rewards"), list))


def from_batches(records: Mapping[str, Any], name: str) -> Table:
    """A table of the JSON batches in ``records``, by their places."""
    if not records:
        raise InputError(f"{name} holds no batches. Check that it was saved in full.")
    return from_episodes([_arrays(one, f"{name}, {place}") for place, one in records.items()], name, list(records))


def _arrays(record: Any, where: str) -> dict[str, Any]:
    batches = record.get("policy_batches", {"": record}) if isinstance(record, dict) else None
    batch = next(iter(batches.values())) if isinstance(batches, dict) and len(batches) == 1 else None
    if not isinstance(batch, dict):
        raise InputError(f"{where}: this batch is not that of one policy. Write each policy's steps to its own file.")
    kept = {key: values for key, values in batch.items() if key not in ("type", "infos")}
    packed = [key for key, values in kept.items() if isinstance(values, str) and values.startswith(_LZ4_IN_BASE64)]
    return kept | {key: _unpacked(kept[key], f"{where}: {key}") for key in packed}


def as_meant(table: Table, options: LogOptions) -> Table:
    """Undo or refuse RLlib's defaults, if the table has its columns."""
    has_marks = "eps_id" in table.columns and any(name.partition("_")[0] == "obs" for name in table.columns)
    if not has_marks or not (first := next(table.batches(table.columns), None)):
        return table
    if packed := [name for name, cells in first.cells.items() if str(cells[0]).startswith(_LZ4_IN_BASE64)]:
        cells = Batch.join(list(table.batches(table.columns))).cells
        arrays = {name: one.to_numpy(zero_copy_only=False) for name, one in cells.items()}
        for name in packed:
            arrays[name] = np.stack([_unpacked(cell, f"{table.name}: {name}") for cell in arrays[name]])
        table = from_arrays(arrays, table.name)
    refuse_scaled_actions(table, options, "RLlib's normalize_actions", surely="action_dist_inputs_0" in table.columns)
    certain = [
        name for name, value in _CERTAIN.items() if name in table.columns and (_numbers(table, name) == value).all()
    ]
    if certain and not (options.behavior_prob or options.behavior_logprob):
        table.columns = [name for name in table.columns if name not in _CERTAIN]
        table.noting(f"{certain[0]} is left out: RLlib calls every action certain, also under epsilon-greedy.")
    if isinstance(table, MemoryTable):
        _mark_edges(table, options)
    return table


def _numbers(table: Table, column: str) -> np.ndarray:
    return np.concatenate([parse_numbers(part[column])[0] for part in table.parts([column])])


def _mark_edges(table: MemoryTable, options: LogOptions) -> None:
    """Add the columns ``episode_offset`` and ``time_limit``, as batches cut episodes and ``dones`` hides limits."""
    episode = table.cells["eps_id"].dictionary_encode().indices.fill_null(0).to_numpy()
    first = np.zeros(episode.max() + 1)
    if "t" in table.columns and "episode_offset" not in table.columns:
        step = _numbers(table, "t")
        first[:] = np.inf
        np.fmin.at(first, episode, step - np.nanmin(step))
    if first.any():
        table.add("episode_offset", pa.array(first[episode]))
    if "dones" in table.columns and not {"terminateds", "truncateds"} & set(table.columns):
        length = (first + np.bincount(episode))[episode]
        at_limit = (_numbers(table, "dones") == 1) & (length == length.max())
        # Where episodes end by themselves, few reach the greatest length.
        if at_limit.sum() >= max(3, 0.05 * len(first)):
            table.add("time_limit", pa.array(at_limit))
            if not (options.terminal or options.timeout):
                raise InputError(
                    f"{table.name}: {at_limit.sum():,} episodes end after just {length.max():.0f} steps, and dones is "
                    "also on at a time limit. If that is one, set --timeout time_limit. If not, set --terminal dones."
                )


class _Inert:
    """Stands in for whatever a pickle names, and only keeps the arguments."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return type("_Inert", (_Inert,), {})


def _unpacked(packed: str, subject: str) -> np.ndarray:
    """An array of numbers that RLlib pickled and compressed. Nothing that the pickle names is imported or run."""
    try:
        stream = pa.CompressedInputStream(pa.BufferReader(base64.b64decode(packed)), "lz4")
        found = _InertUnpickler(io.BytesIO(stream.read(PACKING_SPARED_BYTES))).load()
        if hasattr(found, "state"):
            _, shape, kind, is_fortran, data = found.state
        else:
            data, kind, shape, order = found.arguments[:4]
            is_fortran = order == "F"
        dtype = np.dtype(kind.state[1] + re.fullmatch(r"[biuf]\d", kind.arguments[0])[0])  # type: ignore[index]
        return np.frombuffer(data, dtype).reshape(shape, order="F" if is_fortran else "C")
    except Exception as error:
        raise InputError(
            f"{subject} is packed, and is no plain array of numbers. Write it with output_compress_columns=[]."
        ) from error
