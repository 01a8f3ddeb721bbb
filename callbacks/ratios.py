"""Self-normalized importance ratios."""

from collections.abc import Iterable
from typing import Any

from lightning.pytorch import Callback, Trainer

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.metrics.ratios import RatioStatistics


class SelfNormalizedRatios(Callback):
    """Before a value module sees a split, has it divide the one-step and two-step ratios by their means there.

    Args:
        normalize: False leaves the ratios alone and only reports on them.

    Attributes:
        diagnostics: ``RatioStatistics`` by split (``fit``, ``val``) and span (``one_step``, ``two_step``).
    """

    def __init__(self, normalize: bool = True) -> None:
        self.normalize = normalize
        self.diagnostics: dict[str, dict[str, dict[str, float]]] = {}

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the fit split."""
        loader = trainer.train_dataloader
        self._measure("fit", trainer, pl_module, getattr(loader, "source", loader))

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the validation split."""
        if not trainer.sanity_checking:
            self._measure("val", trainer, pl_module, trainer.val_dataloaders)

    def _measure(self, split: str, trainer: Trainer, module: Any, batches: Any) -> None:
        # A whole fit has no batches. It gives its value stage a callback of its own.
        if not isinstance(next(iter(batches), None), Tuples) or not module.has_ratios:
            return
        self.diagnostics[split] = found = ratio_statistics(batches, Dashboard.of(trainer), f"ratios/{split}")
        if self.normalize:
            module.normalize_ratios(found)


def ratio_statistics(batches: Iterable[Tuples], board: Dashboard, tag: str) -> dict[str, dict[str, float]]:
    """The ``RatioStatistics`` of all ranks' ``one_step`` and ``two_step`` ratios. They are also drawn under ``tag``."""
    metrics = {span: board.metric(RatioStatistics) for span in ("one_step", "two_step")}
    for batch in batches:
        ratios = step_ratios(batch.log_ratio, batch.episodes.is_last)[:, batch.counted]
        for metric, ratio in zip(metrics.values(), ratios, strict=True):
            metric.update(ratio.to(metric.device))
    return {span: board.draw_ratios(f"{tag}/{span}", metric) for span, metric in metrics.items()}
