"""Blocks of time that stand in for episodes, where a log has too few to hold some out."""

import numpy as np

from mixedac_pl.logs.assembly.layout import Ending

__all__: list[str] = []

MIN_GROUPS = 5
_FEWEST, _MOST = 10, 50
_SHORT, _LONG = 100, 10_000


def split_into_blocks(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut pieces, which are sorted by unit, into blocks of about equal size. Return them with the block of each.

    Every step is kept: the first row of a block is also the last state of the one before it.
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
