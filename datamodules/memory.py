"""Logs that are already at hand, or in a file."""

import sys
from typing import Any

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.datamodules.groups import Grouping, grouping_of
from mixedac_pl.datamodules.shared import of_log, of_question
from mixedac_pl.errors import InputError
from mixedac_pl.logs import EpisodeSource, Log, LogOptions, StateEncoder, open_log
from mixedac_pl.policies import Policy, parse_target
from mixedac_pl.policies.scoring.scored import score_log, shard_of


class InMemoryDataModule(EpisodesDataModule):
    """Serves ``Episodes`` or another ``EpisodeSource``. For a table, pass ``read_log(table).episodes``.

    Args:
        log: The episodes.
        reference: The true values of the query states, for a test run.
        policy: The target, to score the episodes under if they are not yet, and for a model of the process to roll out.
        options: Those of ``EpisodesDataModule``.
    """

    def __init__(self, log: EpisodeSource, reference: Any = None, policy: Any = None, **options: Any) -> None:
        super().__init__(**options)
        self.log, self.reference, self.policy = log, reference, policy

    def load_episodes(self) -> EpisodeSource:
        """The episodes as given."""
        return self.log

    @property
    def _loads_queries(self) -> bool:
        return self.reference is not None or super()._loads_queries

    @of_question
    def queries(self) -> Queries:
        """The states to value."""
        queries = super().queries
        return queries if self.reference is None else Queries.of(queries.state, self.reference)


class CSVDataModule(EpisodesDataModule):
    """Serves a log from a CSV file, or from any other format that ``read_log`` knows.

    A large log is streamed, and under DDP each rank keeps only its own episodes.

    Args:
        path: The log.
        target: The target policy, spelled as for ``mixedac evaluate --target``. None takes the log's columns.
        reading: How to read the file.
        options: Those of ``EpisodesDataModule``.
    """

    def __init__(self, path: str, target: Any = None, reading: LogOptions | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.path, self.target, self.reading = path, target, reading or LogOptions()

    def load_episodes(self) -> EpisodeSource:
        """Read and check the file, and say on standard error what it held."""
        if self._encoder is not None and self._encoder.names != self._log.encoder.names:
            raise InputError(f"{self.path} has other state columns or categories than the checkpoint was fitted on.")
        if len(self._log.outcome_names) > 1:
            raise InputError("A fit holds the model of one reward column. Fit each in turn, or use mixedac evaluate.")
        target = parse_target(self.target) if isinstance(self.target, str) else self.target
        episodes, self._loaded["policy"], cautions, _ = score_log(self._log, target, self.ranks)
        if self.ranks.rank == 0:
            print(*self._log.summary, *(f"warning: {one.message}" for one in cautions), sep="\n", file=sys.stderr)
        return episodes

    @property
    def policy(self) -> Policy | None:
        """``target``, unless only the log's columns tell it."""
        return None if self._given is None else self._loaded["policy"]

    def setup(self, stage: str) -> None:
        """Refuse groups and weights for a model that would pass over them."""
        super().setup(stage)
        asked = [name for name in ("by", "weight") if getattr(self.reading, name) is not None]
        if asked and self.trainer and not hasattr(self.trainer.lightning_module, "grouping"):
            raise InputError(f"Only SelfTuningMixedAC takes groups and weights. Use it, or leave {asked[0]} out.")

    def load_grouping(self, **question: Any) -> Grouping | None:
        """Those of the column ``by``."""
        return None if self.reading.by is None else grouping_of(self._log, self.ranks, **question)

    def load_queries(self) -> Queries:
        """The logged starts, in the file's order."""
        return Queries.of(self.source.starts[self._log.start_order])

    def load_encoder(self) -> StateEncoder:
        """How the file's state columns became numbers."""
        return self._log.encoder

    @property
    def _loads_queries(self) -> bool:
        return type(self).load_queries is not CSVDataModule.load_queries

    @of_log
    def _log(self) -> Log:
        # Over a horizon or per step, gamma 1 needs no episode to end.
        gamma = self.gamma if self.discounted else None
        return open_log(self.path, self.reading, gamma=gamma, shard=shard_of(self.ranks))
