"""The buffers and files of RL libraries, as plain arrays. None of the libraries is imported."""

import re
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]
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
    """TorchRL's arrays with numbers for one-hot actions. Where there are ids, the real steps form one axis."""
    if "next_reward" not in arrays:
        return arrays
    if (ids := arrays.get("collector_traj_ids")) is not None:
        real = arrays.get("collector_mask", np.ones(ids.shape, bool))
        arrays = {key: array[real] for key, array in arrays.items() if array.shape[: real.ndim] == real.shape}
    action = arrays.get("action", np.zeros(0))
    is_table = action.dtype.kind in "iub" and action.ndim == 2 and action.shape[1] > 1
    is_one_hot = is_table and (action >= 0).all() and (action.sum(1) == 1).all()
    return arrays | {"action": action.argmax(-1)} if is_one_hot else arrays


def d3rlpy_episodes(arrays: Arrays) -> list[Arrays]:
    """The episodes in d3rlpy's second format, whose keys are such as ``observations_7``."""
    episodes: dict[int, Arrays] = {}
    for key, array in arrays.items():
        if found := re.fullmatch(r"(\D+)_(\d+)(_\d+)?", key):
            episodes.setdefault(int(found[2]), {})[found[1] + (found[3] or "")] = array
    return [episodes[number] for number in sorted(episodes)]
