"""A bounded sample of a log, dealt into folds for cross-fitting."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.logs.episodes import Episodes

# A sample has at least this many independent episodes, if the log does. Long ones are then cut short.
_LEAST_GROUPS = 20
_DRAWN, _DRAWN_STARTS = 4096, 128


class FoldBatch(NamedTuple):
    """Some episodes of one fold.

    Attributes:
        fold: Which fold.
        tuples: The steps.
        interest: ``[n]``, how much each step's state resembles the queries.
        occupancy: ``[n]``, the discounted interest of the steps so far, averaging about 1.
    """

    fold: int
    tuples: Tuples
    interest: Tensor
    occupancy: Tensor

    def weight(self, focus: float) -> Tensor:
        """The ``[n]`` weights of the steps, from even at ``focus`` 0 to the occupancy at 1."""
        return self.tuples.episodes.weighted((self.occupancy + 0.02) ** focus * self.tuples.counted)


class Folds:
    """Deals a log's groups into folds, and holds this rank's part of a sample of them.

    Args:
        data: The log.
        count: How many folds, if there are that many groups.
        steps: About the most steps in the sample.

    Attributes:
        order: For each group, its place in a seeded random order. Its fold is that place modulo ``count``.
        chunks: The sample.
        steps: The sample's steps, over all ranks.
        groups: Its groups, over all ranks.
    """

    def __init__(self, data: EpisodesDataModule, count: int, steps: int) -> None:
        everyone, source = data.groups("all"), data.source
        if len(everyone) < 2:
            raise InputError(
                f"The log has {len(everyone)} independent episodes with steps, and holding some out takes at least 2."
                " Log more episodes, or cut a long one into parts with the episode column."
            )
        self.data, self.ranks, self.seed, self.count = data, data.ranks, data.seed, min(count, len(everyone))
        self.order = torch.zeros(int(source.group.max()) + 1, dtype=torch.long, device=data.ranks.device)
        self.order[everyone] = torch.arange(len(everyone), device=data.ranks.device)
        sampled = data.bounded("all", steps, least=max(_LEAST_GROUPS, count))
        length = source.length[torch.isin(source.group, sampled)]
        longest = int(length.max()) if length.sum() <= 2 * steps else max(2 * steps // len(length), 2)
        self._sampled, self._longest = sampled, longest
        self.chunks, self.steps, self.groups = self.chunks_of(data), int(length.clamp(max=longest).sum()), len(sampled)

    def chunks_of(self, data: EpisodesDataModule) -> list[Tuples]:
        """The sample's steps in a log, which may be the same one under another target."""
        return [window(chunk, None, 0, self._longest)[0] for chunk in data.tuples(self._sampled)]

    def deal(
        self, tuples: Tuples, interest: Tensor, occupancy: Tensor, longest: int = 2**62, by_fold: bool = True
    ) -> Iterator[FoldBatch]:
        """Split a chunk by fold, or count all of it as the first. Episodes over ``longest`` steps come in pieces."""
        episodes = tuples.episodes
        fold_of, reach = self.fold_of(episodes.group), int(episodes.length.max()) if len(episodes) else 0
        if not by_fold and reach <= longest:
            yield FoldBatch(0, tuples, interest, occupancy)
            return
        for start in range(0, reach or 1, longest):
            for fold in range(self.count if by_fold else 1):
                part, rows = window(tuples, fold_of == fold if by_fold else None, start, start + longest)
                yield FoldBatch(fold, part, interest[rows], occupancy[rows])

    def fold_of(self, group: Tensor) -> Tensor:
        """The folds of some groups."""
        return self.order[group] % self.count

    def draw(self, parts: Sequence[tuple[Tuples, Sequence[Tensor]]]) -> list[Tensor]:
        """Some rows of per-step tensors, in a random order, the same on every rank and for any number of ranks.

        Some starts are always among them, however long the episodes are.
        """

        def priority(tuples: Tuples) -> Tensor:
            place = self.order[tuples.group]
            return scrambled(place, tuples.time, 3) - ((tuples.episodes.position == 0) & (place < _DRAWN_STARTS)).long()

        drawn = self.ranks.in_order(([priority(tuples), *rows] for tuples, rows in parts), _DRAWN)
        order = torch.randperm(len(drawn[0]), generator=torch.Generator().manual_seed(self.seed), device="cpu")
        return [field[order].to(self.ranks.device) for field in drawn]


def spread_evenly(time: Tensor, group: Tensor, share: float) -> Tensor:
    """Mark about ``share`` of some steps: the same ones in any chunk, and on any rank."""
    # Multiples of the golden ratio do not fall into step with a daily or weekly cycle.
    return ((time + 7 * group).double() * 0.6180339887498949).frac() < share


def window(tuples: Tuples, kept: Tensor | None, start: int = 0, stop: int = 2**62) -> tuple[Tuples, Tensor]:
    """The steps from ``start`` to before ``stop`` of the episodes marked in ``kept``, and the rows that those are."""
    whole = tuples.episodes
    kept = whole.length > start if kept is None else kept & (whole.length > start)
    rows = (kept[whole.episode] & (whole.position >= start) & (whole.position < stop)).nonzero()[:, 0]
    length, last_state = whole.length[kept], whole.last_state[kept]
    cut = length > stop
    following = whole.offset[kept][cut] + stop
    last_state[cut] = whole.state[following]
    part = Episodes(
        whole.state[rows],
        whole.action[rows],
        whole.reward[rows],
        length.clamp(max=stop) - start,
        last_state,
        whole.terminal[kept] & ~cut,
        whole.group[kept],
        whole.first_step[kept] + start,
        whole.action_labels,
        None if whole.behavior_logprob is None else whole.behavior_logprob[rows],
        by=None if whole.by is None else whole.by[rows],
        weight=None if whole.weight is None else whole.weight[rows],
        censored=None if whole.censored is None else whole.censored[kept] & ~cut,
        donor=None if whole.donor is None else whole.donor[kept].masked_fill(cut, -1),
    )
    choices = None
    if tuples.choices is not None:
        here, at_end = tuples.choices[0], tuples.choices[1].take(kept)
        for own, later in zip(at_end, here.take(following), strict=True):
            own[cut] = later
        choices = here.take(rows), at_end
    return Tuples(part, tuples.log_ratio[rows], tuples.counted[rows], choices), rows
