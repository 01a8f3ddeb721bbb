"""Errors against reference values."""

from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.metrics.value import ValueErrors
from mixedac_pl.ranks import Ranks


class EvaluationMetrics(Callback):
    """In a test run, logs the pointwise MSE and the error of J, and draws estimated against true values.

    The module's ``test_step`` returns values by name. ``"value"`` is its answer; others get their MSE alone.

    Attributes:
        results: The last run's errors, in full precision.
    """

    def __init__(self) -> None:
        self.results: dict[str, float] = {}

    def on_test_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Begin the sums."""
        self._metrics: dict[str, ValueErrors] = {}
        self._pairs: list[Tensor] = []

    def on_test_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, *_: Any, **__: Any) -> None:
        """Add a batch of queries."""
        for name, values in outputs.items():
            self._metrics.setdefault(name, Dashboard.of(trainer).metric(ValueErrors)).update(values, batch.reference)
        self._pairs.append(torch.stack([batch.reference, outputs["value"]], 1).cpu())

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Log the errors and the figure."""
        errors = {name: metric.compute() for name, metric in self._metrics.items()}
        self.results = {name: float(error) for name, error in errors.pop("value").items()}
        self.results |= {f"mse/{name}": float(error["mse"]) for name, error in errors.items()}
        pl_module.log_dict({f"test/{name}": error for name, error in self.results.items()})
        true, estimated = torch.cat(Ranks.of(trainer).gather(torch.cat(self._pairs))).T
        for writer in Dashboard.of(trainer).writers:
            writer.add_figure("test/estimated_against_true", _scatter(true, estimated), trainer.global_step)


def _scatter(true: Tensor, estimated: Tensor) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.scatter(true, estimated, s=8, alpha=0.6)
    axes.axline((float(true.mean()),) * 2, slope=1, color="gray", linewidth=1)
    axes.set(xlabel="true value", ylabel="estimated value")
    return figure
