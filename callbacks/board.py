"""Where a stage's numbers go, with or without a Trainer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from torchmetrics import Metric

from mixedac_pl.errors import InputError
from mixedac_pl.metrics.ratios import RatioStatistics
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

    def draw_ratios(self, tag: str, metric: RatioStatistics) -> dict[str, float]:
        """Show the statistics and the histogram of some ratios, and give the statistics."""
        computed = metric.compute()
        found = dict(zip(computed, torch.stack([value.double() for value in computed.values()]).tolist(), strict=True))
        if not (math.isfinite(found["mean"]) and (found["mean"] > 0 or tag.endswith("two_step"))):
            raise InputError(
                f"The mean ratio of target_prob to behavior_prob is {found['mean']:g} ({tag}). The target must take"
                " some of the logged actions, and the logger's probabilities must be positive."
            )
        self.log({f"{tag}/{name}": value for name, value in found.items()})
        # Every rank takes part in the histogram, whether or not it draws.
        edges, counts = (part.cpu() for part in metric.histogram())
        for writer in self.writers:
            total, squares = float(edges.double() @ counts), float(edges.double().square() @ counts)
            low, high, count = float(edges[0]), float(edges[-1]), int(counts.sum())
            writer.add_histogram_raw(tag, low, high, count, total, squares, edges.tolist(), counts.tolist(), 0)
        return found

    def log(self, scalars: dict[str, float], step: int = 0) -> None:
        """Send scalars that are already the same on every rank to the loggers."""
        for logger in self.loggers:
            logger.log_metrics(scalars, step)
