"""Data modules: from episodes to two-step tuples, in splits that share no trajectory."""

from typing import TYPE_CHECKING

from mixedac_pl.lazy import lazy_exports

if TYPE_CHECKING:
    from mixedac_pl.datamodules.base import EpisodesDataModule
    from mixedac_pl.datamodules.batches import Decisions, Queries, StateSummary, Tuples
    from mixedac_pl.datamodules.gym import GymnasiumDataModule
    from mixedac_pl.datamodules.memory import CSVDataModule, InMemoryDataModule
    from mixedac_pl.datamodules.simulated import MetaWorldDataModule, SimulatedDataModule

__all__ = [
    "CSVDataModule",
    "Decisions",
    "EpisodesDataModule",
    "GymnasiumDataModule",
    "InMemoryDataModule",
    "MetaWorldDataModule",
    "Queries",
    "SimulatedDataModule",
    "StateSummary",
    "Tuples",
]

__getattr__, __dir__ = lazy_exports(__name__)
