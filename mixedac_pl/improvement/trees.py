"""Single trees over the user's own columns: where the logger takes an action, and a rule that a person can read."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, xlogy

from mixedac_pl.improvement.policy import AllowedActions, ColumnBins, GreedyChoice, Region, TreeChoice
from mixedac_pl.logs import StateEncoder

_FEWEST_ROWS = 10
# An action is proposed where the logger took it this often, or in this share of an even chance if that is more.
_FEWEST_TAKES, _LEAST_SHARE = 5, 0.02
# A tree of the logger's choices splits for this much log-likelihood, which chance gives about once in 10,000 tries.
_EVIDENCE = 8.0
# A rule splits for this share of all that there is to gain.
_WORTH_A_LINE = 0.01
# A barred action costs this many times the mean gain of a decision.
_BARRED = 100

_Leaf = tuple[Region, np.ndarray]  # With the sums of its scores.


class _Aim(NamedTuple):
    """The ``worth`` of leaves from their ``[..., K]`` sums and ``[...]`` counts, and the ``price`` of a split.

    Among many labels, some subset fits any noise. So it costs a price more for each ``_EVIDENCE`` nats of its length.
    """

    worth: Callable[[np.ndarray, np.ndarray], np.ndarray]
    price: float


class _Split(NamedTuple):
    column: int
    passes: np.ndarray
    prices: float


def support_of(
    encoder: StateEncoder, codes: np.ndarray, action: np.ndarray, share: float = _LEAST_SHARE
) -> AllowedActions:
    """For each action, part the states by how often the logger takes it, and bar the parts where that is too seldom."""
    bins, count = _bins(encoder, codes, 256), len(encoder.action_labels or ())
    search = _Search(encoder, bins, codes)
    # All actions together can show a small part in which the logger keeps to a few of many.
    joint = search.leaves(action[:, None] == np.arange(count), [_Aim(_likelihood, _EVIDENCE + count)], 5)

    def barred(place: int) -> list[Region]:
        own = search.leaves(np.column_stack([action == place, action != place]), [_Aim(_likelihood, _EVIDENCE)], 5)
        seldom = [region for region, sums in own if sums[0] < max(_FEWEST_TAKES, share * sums.sum() / count)]
        return seldom + [region for region, sums in joint if not sums[place]]

    return AllowedActions(bins, [barred(place) for place in range(count)])


def _likelihood(takes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return xlogy(takes, takes).sum(-1) - xlogy(rows, rows)


def rule_like(
    policy: GreedyChoice, encoder: StateEncoder, codes: np.ndarray, weight: np.ndarray, depth: int
) -> TreeChoice:
    """The tree that loses least against a policy at these states, by the policy's own values."""
    values, allowed = policy.values(encoder.expand(codes).numpy()), policy.support(codes)
    values = values - (values * allowed).sum(1, keepdims=True) / allowed.sum(1, keepdims=True)
    gain = np.average(np.where(allowed, values, 0).max(1), weights=weight) or 1.0
    scores = np.where(allowed, values / gain, -_BARRED) * weight[:, None]
    best = _Aim(lambda sums, rows: sums.max(-1), _WORTH_A_LINE * weight.sum())
    # A split that changes no action may prepare one that does, so the one that parts the values best is tried too.
    spread = _Aim(lambda sums, rows: (sums**2).sum(-1) / np.maximum(rows, 1), 0.0)
    bins = _bins(encoder, codes, 64)
    leaves = _Search(encoder, bins, codes).leaves(scores, [best, spread], depth)
    return TreeChoice(bins, [region for region, _ in leaves], [int(sums.argmax()) for _, sums in leaves])


