"""The buffers and files of RL libraries, as plain arrays. None of the libraries is imported."""

import base64
import io
import pickle
import re
from typing import Any

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.limits import PACKING_SPARED_BYTES

Arrays = dict[str, np.ndarray]
_LZ4_IN_BASE64 = "BCJNG"
_SB3_FIELDS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def from_sb3_buffer(buffer: Any) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The ``[steps, envs, ...]`` arrays of a ``ReplayBuffer``, for ``in_time_order``, and what was assumed."""
    arrays = {key: getattr(buffer, key, None) for key in (*_SB3_FIELDS, "pos", "full")}
    notes = ("It does not tell time limits from terminal steps.",) * (not buffer.handle_timeout_termination)
    actions, space = buffer.actions[: None if buffer.full else buffer.pos], buffer.action_space
    if hasattr(space, "low") and (np.abs(actions) <= 1).all():
        low, high = space.low.ravel(), space.high.ravel()
        # The algorithms store actions scaled to [-1, 1]. Those of a buffer that was filled by hand may be as taken.
        if max(-low.min(), high.max()) > 1 or ((actions < low) | (actions > high)).any():
            arrays["actions"] = low + 0.5 * (buffer.actions + 1.0) * (high - low)
            notes += ("Actions are scaled back from [-1, 1] to the action space.",)
    return arrays, notes


def in_time_order(arrays: Arrays) -> Arrays:
    """The filled rows of a ring buffer's ``[steps, envs, ...]`` arrays, from the oldest to the newest."""
    done = arrays["dones"].reshape(arrays["rewards"].shape[:2]) != 0
    steps = {key: array for key, array in arrays.items() if array.shape[:2] == done.shape}
    states = [key for key in steps if f"next_{key}" in steps]

    def anywhere(marks: list[np.ndarray]) -> np.ndarray:
        return np.any([one.reshape(*done.shape, -1).any(2) for one in marks] or [done & False], 0)

    if "pos" in arrays and "full" in arrays:
        oldest, wrapped = int(arrays["pos"]), bool(arrays["full"])
        # Without next observations, the oldest one has made way for the newest step's.
        rows = np.roll(np.arange(len(done)), -oldest)[not states :] if wrapped else np.arange(oldest)
    else:
        filled: Any = anywhere([one != 0 for one in steps.values() if one.dtype.kind in "fiub"]).any(1)
        rows = np.arange(len(np.trim_zeros(filled, "b")))
        broken = anywhere([steps[f"next_{key}"] != np.roll(steps[key], -1, 0) for key in states]) & ~done
        seams = np.flatnonzero(broken.any(1))
        wrapped = bool(states) and filled[-1] and len(seams) <= 1 and not (broken[-1].any() or done[-1].all())
        rows = np.roll(rows, -1 - seams.sum()) if wrapped and len(seams) else rows
    ordered = {key: array[rows] for key, array in steps.items()}
    if wrapped and done[rows[:-1]].any():  # Each environment's first episode has lost its start.
        ordered["episode_offset"] = (done[rows].cumsum(0) == done[rows]) * 1
    return ordered


def from_torchrl(arrays: Arrays) -> Arrays:
    """The same ``[steps, ...]`` arrays, with the numbers of TorchRL's one-hot actions."""
    action = arrays.get("action", np.zeros(0))
    is_table = "next_reward" in arrays and action.dtype.kind in "iub" and action.ndim == 2 and action.shape[1] > 1
    is_one_hot = is_table and (action >= 0).all() and (action.sum(1) == 1).all()
    return arrays | {"action": action.argmax(-1)} if is_one_hot else arrays


def d3rlpy_episodes(arrays: Arrays) -> list[Arrays]:
    """The episodes in d3rlpy's second format, whose keys are such as ``observations_7``."""
    episodes: dict[int, Arrays] = {}
    for key, array in arrays.items():
        if found := re.fullmatch(r"(\D+)_(\d+)(_\d+)?", key):
            episodes.setdefault(int(found[2]), {})[found[1] + (found[3] or "")] = array
    return [episodes[number] for number in sorted(episodes)]


def is_rllib_batch(record: Any) -> bool:
    keys = record if isinstance(record, dict) else {}
    return "policy_batches" in keys or ("new_obs" in keys and isinstance(keys.get("rewards"), list))


def rllib_batch(record: Any, where: str) -> dict[str, Any]:
    """The arrays in one line of RLlib's JSON."""
    batches = record.get("policy_batches", {"": record}) if isinstance(record, dict) else None
    batch = next(iter(batches.values())) if isinstance(batches, dict) and len(batches) == 1 else None
    if not isinstance(batch, dict):
        raise InputError(f"{where}: this batch is not that of one policy. Write each policy's steps to its own file.")
    kept = {key: values for key, values in batch.items() if key not in ("type", "infos")}
    packed = [key for key, values in kept.items() if isinstance(values, str) and values.startswith(_LZ4_IN_BASE64)]
    return kept | {key: _unpacked(kept[key], f"{where}: {key}") for key in packed}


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
