"""Hot-deck imputation: what followed a step where the log stops is borrowed from a like step that went on."""

import numpy as np

from mixedac_pl.logs.assembly.fingerprint import hash_rows

_MOST_DONORS, _MOST_CELLS = 100_000, 2**23
# Past this width a tree is slower than comparing every pair, of which only so many are afforded.
_TREE_WIDTH, _MOST_PAIRS, _LEAST_CANDIDATES = 8, 2**29, 1024


def pool_size(width: int) -> int:
    """How many steps of ``width`` numbers to keep as donors."""
    return min(_MOST_DONORS, _MOST_CELLS // width + 1)


class Neighbors:
    """Finds the nearest of some ``[n, d]`` points in standard units. Equal points of one kind form a cell.

    Args:
        kind: ``[n]`` labels to match exactly, wherever some point has the label.
        time: ``[n]``. Of cells that are equally near, the one with the latest point wins.
        queries: How many points will be looked up in all.

    Attributes:
        cell: ``[n]``, the cell of each point.
    """

    def __init__(self, points: np.ndarray, kind: np.ndarray, time: np.ndarray, queries: int) -> None:
        self._center, spread = points.mean(0), (points - points[0]).std(0)
        # An indicator counts like a fair coin, so that no category is nearer than another for being common.
        spread[((points == 0) | (points == 1)).all(0) & (spread > 0)] = 0.5
        self._varies = spread > 0
        self._spread = spread[self._varies]
        latest = np.argsort(-time, kind="stable")
        scaled, keys = self._scaled(points, kind)
        self._keys, first, cell = np.unique(keys[latest], return_index=True, return_inverse=True)
        self.cell = cell[latest.argsort()]
        # One more coordinate, too small to matter but for ties.
        self._points = np.c_[scaled[latest[first]], 1e-3 * np.sqrt(first / len(points))]
        self._kind = kind[latest[first]]
        self._most = max(_MOST_PAIRS // max(queries, 1), _LEAST_CANDIDATES)

    def nearest(self, points: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """The nearest cell to each point."""
        scaled, keys = self._scaled(points, kind)
        keys, first, copies = np.unique(keys, return_index=True, return_inverse=True)
        scaled, kind = np.c_[scaled[first], np.zeros(len(first))], kind[first]
        cell = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        inexact = self._keys[cell] != keys
        for label in np.unique(kind[inexact]):
            rows, same = inexact & (kind == label), self._kind == label
            among = np.flatnonzero(same | ~same.any())
            cell[rows] = among[self._search(among, scaled[rows])]
        return cell[copies]

    def _scaled(self, points: np.ndarray, kind: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Rounded, as formats agree on no more digits.
        scaled = ((points - self._center)[:, self._varies] / self._spread).clip(-1e9, 1e9).astype(np.float32)
        return scaled.astype(np.float64), hash_rows(np.c_[scaled, kind])

    def _search(self, among: np.ndarray, asked: np.ndarray) -> np.ndarray:
        if asked.shape[1] <= _TREE_WIDTH:
            from scipy.spatial import KDTree

            return KDTree(self._points[among], balanced_tree=False).query(asked)[1]
        known = self._points[among[: self._most]]  # They are in the order of their hashes, so these are a fair sample.
        known = np.c_[known, -np.einsum("ij,ij->i", known, known) / 2]
        parts = np.array_split(np.c_[asked, np.ones(len(asked))], len(asked) * len(known) // 2**20 + 1)
        return np.concatenate([(part @ known.T).argmax(1) for part in parts])


def deal(wanted: np.ndarray, cell: np.ndarray, time: np.ndarray) -> np.ndarray:
    """A donor in each ``wanted`` cell. A cell's latest donors go first, and none twice before all have gone once."""
    donors = np.lexsort((-time, cell))
    sizes, order = np.bincount(cell), np.argsort(wanted, kind="stable")
    turn = np.empty_like(wanted)
    turn[order] = np.arange(len(order)) - np.searchsorted(wanted[order], wanted[order])
    return donors[(sizes.cumsum() - sizes)[wanted] + turn % sizes[wanted]]


class Donors:
    """Carries the move of a step that went on over to a like state.

    States are codes, with NaN for a missing value. ``labelled`` marks the columns of categories.
    """

    def __init__(self, state: np.ndarray, following: np.ndarray, labelled: np.ndarray) -> None:
        self._state, self._following, self._labelled = state, following, labelled
        self._slope, self._levels = np.zeros(len(labelled)), {}
        for column in np.flatnonzero(~labelled):
            pairs = np.c_[state[:, column], following[:, column]]
            before, after = pairs[~np.isnan(pairs).any(1)].T
            if not len(before):
                continue
            if np.ptp(after - before) <= 1e-6 * np.abs(after - before).max():  # A lasting trait, or a clock.
                self._slope[column] = 1
                continue
            if np.ptp(before) > 0:
                before = before - before.mean()
                self._slope[column] = np.clip(before @ after / (before @ before), -1, 1)
            levels = np.unique(pairs[~np.isnan(pairs)])
            self._levels[column] = levels, (levels[1:] + levels[:-1]) / 2

    def following(self, state: np.ndarray, donor: np.ndarray) -> np.ndarray:
        """What follows each state: its donor's next state, moved by as much of their distance as persists."""
        before, after = self._state[donor], self._following[donor]
        moved = after + np.nan_to_num(state - before) * self._slope
        for column, (levels, between) in self._levels.items():
            # To the nearest logged value, so that counts stay whole and amounts within their range.
            nearest = levels[np.searchsorted(between, moved[:, column])]
            moved[:, column] = np.where(np.isnan(moved[:, column]), np.nan, nearest)
        # A donor that kept its value lends that, where there is no distance to go by or all of it persists.
        kept = (before == after) | (np.isnan(before) & np.isnan(after))
        return np.where(kept & (self._labelled | (self._slope == 1) | np.isnan(state + before)), state, moved)
