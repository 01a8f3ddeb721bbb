"""Self-normalized importance ratios."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from mixedac_pl.callbacks.board import boards, log_scalars, metric_for
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.metrics.ratios import RatioStatistics

__all__ = ["SelfNormalizedRatios"]

_HORIZONS = ("one_step", "two_step")


class SelfNormalizedRatios(Callback):
    """Before a value module sees a split, has it divide the one-step and two-step ratios by their means there.

    Args:
        normalize: False leaves the ratios alone and only reports on them.

    Attributes:
        diagnostics: ``RatioStatistics`` by split (``fit``, ``val``) and horizon (``one_step``, ``two_step``).
    """

    def __init__(self, normalize: bool = True) -> None:
        self.normalize = normalize
        self.diagnostics: dict[str, dict[str, dict[str, float]]] = {}

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the fit split."""
        self._measure("fit", trainer, pl_module, trainer.train_dataloader or ())

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the validation split."""
        self._measure("val", trainer, pl_module, trainer.val_dataloaders or ())

    def _measure(self, split: str, trainer: Trainer, module: Any, batches: Iterable[Any]) -> None:
        metrics = {horizon: metric_for(trainer, RatioStatistics) for horizon in _HORIZONS}
        for batch in batches:
            if not isinstance(batch, Tuples):
                # A module that runs its own stages gives each its own callback.
                return
            ratios = step_ratios(batch.log_ratio, batch.episodes.is_last)[:, batch.counted]
            for metric, ratio in zip(metrics.values(), ratios, strict=True):
                metric.update(ratio.to(metric.device))
        found = {horizon: {k: float(v) for k, v in metric.compute().items()} for horizon, metric in metrics.items()}
        self.diagnostics[split] = found
        mean = torch.tensor([found[horizon]["mean"] for horizon in _HORIZONS], dtype=torch.float64)
        if not (mean.isfinite().all() and mean[0] > 0):
            raise InputError(
                f"The mean ratio of target_prob to behavior_prob is {mean[0]:g} in the {split} split. The target must"
                " take some of the logged actions, and the logger's probabilities must be positive."
            )
        if self.normalize:
            module.normalize_ratios(mean.to(module.device))
        for horizon, metric in metrics.items():
            tag = f"ratios/{split}/{horizon}"
            log_scalars(trainer, {f"{tag}/{name}": value for name, value in found[horizon].items()})
            edges, counts = metric.histogram()
            for board in boards(trainer):
                total, squares = float(edges.double() @ counts), float(edges.double().square() @ counts)
                low, high, count = float(edges[0]), float(edges[-1]), int(counts.sum())
                board.add_histogram_raw(tag, low, high, count, total, squares, edges.tolist(), counts.tolist(), 0)
