"""From the column ``by`` to a few numbered groups."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.bins import quantile_edges
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs import Episodes, Log
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.logs.table import listing
from mixedac_pl.ranks import Ranks

__all__: list[str] = []

_MOST_GROUPS = 20
_MOST_NUMBERS = 10
_QUANTILES = 4
_FEWEST_UNITS = 5


@dataclass(frozen=True, eq=False)
class Grouping:
    """A log's groups.

    Attributes:
        counts: By each group's name, its number of starts or decisions.
        small: The groups with too few independent episodes for a verdict.
        edges: Where the column's values are cut into ranges.
        lookup: The group of each range.
        whole_episodes: Whether an episode belongs to the group of its first row, and not each step to its own.
    """

    counts: dict[str, int]
    small: tuple[str, ...]
    edges: np.ndarray
    lookup: np.ndarray
    whole_episodes: bool

    def number(self, episodes: Episodes) -> Episodes:
        """Replace the column by each step's group."""
        assert episodes.by is not None
        values = _first_of_each(episodes.by, episodes.length) if self.whole_episodes else episodes.by
        return replace(episodes, by=torch.from_numpy(self.lookup[np.searchsorted(self.edges, values.numpy())]))

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The warning about small groups, if there are any."""
        message = (
            f"Fewer than {_FEWEST_UNITS} independent episodes fall in {listing(self.small)}: too few for a verdict."
        )
        return (Caution("small_groups", message, "Merge small groups, or log more episodes."),) if self.small else ()


def grouping_of(log: Log, ranks: Ranks, *, over: str, per_step: bool, is_immediate: bool) -> Grouping:
    """Form groups from the rows that the mean is over. Only a single decision's reward can go by its own row."""
    source, labels = log.source, log.by_labels
    starts_only, whole_episodes = over == "starts" and not per_step, over == "starts" or not is_immediate

    def counted(index: Tensor) -> tuple[np.ndarray, np.ndarray]:
        length, (values, _) = source.length[index], source.select_by(index)
        if starts_only:
            return values[length.cumsum(0) - length].numpy(), source.group[index].numpy()
        values = _first_of_each(values, length) if whole_episodes else values
        return values.numpy(), source.group[index].repeat_interleave(length).numpy()

    index = (source.owned & (source.length > 0) & ((source.first_step == 0) | (not starts_only))).nonzero()[:, 0]
    mine = [counted(part) for part in split_by_steps(index, source.length[index], log.chunk_steps)]
    values, units = map(np.concatenate, zip(*chain.from_iterable(ranks.gather(mine)), strict=True))
    edges, names = _cut_numbers(values) if labels is None else _cut_labels(values, labels)
    ranges = np.searchsorted(edges, values)
    present = dict.fromkeys(names[at] for at in np.unique(ranges))
    # What is pooled comes last.
    groups = sorted(present, key=lambda group: labels is not None and group not in labels)
    if len(groups) < 2:
        rows = "at the first row of every episode" if whole_episodes else "in every row"
        raise InputError(
            f"{log.name}: {log.by_column} is the same {rows}, so it forms no groups. Group by another column."
        )
    # A value that no counted row has, such as one that never starts an episode, may go to any group.
    place = {group: number for number, group in enumerate(groups)}
    lookup = np.array([place.get(one, 0) for one in names])
    members = {group: units[lookup[ranges] == number] for group, number in place.items()}
    small = tuple(group for group, own in members.items() if len(np.unique(own)) < _FEWEST_UNITS)
    return Grouping({group: len(own) for group, own in members.items()}, small, edges, lookup, whole_episodes)


def _first_of_each(values: Tensor, length: Tensor) -> Tensor:
    """For each step, the value at its episode's first."""
    return values[(length.cumsum(0) - length).repeat_interleave(length)]


def _cut_numbers(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    distinct = np.unique(values)
    if len(distinct) <= _MOST_NUMBERS:
        return distinct[:-1], _written(distinct)
    edges = quantile_edges(values, _QUANTILES)
    cuts = [0, *np.searchsorted(distinct, edges, side="right"), len(distinct)]
    ends = _written(distinct[[at for first, stop in pairwise(cuts) for at in (first, stop - 1)]])
    return edges, [" to ".join(dict.fromkeys(pair)) for pair in zip(ends[::2], ends[1::2], strict=True)]


def _cut_labels(places: np.ndarray, labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    counts = np.bincount(places.astype(np.int64), minlength=len(labels))
    kept = _MOST_GROUPS if np.count_nonzero(counts) <= _MOST_GROUPS else _MOST_GROUPS - 1
    commonest, rest = set(np.argsort(-counts, kind="stable")[:kept].tolist()), _unused("(others)", labels)
    return np.arange(len(labels) - 1), [label if at in commonest else rest for at, label in enumerate(labels)]


def _written(numbers: np.ndarray) -> list[str]:
    """With as few digits as keep unequal numbers apart, and no whole number rounded."""
    for digits in range(4, 18):
        texts = [f"{one:.0f}" if 10 ** (digits - 1) <= abs(one) < 1e15 else f"{one:.{digits}g}" for one in numbers]
        if len(set(texts)) == len(set(numbers)):
            break
    return texts


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"({name})", taken) if name in taken else name
