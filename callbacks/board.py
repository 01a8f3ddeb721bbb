"""Where a stage's numbers go, with or without a Trainer."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from torchmetrics import Metric

from mixedac_pl.ranks import Ranks

M = TypeVar("M", bound=Metric)


@dataclass(frozen=True)
class Dashboard:
    """Sums metrics over the ranks that share a pass, and shows them in the first rank's Lightning loggers."""

    ranks: Ranks = field(default_factory=Ranks)
    loggers: Sequence[Logger] = ()

    @classmethod
    def of(cls, trainer: Trainer) -> "Dashboard":
        """That of a running Trainer."""
        return cls(Ranks.of(trainer), trainer.loggers if trainer.is_global_zero else ())

    @property
    def writers(self) -> list[Any]:
        """The TensorBoard writers among the loggers."""
        writers = [getattr(logger, "experiment", None) for logger in self.loggers]
        return [writer for writer in writers if hasattr(type(writer), "add_histogram_raw")]

    def metric(self, kind: type[M], *args: Any) -> M:
        """A fresh metric that sums over these ranks alone, even inside someone else's DDP job."""
        return kind(*args, sync_on_compute=self.ranks.size > 1).to(self.ranks.device)

    def log(self, scalars: dict[str, float], step: int = 0) -> None:
        """Send scalars that are already the same on every rank to the loggers."""
        for logger in self.loggers:
            logger.log_metrics(scalars, step)
