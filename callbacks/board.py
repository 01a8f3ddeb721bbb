"""What the callbacks share: how they make metrics, and where they draw."""

from typing import Any, TypeVar

from lightning.pytorch import Trainer
from torchmetrics import Metric

__all__: list[str] = []

M = TypeVar("M", bound=Metric)


def metric_for(trainer: Trainer, kind: type[M], *args: Any) -> M:
    """A fresh metric that sums over this Trainer's ranks alone, even inside someone else's DDP job."""
    return kind(*args, sync_on_compute=trainer.world_size > 1).to(trainer.strategy.root_device)


def boards(trainer: Trainer) -> list[Any]:
    """The Trainer's TensorBoard writers, on the first rank."""
    writers = [getattr(logger, "experiment", None) for logger in trainer.loggers] if trainer.is_global_zero else []
    return [writer for writer in writers if hasattr(writer, "add_histogram_raw")]


def log_scalars(trainer: Trainer, scalars: dict[str, float], step: int = 0) -> None:
    """Send scalars that are already the same on every rank to the loggers."""
    for logger in trainer.loggers if trainer.is_global_zero else ():
        logger.log_metrics(scalars, step)
