"""Loaders that shard by episode, repeat no row, and give every rank the same number of batches."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from mixedac_pl.ranks import Ranks

S = TypeVar("S")
T = TypeVar("T")


class Chunks(Generic[T]):
    """This rank's part of some episodes, a few whole episodes at a time. Chunks may be empty.

    Args:
        parts: The episode indices of each chunk.
        load: Makes a batch out of episode indices.
        ranks: Who shares the episodes.
        keep: Whether loaded batches stay in memory.
    """

    def __init__(self, parts: Sequence[Tensor], load: Callable[[Tensor], T], ranks: Ranks, *, keep: bool) -> None:
        self.parts, self.load, self.ranks = parts, cache(load) if keep else load, ranks

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[T]:
        return map(self.load, self.parts)

    def total(self, sums: Callable[[T], S]) -> S:
        """Add up ``sums(chunk)`` over all chunks of all ranks."""
        return self.ranks.total(map(sums, self))


class Minibatches:
    """This rank's rows of each global minibatch, so that any number of ranks takes the same steps.

    Args:
        rows: A named tuple of tensors with one row for each local step.
        number: Each local row's place among all ranks' rows.
        total: The number of all ranks' rows.
        batch_size: Rows in a global minibatch. None takes all at once.
        seed: With the epoch, fixes the order, so that a resumed fit needs no random state.
    """

    def __init__(self, rows: Any, number: Tensor, total: int, batch_size: int | None, seed: int) -> None:
        self.rows, self.number, self.total, self.seed = rows, number, total, seed
        self.batch_size = batch_size or max(total, 1)
        self.epoch = 0

    @property
    def sampler(self) -> "Minibatches":
        """Where Lightning looks for ``set_epoch``."""
        return self

    def set_epoch(self, epoch: int) -> None:
        """Choose the order of the next pass."""
        self.epoch = epoch

    def __len__(self) -> int:
        return max(1, -(-self.total // self.batch_size))

    def __iter__(self) -> Iterator[Any]:
        if len(self) == 1:
            yield self.rows
            return
        generator = torch.Generator().manual_seed(self.seed * 100_003 + self.epoch)
        batch = torch.randperm(self.total, generator=generator, device="cpu")[self.number] // self.batch_size
        for index in batch.argsort(stable=True).split(batch.bincount(minlength=len(self)).tolist()):
            yield type(self.rows)(*(field[index] for field in self.rows))


class Batches(Generic[T]):
    """Ready batches. Lightning would take a plain list for several loaders."""

    def __init__(self, *batches: T) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[T]:
        return iter(self.batches)


class NoValidation(Batches[Any]):
    """No batches, on purpose. Lightning would ask whether that was meant."""

    def __init__(self) -> None:
        super().__init__()
        warnings.filterwarnings("ignore", "Total length of `NoValidation`")


class Steps(Batches[int]):
    """The numbers of ``count`` optimizer steps, for a module that holds its own rows."""

    def __init__(self, count: int) -> None:
        super().__init__(*range(count))


class FullBatchSteps(Steps):
    """Steps each of which rests on the sums over all of ``source``."""

    def __init__(self, source: Iterable[Any], count: int) -> None:
        super().__init__(count)
        self.source = source
