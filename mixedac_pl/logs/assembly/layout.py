"""How an unbroken piece of an episode is found among the sorted records, and how long ones are cut into blocks."""

from enum import IntEnum

import numpy as np

_FEWEST, _MOST = 10, 50
_SHORT, _LONG = 100, 10_000


class Ending(IntEnum):
    """Where the state after a piece's last step is found."""

    NOWHERE = 0
    NEXT_ROW = 1
    NEXT_STATE = 2
    CENSORED = 3  # The step went on, and the log does not say where to.


PIECE = np.dtype(
    [
        *((name, "i8") for name in ("begin", "length", "first_step", "unit", "episode", "first_row")),
        ("hash", "u8"),
        ("reward", "f8"),
        ("ending", "i1"),
    ]
)
"""``begin`` is a place in the store, and ``first_row`` the row at which the piece's episode first appears."""


def split_into_blocks(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut pieces, which are sorted by unit, into blocks of about equal size. Return them with the block of each.

    Blocks stand in for episodes, where a log has too few to hold some out. Every step is kept: the first row of a block
    is also the last state of the one before it.
    """
    total = int(pieces["length"].sum())
    # Long blocks depend less on each other, while many blocks give a steadier interval.
    size = min(total / np.clip(total // _SHORT, _FEWEST, _MOST), _LONG)
    cut, blocks, taken = [], [], 0
    for own in np.split(pieces, np.flatnonzero(np.diff(pieces["unit"])) + 1):
        ends = own["length"].cumsum()
        starts, steps = ends - own["length"], int(ends[-1])
        count = max(1, round(steps / size))
        edges = np.arange(1, count) * steps // count
        inner = np.setdiff1d(edges, starts)
        parent = np.r_[np.arange(len(own)), np.searchsorted(ends, inner, side="right")]
        start = np.r_[starts, inner]
        order = np.lexsort((start, parent))
        parent, start = parent[order], start[order]
        parts = own[parent]
        parts["begin"] += start - starts[parent]
        parts["first_step"] += start - starts[parent]
        parts["length"] = np.diff(start, append=steps)
        parts["ending"][:-1][np.diff(parent) == 0] = Ending.NEXT_ROW
        cut.append(parts)
        blocks.append(taken + np.searchsorted(edges, start, side="right"))
        taken += count
    return np.concatenate(cut), np.concatenate(blocks)
