"""The one pass over the whole log."""

from collections.abc import Sequence
from typing import Any

import torch

from mixedac_pl.auto.refit import Refit
from mixedac_pl.auto.refit_parts import RefitSums
from mixedac_pl.auto.sample import SelectionSample
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import window
from mixedac_pl.datamodules.loaders import Chunks
from mixedac_pl.functional.sums import sum_of
from mixedac_pl.modules.training.stage import SummingStage

__all__: list[str] = []

# Longer episodes are summed in pieces, to bound the memory that their features take.
_LONGEST = 8192
# The features of this many steps stay near the processor.
_CHUNK = 4096


class LogPass(SummingStage):
    """Adds up the sums of some refits, over the whole log and over each group's steps alone.

    Attributes:
        totals: For the whole log and then for each group, the sums of each refit.
    """

    def __init__(self, refits: Sequence[Refit], sample: SelectionSample, everywhere: bool, groups: int) -> None:
        super().__init__()
        self.refits, self.sample, self.everywhere, self.groups = refits, sample, everywhere, groups

    def batches(self, data: EpisodesDataModule) -> Chunks[Tuples]:
        """The whole log."""
        return data.tuples("all", _CHUNK if self.sample.is_large else None)

    def sums(self, batch: Tuples) -> list[list[RefitSums]]:
        """One chunk's part of ``totals``."""
        return [self._sums(part) for part in (batch, *(_of_group(batch, group) for group in range(self.groups)))]

    def conclude(self, *totals: Any) -> None:
        """Keep them."""
        self.totals: Sequence[list[RefitSums]] = totals

    def _sums(self, tuples: Tuples) -> list[RefitSums]:
        return sum_of(
            [
                refit.sums(batch, batch.tuples.counted & (self.everywhere | (batch.tuples.time == 0)))
                for refit in self.refits
            ]
            for batch in self.sample.deal(tuples, _LONGEST, by_fold=not self.sample.is_large)
        )


def _of_group(tuples: Tuples, group: int) -> Tuples:
    """The episodes with a step in a group, of which only those steps count."""
    log = tuples.episodes
    inside = torch.as_tensor(log.by == group)
    kept = torch.zeros_like(log.length).index_add_(0, log.episode, inside.long()) > 0
    return window(Tuples(log, tuples.log_ratio, tuples.counted & inside, tuples.choices), kept)[0]
