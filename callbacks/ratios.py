"""Self-normalized importance ratios."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.metrics.ratios import RatioStatistics, mean_ratio_error

_SPANS = ("one_step", "two_step")
# Beyond this, the square of a ratio would overflow.
_LARGEST_LOG_RATIO = 300.0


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

    def watch(self, board: Dashboard, module: Any, batches: Iterable[Tuples]) -> Iterable[Tuples]:
        """Measure the fit split before a pass that has no Trainer."""
        self.measure("fit", board, module, batches)
        return batches

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the fit split."""
        loader = trainer.train_dataloader or ()
        self.measure("fit", Dashboard.of(trainer), pl_module, getattr(loader, "source", loader))

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Measure the validation split."""
        if getattr(getattr(trainer, "datamodule", None), "has_ratios", True):
            self.measure("val", Dashboard.of(trainer), pl_module, trainer.val_dataloaders or ())

    def measure(self, split: str, board: Dashboard, module: Any, batches: Iterable[Any]) -> None:
        """Report on the ratios of a split, and hand their means to the module."""
        metrics = {span: board.metric(RatioStatistics) for span in _SPANS}
        for batch in batches:
            if not isinstance(batch, Tuples):
                # A module that runs its own stages gives each its own callback.
                return
            ratios = step_ratios(batch.log_ratio, batch.episodes.is_last)[:, batch.counted]
            for metric, ratio in zip(metrics.values(), ratios, strict=True):
                metric.update(ratio.to(metric.device))
        found = {span: _numbers(metric) for span, metric in metrics.items()}
        self.diagnostics[split] = found
        mean = [found[span]["mean"] for span in _SPANS]
        _require_overlap(mean, f"the {split} split")
        if self.normalize:
            module.normalize_ratios(torch.tensor(mean, dtype=torch.float64, device=module.device))
        for span, metric in metrics.items():
            _draw(board, f"ratios/{split}/{span}", metric, found[span])


class RatioWatch:
    """Measures the one-step ratios of the batches that a ``SummingStage`` adds up, with no pass of its own.

    Attributes:
        statistics: Those of ``RatioStatistics``.
        miscalibration: How far from 1 the power may be to which estimated ratios should be raised. A power ``1 + k``
            moves their mean by ``k`` times the mean of ``rho log rho``, and the mean should be 1.
    """

    def watch(self, board: Dashboard, module: Any, batches: Iterable[Tuples]) -> Iterator[Tuples]:
        """Pass the batches on, and conclude after the last."""
        metric = board.metric(RatioStatistics)
        total = torch.zeros((), dtype=torch.float64, device=board.ranks.device)
        for batch in batches:
            ratio = batch.log_ratio[batch.counted].clamp(max=_LARGEST_LOG_RATIO).exp()
            weight = batch.episodes.sampling[batch.counted]
            metric.update(weight * ratio)
            total += (weight * (ratio.xlogy(ratio) - ratio + 1)).sum()
            yield batch
        found = self.statistics = _numbers(metric)
        _require_overlap([found["mean"]], "the log")
        divergence = float(board.ranks.sum(total)) / found["count"]
        miss = math.hypot(found["mean"] - 1, mean_ratio_error(found))
        self.miscalibration = min(miss / divergence, 1.0) if divergence > 0 else 0.0
        _draw(board, "ratios", metric, found)


def _numbers(metric: RatioStatistics) -> dict[str, float]:
    found = metric.compute()
    return dict(zip(found, torch.stack([value.double() for value in found.values()]).tolist(), strict=True))


def _require_overlap(mean: Sequence[float], where: str) -> None:
    if not (all(map(math.isfinite, mean)) and mean[0] > 0):
        raise InputError(
            f"The mean ratio of target_prob to behavior_prob is {mean[0]:g} in {where}. The target must take some of"
            " the logged actions, and the logger's probabilities must be positive."
        )


def _draw(board: Dashboard, tag: str, metric: RatioStatistics, found: dict[str, float]) -> None:
    board.log({f"{tag}/{name}": value for name, value in found.items()})
    # Every rank takes part in the histogram, whether or not it draws.
    edges, counts = (part.cpu() for part in metric.histogram())
    for writer in board.writers:
        total, squares = float(edges.double() @ counts), float(edges.double().square() @ counts)
        low, high, count = float(edges[0]), float(edges[-1]), int(counts.sum())
        writer.add_histogram_raw(tag, low, high, count, total, squares, edges.tolist(), counts.tolist(), 0)
