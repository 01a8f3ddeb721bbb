"""Episodes that are already at hand."""

from typing import Any

import torch

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.logs.episodes import EpisodeSource

__all__ = ["InMemoryDataModule"]


class InMemoryDataModule(EpisodesDataModule):
    """Serves ``Episodes``, or any other ``EpisodeSource``.

    Args:
        log: The episodes.
        query: ``[m, d]`` states to value, by default the logged starts.
        reference: Their ``[m]`` true values, for a test run.
        options: Those of ``EpisodesDataModule``.
    """

    def __init__(self, log: EpisodeSource, query: Any = None, reference: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self.log, self.query, self.reference = log, query, reference

    def load_episodes(self) -> EpisodeSource:
        """The episodes as given."""
        return self.log

    def load_queries(self) -> Queries:
        """The states as given."""
        state = self.log.starts if self.query is None else torch.as_tensor(self.query, dtype=torch.float64)
        if self.reference is None:
            return self.unreferenced(state)
        return Queries(state, torch.as_tensor(self.reference, dtype=torch.float64))
