"""An order for episodes that depends on what they hold, and not on their names or their place in a file.

Folds are drawn by position, so this is what makes a result the same for every way of saving one log.
"""

import zlib

import numpy as np

from mixedac_pl.logs.assembly.layout import Ending
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.vocabulary import truth

FINGERPRINT = np.dtype(
    [("unit", "i8"), ("hash", "u8"), *((name, "f8") for name in ("reward", "behavior", "target", "other"))]
)
"""States and actions make the hash. The rest only breaks its ties, so other rewards or policies keep the order."""


def avalanche(bits: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64: every bit of the input moves about half of the output's."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def _mix(values: np.ndarray) -> np.ndarray:
    return avalanche(values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15))


def hash_rows(values: np.ndarray) -> np.ndarray:
    """One number for each row of ``[n, k]`` values."""
    # Formats agree on a float32's digits, where a spreadsheet drops some of a float64's.
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32) + np.float32(0)
    rounded[np.isnan(rounded)] = np.inf
    return _mix(np.einsum("ij,j->i", rounded.view(np.uint32), _mix(np.arange(values.shape[1])) | np.uint64(1)))


def fingerprint(
    records: np.ndarray, pieces: np.ndarray, is_step: np.ndarray, parser: Parser, **logprobs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sum up each unit of the sorted records. Also give each piece's own hash, and the reward that breaks its ties."""
    if parser.discrete:
        # By name, since a policy's columns may add actions and so move the places of the logged ones.
        names = np.array([zlib.crc32(truth(label).encode()) for label in parser.actions.labels] + [0])
        action = _mix(names[np.nan_to_num(parser.actions.places(records["action"][:, 0]), nan=-1).astype(np.int64)])
    else:
        action = hash_rows(records["action"])
    begin, length = pieces["begin"], pieces["length"]
    size = np.diff(begin, append=len(records))
    position = _mix(np.arange(len(records)) + np.repeat(pieces["first_step"] - begin, size))
    state = hash_rows(parser.states(records["state"]))
    steps = _mix(_mix(state + position) + action)

    # The last state counts alike whether a row or the next_state columns held it.
    last = np.minimum(begin + length, len(records) - 1)
    after = np.where(pieces["ending"] == Ending.NEXT_ROW, state[last], pieces["ending"].astype(np.uint64))
    if (in_field := pieces["ending"] == Ending.NEXT_STATE).any():
        after[in_field] = hash_rows(parser.states(records["next_state"][(begin + length - 1)[in_field]]))
    whole = _mix(np.add.reduceat(steps * is_step, begin) + after)
    whole[(length == 0) & (pieces["first_step"] > 0)] = 0

    opens = np.flatnonzero(np.diff(pieces["unit"], prepend=-1))
    units = np.zeros(len(opens), FINGERPRINT)
    units["unit"], units["hash"] = pieces["unit"][opens], np.add.reduceat(whole, opens)
    weight = 1 + (steps[is_step] >> np.uint64(11)) / 2.0**53
    owner = np.repeat(np.arange(len(opens)), np.add.reduceat(length, opens))
    reward = np.nan_to_num(records["reward"][:, 0])
    ties = {"reward": reward, **logprobs, "other": _other(records, parser)}
    for name, values in ties.items():
        if values is not None:
            kept = values[is_step] if name in ("reward", "other") else np.maximum(values[is_step], -1e3)
            units[name] = np.bincount(owner, weight * kept, len(opens))
    piece = np.repeat(np.arange(len(pieces)), length)
    return units, whole, np.bincount(piece, weight * reward[is_step], len(pieces))


def _other(records: np.ndarray, parser: Parser) -> np.ndarray | None:
    """One number for whatever else tells rows apart: further outcomes, missing rewards, groups, a target's action."""
    parts = [records["reward"]] if len(parser.roles.rewards) > 1 or parser.options.missing_reward else []
    parts += [parser.by.values(records["by"])] if parser.by else []
    parts += [records["weight"]] if "weight" in parser.roles.single else []
    parts += [records["target_draws"]] if parser.target.draws else []
    return hash_rows(np.column_stack(parts)) / 2.0**64 if parts else None


def sort_order(key: np.ndarray, ties: list[np.ndarray]) -> np.ndarray:
    """``np.lexsort((*ties, key))``, which is many times faster where few keys are equal."""
    order = np.argsort(key)
    equal = np.diff(key[order]) == 0
    tied = np.flatnonzero(np.r_[equal, False] | np.r_[False, equal])
    rows = np.sort(order[tied])
    order[tied] = rows[np.lexsort([values[rows] for values in (*ties, key)])]
    return order


def shuffle(units: np.ndarray) -> np.ndarray:
    """The place of each unit in the canonical order, by the unit's number."""
    reward = units["reward"]
    # Negating the rewards must not reverse the ties.
    reward = -reward if -reward.min() > reward.max() else reward
    ties = [key for key in (units["other"], units["target"], units["behavior"], reward) if key.min() < key.max()]
    order = sort_order(units["hash"], ties)
    unit, hashes = units["unit"][order], units["hash"][order]
    # Equal episodes are spread out, so that any run of the order is a fair sample.
    copy = np.arange(len(units)) - np.searchsorted(hashes, hashes)
    places = np.zeros(units["unit"].max() + 1, np.int64)
    places[unit[sort_order(_mix(hashes + _mix(copy)), [])]] = np.arange(len(units))
    return places
