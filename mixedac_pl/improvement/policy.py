"""A learned policy and its parts. All are plain data, so that storing one needs no pickle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import expit
from torch import Tensor

from mixedac_pl.evaluation.origin import Origin
from mixedac_pl.improvement.leaves import Leaves
from mixedac_pl.logs import StateEncoder, read_query
from mixedac_pl.modules.features.sharp import booster_of
from mixedac_pl.modules.portable import Portable
from mixedac_pl.policies.adapters import FunctionPolicy
from mixedac_pl.policies.calling.functions import CallError

Scores = Callable[[np.ndarray], np.ndarray]
"""From ``[n, d]`` encoded states to ``[n, A]`` values in the reward's units, right up to a constant in each row."""

Region = Sequence[tuple[int, Any]]
"""The states that pass every test, each a column and which of its bins pass."""

FARTHEST = 5  # In standard deviations: a network does not extrapolate past this.
_CELLS_AT_ONCE = 2**20


@dataclass(eq=False)
class ColumnBins(Portable):
    """Cuts each column after each of its ``edges``. A column's last bin is for missing values."""

    edges: list[Any]

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        columns = zip(self.edges, codes.T, strict=True)
        return np.stack([np.where(np.isnan(x), len(at) + 1, np.searchsorted(at, x)) for at, x in columns], 1)


def inside(region: Region, bins: np.ndarray) -> np.ndarray:
    """Which of the binned states lie in a region."""
    return np.all([np.ones(len(bins), bool), *(np.asarray(passes)[bins[:, at]] for at, passes in region)], 0)


@dataclass(eq=False)
class AllowedActions(Portable):
    """Gives the ``[n, A]`` actions that may be proposed. ``barred`` lists, for each, the regions where it may not."""

    bins: ColumnBins
    barred: list[list[Region]]

    def __call__(self, codes: np.ndarray) -> np.ndarray:
        bins, allowed = self.bins(codes), np.ones((len(codes), len(self.barred)), bool)
        for action, regions in enumerate(self.barred):
            for region in regions:
                allowed[:, action] &= ~inside(region, bins)
        return allowed | ~allowed.any(1, keepdims=True)


@dataclass(eq=False)
class NetworkScores(Portable):
    """``Scores`` that add up several networks. A layer is ``[members, 1 + inputs, outputs]``, its bias first."""

    center: Any
    scale: Any
    layers: list[Any]

    def __post_init__(self) -> None:
        self.layers = [np.asarray(layer, np.float32) for layer in self.layers]

    def __call__(self, state: np.ndarray) -> np.ndarray:
        units = ((state - self.center) * self.scale).clip(-FARTHEST, FARTHEST).astype(np.float32)
        for depth, layer in enumerate(self.layers):
            units = (units * expit(units) if depth else units) @ layer[:, 1:] + layer[:, :1]
        return units.sum(0)


@dataclass(eq=False)
class ForestScores(Portable):
    """``Scores`` in ``unit``s from a LightGBM model, kept as text, of the state and one of the actions' ``levels``."""

    model: str
    levels: Any
    unit: float

    def __post_init__(self) -> None:
        self._leaves = Leaves(self.model, np.asarray(self.levels))

    def __call__(self, state: np.ndarray) -> np.ndarray:
        return self.unit * self._leaves(state)


@dataclass(eq=False)
class ContrastScores(Portable):
    """``Scores`` in ``unit``s from LightGBM models, kept as text, of what each action gains over the first."""

    models: list[str]
    unit: float

    def __post_init__(self) -> None:
        self._boosters = [booster_of(model) for model in self.models]

    def __call__(self, state: np.ndarray) -> np.ndarray:
        gains = [booster.predict(state, num_threads=1) for booster in self._boosters]
        return self.unit * np.column_stack([np.zeros(len(state)), *gains])


