"""Self-normalized importance ratios."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from mixedac_pl.callbacks.board import boards, log_scalars, metric_for
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.metrics.ratios import RatioStatistics, mean_ratio_error
from mixedac_pl.ranks import Ranks

__all__ = ["SelfNormalizedRatios"]

_HORIZONS = ("one_step", "two_step")
# Beyond this, the square of a ratio would overflow.
_LARGEST_LOG_RATIO = 300.0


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
        _require_overlap(mean, f"the {split} split")
        if self.normalize:
            module.normalize_ratios(mean.to(module.device))
        for horizon, metric in metrics.items():
            _draw(trainer, f"ratios/{split}/{horizon}", metric, found[horizon])


class RatioWatch(Callback):
    """Measures the one-step ratios of the batches that a stage trains on, with no pass of its own.

    Attributes:
        statistics: Those of ``RatioStatistics``.
        miscalibration: How far from 1 the power may be to which estimated ratios should be raised. A power ``1 + k``
            moves their mean by ``k`` times the mean of ``rho log rho``, and the mean should be 1.
    """

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Begin the sums."""
        self._metric = metric_for(trainer, RatioStatistics)
        self._divergence = torch.zeros((), dtype=torch.float64, device=self._metric.device)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, batch: Tuples, batch_idx: int) -> None:
        """Add a batch."""
        ratio = batch.log_ratio[batch.counted].clamp(max=_LARGEST_LOG_RATIO).exp()
        self._metric.update(ratio)
        self._divergence += (ratio.xlogy(ratio) - ratio + 1).sum()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Conclude, and draw the histogram."""
        found = self.statistics = {name: float(value) for name, value in self._metric.compute().items()}
        _require_overlap(torch.tensor([found["mean"]], dtype=torch.float64), "the log")
        divergence = float(Ranks.of(trainer).sum(self._divergence)) / found["count"]
        miss = math.hypot(found["mean"] - 1, mean_ratio_error(found))
        self.miscalibration = min(miss / divergence, 1.0) if divergence > 0 else 0.0
        _draw(trainer, "ratios", self._metric, found)


def _require_overlap(mean: Tensor, where: str) -> None:
    if not (mean.isfinite().all() and mean[0] > 0):
        raise InputError(
            f"The mean ratio of target_prob to behavior_prob is {mean[0]:g} in {where}. The target must take some of"
            " the logged actions, and the logger's probabilities must be positive."
        )


def _draw(trainer: Trainer, tag: str, metric: RatioStatistics, found: dict[str, float]) -> None:
    log_scalars(trainer, {f"{tag}/{name}": value for name, value in found.items()})
    edges, counts = metric.histogram()
    for board in boards(trainer):
        total, squares = float(edges.double() @ counts), float(edges.double().square() @ counts)
        low, high, count = float(edges[0]), float(edges[-1]), int(counts.sum())
        board.add_histogram_raw(tag, low, high, count, total, squares, edges.tolist(), counts.tolist(), 0)
