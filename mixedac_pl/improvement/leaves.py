"""Boosted trees of the state and the action, evaluated for all actions at once.

LightGBM would walk every tree once for each action, and rollouts of a policy with many would take minutes.
"""

from typing import Any

import numpy as np

from mixedac_pl.modules.features.sharp import booster_of

MOST_LEAVES = 16
_ROWS = 256
# The powers of 2 leave different remainders by this prime, so one leaf's bit gives it a place in a small table.
_PRIME = np.uint16(19)


class Leaves:
    """Gives the ``[n, A]`` predictions of a LightGBM model whose last input is one of the actions' ``levels``.

    A set of a tree's leaves is a number with a bit for each. Every split rules out those on the side that is not taken,
    and one leaf is left. The state's splits do so once for all actions.
    """

    def __init__(self, model: str, levels: np.ndarray) -> None:
        dump = booster_of(model).dump_model()
        shape = len(dump["tree_info"]), MOST_LEAVES - 1
        self.column, self.threshold = np.zeros(shape, int), np.zeros((*shape, 1))
        self.left, self.below = np.zeros((2, *shape, 1), np.uint16)
        self.barred, self.values = np.zeros((len(levels), shape[0], 1), np.uint16), np.zeros((shape[0], _PRIME))

        def leaves(tree: int, node: dict[str, Any]) -> int:
            if "leaf_value" in node:
                bit = 1 << node.get("leaf_index", 0)
                self.values[tree, bit % int(_PRIME)] = node["leaf_value"]
                return bit
            left, right = leaves(tree, node["left_child"]), leaves(tree, node["right_child"])
            if node["split_feature"] == dump["max_feature_idx"]:
                self.barred[:, tree, 0] |= np.where(levels <= node["threshold"], right, left).astype(np.uint16)
            else:
                at = tree, node["split_index"]
                self.column[at], self.threshold[at] = node["split_feature"], node["threshold"]
                self.left[at], self.below[at] = left, left | right
            return left | right

        for tree, one in enumerate(dump["tree_info"]):
            self.barred[:, tree] |= ~np.uint16(leaves(tree, one["tree_structure"]))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        parts, first = [], (_PRIME * np.arange(len(self.values), dtype=np.uint16))[:, None]
        for rows in np.array_split(state, len(state) // _ROWS + 1):
            goes_left = np.ascontiguousarray(rows.T)[self.column] <= self.threshold
            ruled_out = np.bitwise_or.reduce(self.left ^ goes_left * self.below, 1)
            each = (~(ruled_out | barred) for barred in self.barred)
            parts.append(np.stack([self.values.take(first + bit - bit // _PRIME * _PRIME).sum(0) for bit in each], 1))
        return np.concatenate(parts)
