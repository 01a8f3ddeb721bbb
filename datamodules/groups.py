"""From the columns of ``by`` to a few numbered groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.bins import quantile_edges
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs import Episodes, Log
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.logs.log import Column
from mixedac_pl.logs.table import listing
from mixedac_pl.ranks import Ranks

_MOST_GROUPS, _MOST_COMBINATIONS = 20, 64
_MOST_NUMBERS = 10
_QUANTILES = 4
_FEWEST_UNITS = 5

_Numbering = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Grouping:
    """A log's groups.

    Attributes:
        counts: By each group's name, its number of starts or decisions.
        small: The groups with too few independent episodes for a verdict.
        whole_episodes: Whether an episode belongs to the group of its first row, and not each step to its own.
        table: ``[E]``, the step at which each episode begins, and ``[n]``, the group of each step that this rank holds.
    """

    counts: dict[str, int]
    small: tuple[str, ...]
    whole_episodes: bool
    table: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    def number(self, episodes: Episodes, index: Tensor | None = None) -> Episodes:
        """Give each step its group. The episodes are the log's at ``index``, or else all of them."""
        assert self.table is not None
        offset, group = self.table
        rows = slice(None) if index is None else _rows(offset[index], episodes.length)
        return replace(episodes, by=group[rows].long())

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warning about small groups, if there are any."""
        message = (
            f"Fewer than {_FEWEST_UNITS} independent episodes fall in {listing(self.small)}: too few for a verdict."
        )
        return (Caution("small_groups", message, "Merge small groups, or log more episodes."),) if self.small else ()


def grouping_of(log: Log, ranks: Ranks, **question: Any) -> Grouping:
    """The groups that a log was read for. ``question`` is as in ``grouping_by``."""
    grouping = grouping_by(
        [log.column(name) for name in log.by_columns], log.source, log.chunk_steps, ranks, **question
    )
    if len(grouping.counts) < 2:
        rows = "at the first row of every episode" if grouping.whole_episodes else "in every row"
        named = " with ".join(log.by_columns)
        raise InputError(f"{log.name}: {named} is the same {rows}, so it forms no groups. Group by another column.")
    return grouping


def grouping_by(
    columns: Sequence[Column], source: Any, steps: int, ranks: Ranks, *, over: str, per_step: bool, is_immediate: bool
) -> Grouping:
    """Form groups from the rows that the mean is over, reading about ``steps`` at a time.

    Only a single decision's reward can go by its own row.
    """
    starts_only, whole_episodes = over == "starts" and not per_step, over == "starts" or not is_immediate
    index = (getattr(source, "owned", True) & (source.length > 0)).nonzero()[:, 0]
    parts, offset = split_by_steps(index, source.length[index], steps), source.length.cumsum(0) - source.length

    def cells(part: Tensor) -> Tensor:
        values = torch.stack([column.select(part)[0] for column in columns], 1)
        return _first_of_each(values, source.length[part]) if whole_episodes else values

    def counted(part: Tensor) -> tuple[np.ndarray, np.ndarray]:
        length = source.length[part]
        rows = (length.cumsum(0) - length)[source.first_step[part] == 0] if starts_only else slice(None)
        return cells(part)[rows].numpy(), source.group[part].repeat_interleave(length)[rows].numpy()

    mine = list(map(counted, parts))
    values, units = map(np.concatenate, zip(*chain.from_iterable(ranks.gather(mine)), strict=True))
    names, group_of = _combinations(values, [column.labels for column in columns])
    table, group = torch.zeros(source.steps, dtype=torch.int8, device="cpu"), group_of(values)
    for part in parts:
        table[_rows(offset[part], source.length[part])] = torch.from_numpy(group_of(cells(part).numpy())).char()
    members = {name: units[group == number] for number, name in enumerate(names)}
    small = tuple(name for name, own in members.items() if len(np.unique(own)) < _FEWEST_UNITS)
    return Grouping({name: len(own) for name, own in members.items()}, small, whole_episodes, (offset, table))


def _combinations(values: np.ndarray, labels: Sequence[Sequence[str] | None]) -> tuple[list[str], _Numbering]:
    """The names of the combinations among ``[m, k]`` values, and what numbers any rows by them."""
    cuts = [
        _cut_numbers(own) if named is None else _cut_labels(own, named)
        for own, named in zip(values.T, labels, strict=True)
    ]

    def code_of(rows: np.ndarray) -> np.ndarray:
        return np.ravel_multi_index([place(own) for own, (_, place) in zip(rows.T, cuts, strict=True)], sizes)

    sizes = [len(names) for names, _ in cuts]
    codes, combination = np.unique(code_of(values), return_inverse=True)
    written: list[str] = []
    for places in zip(*np.unravel_index(codes, sizes), strict=True):
        written.append(_unused(", ".join(names[at] for at, (names, _) in zip(places, cuts, strict=True)), written))
    names, pooled = _cut_labels(combination, written, _MOST_COMBINATIONS)
    # A value that no counted row has, such as one that never starts an episode, may go to any group.
    return names, lambda rows: pooled(np.searchsorted(codes[:-1], code_of(rows)))


def _rows(offset: Tensor, length: Tensor) -> Tensor:
    """The steps of episodes that begin at ``offset``."""
    return torch.arange(int(length.sum()), device="cpu") + (offset - length.cumsum(0) + length).repeat_interleave(
        length
    )


def _first_of_each(values: Tensor, length: Tensor) -> Tensor:
    """For each step, the value at its episode's first."""
    return values[(length.cumsum(0) - length).repeat_interleave(length)]


def _cut_numbers(values: np.ndarray) -> tuple[list[str], _Numbering]:
    distinct = np.unique(values)
    if len(distinct) <= _MOST_NUMBERS:
        return _written(distinct), distinct[:-1].searchsorted
    edges = quantile_edges(values, _QUANTILES)
    cuts = [0, *np.searchsorted(distinct, edges, side="right"), len(distinct)]
    ends = _written(distinct[[at for first, stop in pairwise(cuts) for at in (first, stop - 1)]])
    return [" to ".join(dict.fromkeys(pair)) for pair in zip(ends[::2], ends[1::2], strict=True)], edges.searchsorted


def _cut_labels(places: np.ndarray, labels: Sequence[str], most: int = _MOST_GROUPS) -> tuple[list[str], _Numbering]:
    """Keep the commonest labels, and pool the rest in a last group."""
    counts = np.bincount(places.astype(np.int64), minlength=len(labels))
    present = np.count_nonzero(counts)
    kept = np.sort(np.argsort(-counts, kind="stable")[: present if present <= most else most - 1])
    names = [labels[at] for at in kept] + [_unused("(others)", labels)] * int(present > most)
    lookup = np.full(len(labels), len(names) - 1)
    lookup[kept] = np.arange(len(kept))
    return names, lambda own: lookup[own.astype(np.int64)]


def _written(numbers: np.ndarray) -> list[str]:
    """With as few digits as keep unequal numbers apart, and no whole number rounded."""
    for digits in range(4, 18):
        texts = [f"{one:.0f}" if 10 ** (digits - 1) <= abs(one) < 1e15 else f"{one:.{digits}g}" for one in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"({name})", taken) if name in taken else name