@dataclass(eq=False)
class GreedyChoice(Portable):
    """Chooses the allowed action with the highest sum of scores."""

    scores: list[Scores]
    support: AllowedActions

    def values(self, state: np.ndarray) -> np.ndarray:
        """The mean of the scores."""
        return np.mean([scores(state) for scores in self.scores], 0)

    def __call__(self, codes: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.where(self.support(codes), self.values(state), -np.inf).argmax(1)


@dataclass(eq=False)
class TreeChoice(Portable):
    """Chooses the action of the one leaf that a state lies in."""

    bins: ColumnBins
    leaves: list[Region]
    actions: list[int]

    def leaf(self, codes: np.ndarray) -> np.ndarray:
        """The place of each state's leaf."""
        bins = self.bins(codes)
        return np.argmax([inside(leaf, bins) for leaf in self.leaves], 0)

    def __call__(self, codes: np.ndarray, state: np.ndarray) -> np.ndarray:
        return np.asarray(self.actions)[self.leaf(codes)]

    def pruned(self, encoder: StateEncoder) -> tuple["TreeChoice", StateEncoder]:
        """The same tree with only the thresholds that it tests, and its encoder less the labels that it does not."""
        used = [np.zeros(len(edges), bool) for edges in self.bins.edges]
        for at, passes in (test for leaf in self.leaves for test in leaf):
            used[at] |= np.diff(np.asarray(passes, bool)[:-1])
        tested = {at for leaf in self.leaves for at, _ in leaf}
        sizes = [len(column.categories or ()) for column in encoder.columns]
        kept = [at for at, size in enumerate(sizes) if at in tested or not size] or [int(np.argmin(sizes))]
        bins = ColumnBins([np.asarray(self.bins.edges[at])[used[at]] for at in kept])
        leaves: list[Region] = [
            [(kept.index(at), np.asarray(passes)[np.r_[used[at], True, True]]) for at, passes in leaf]
            for leaf in self.leaves
        ]
        return TreeChoice(bins, leaves, self.actions), replace(
            encoder, columns=tuple(encoder.columns[at] for at in kept)
        )


class LearnedPolicy(FunctionPolicy, Portable):
    """A target that finds its columns and labels by name, and so serves on any log that has them.

    Args:
        name: What reports call it.
        encoding: That of the log that it was learned on, as JSON.
        choose: Gives the place of each state's action.
        origin: Knows that log again.
    """

    def __init__(
        self, name: str, encoding: str, choose: GreedyChoice | TreeChoice, origin: Origin | None = None
    ) -> None:
        self.encoding, self.choose, self._encoder = encoding, choose, StateEncoder.from_json(encoding).narrowed()
        super().__init__(choose, columns=self._encoder.given)
        self.name, self.origin = name, origin

    def pruned(self) -> "LearnedPolicy":
        """The same policy. A rule keeps nothing of the log but what it tests."""
        if not isinstance(self.choose, TreeChoice):
            return self
        tree, encoder = self.choose.pruned(self._encoder)
        return LearnedPolicy(self.name, encoder.to_json(), tree, self.origin)

    def __call__(self, state: Any, /) -> np.ndarray:
        encoder = self._encoder
        if not isinstance(state, Tensor):
            codes: Any = read_query(state, encoder).codes
        elif state.shape[1] == encoder.width == len(encoder.given) and not any(
            one.categories for one in encoder.columns
        ):
            codes = state.double().numpy(force=True)[:, [encoder.given.index(one.name) for one in encoder.columns]]
        else:
            # Another log may have other labels, so only plain numbers can be taken by their place.
            raise CallError(f"{self.name} takes a table with the columns {', '.join(encoder.given)}.")
        parts = np.array_split(codes, len(codes) * (encoder.width + 256) // _CELLS_AT_ONCE + 1)
        chosen = np.concatenate([self.choose(part, encoder.expand(part).numpy()) for part in parts])
        return np.array(encoder.action_labels)[chosen]