def _bins(encoder: StateEncoder, codes: np.ndarray, most: int) -> ColumnBins:
    edges = []
    for column, cells in zip(encoder.columns, codes.T, strict=True):
        known = cells[~np.isnan(cells)]
        cuts = np.unique(known) if column.categories is None else np.arange(len(column.categories))
        if column.categories is None and len(cuts) > most:
            cuts = np.unique(np.quantile(known, np.linspace(0, 1, most + 1), method="lower"))
            # Each threshold gets no more digits than keep it apart from its neighbors.
            gaps = np.minimum(np.diff(cuts, prepend=-np.inf), np.diff(cuts, append=np.inf))
            digits = -np.floor(np.log10(gaps)).astype(int)
            cuts = np.unique([round(cut, digit) for cut, digit in zip(cuts.tolist(), digits.tolist(), strict=True)])
        edges.append(cuts[:-1].astype(float))
    return ColumnBins(edges)


class _Search:
    """Grows trees on the same states. Each aim proposes its best split, and the first aim judges whole subtrees."""

    def __init__(self, encoder: StateEncoder, bins: ColumnBins, codes: np.ndarray) -> None:
        self.columns, self.bins = encoder.columns, bins(codes)
        self.starts = np.cumsum([0, *(len(edges) + 2 for edges in bins.edges)])
        cells, width = (self.bins + self.starts[:-1]).ravel(), len(self.columns)
        self.table = csr_array(
            (np.ones(len(cells)), cells, np.arange(0, len(cells) + 1, width)), (len(codes), self.starts[-1])
        )

    def leaves(self, scores: np.ndarray, aims: Sequence[_Aim], depth: int) -> list[_Leaf]:
        """The best tree that is found for ``[n, K]`` scores."""
        counted = np.column_stack([scores, np.ones(len(scores))])

        def grow(rows: np.ndarray, tests: dict[int, np.ndarray], depth: int) -> tuple[float, list[_Leaf]]:
            total = counted[rows].sum(0)
            unsplit: list[_Leaf] = [(list(tests.items()), total[:-1])]
            trees = [(float(aims[0].worth(total[:-1], total[-1])), unsplit)]
            for split in self._splits(self.table[rows].T @ counted[rows], total, aims) if depth else ():
                at, cells = split.column, self.bins[rows, split.column]
                left, right = (
                    grow(rows[side[cells]], tests | {at: side & tests.get(at, True)}, depth - 1)
                    for side in (split.passes, ~split.passes)
                )
                trees.append((left[0] + right[0] - split.prices * aims[0].price, left[1] + right[1]))
            return max(trees, key=lambda tree: tree[0])

        return grow(np.arange(len(scores)), {}, depth)[1]

    def _splits(self, sums: np.ndarray, total: np.ndarray, aims: Sequence[_Aim]) -> list[_Split]:
        best, splits = [aim.worth(total[:-1], total[-1]) for aim in aims], {}
        for at, own in enumerate(np.split(sums, self.starts[1:-1])):
            for order in self._orders(at, own):
                left, prices = own[order].cumsum(0), np.ones(len(own))
                right = left[-1] - left
                if self.columns[at].categories is not None:
                    named = (own[order, -1] > 0).cumsum()
                    prices += (gammaln(named[-1] + 1) - gammaln(named + 1) - gammaln(named[-1] - named + 1)) / _EVIDENCE
                is_fit = np.minimum(left[:, -1], right[:, -1]) >= _FEWEST_ROWS
                for number, aim in enumerate(aims):
                    worth = aim.worth(left[:, :-1], left[:, -1]) + aim.worth(right[:, :-1], right[:, -1])
                    worth = np.where(is_fit, worth - prices * aim.price, -np.inf)
                    if worth[end := worth.argmax()] > best[number]:
                        best[number], splits[number] = worth[end], _Split(at, order.argsort() <= end, prices[end])
        return list({(one.column, one.passes.tobytes()): one for one in splits.values()}.values())

    def _orders(self, at: int, sums: np.ndarray) -> Iterator[np.ndarray]:
        """Numbers keep their order, with the missing at either end. Labels go by each score's lead over the best."""
        if self.columns[at].categories is None:
            yield from (np.roll(np.arange(len(sums)), turn) for turn in range(1 + bool(sums[-1, -1])))
        else:
            means = sums[:, :-1] / np.maximum(sums[:, -1:], 1)
            yield from (means - means[:, [sums[:, :-1].sum(0).argmax()]]).argsort(0, kind="stable").T
