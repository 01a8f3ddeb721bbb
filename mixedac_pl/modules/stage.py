"""What the LightningModules of all stages share."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.functional.sums import add_sums
from mixedac_pl.modules.portable import Portable, match_shapes
from mixedac_pl.ranks import Ranks

__all__ = ["Stage", "SummingStage"]

# The features of this many steps stay in the processor's cache, which nearly halves the time of a pass.
_CACHED_STEPS = 2048


class Stage(LightningModule, Portable):
    """One stage of a fit. It trains under a plain ``Trainer`` or a ``StageRunner``, on one process or many.

    Attributes:
        epochs: How long a ``StageRunner`` trains it.
        resumable: Whether its state dict holds the whole of its result, and is worth saving against a kill.
    """

    epochs: int = 1
    resumable: bool = True

    def prepare(self, data: EpisodesDataModule) -> None:
        """Take shapes and scales from the data, unless that is done already."""

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The batches to train on."""
        return data.tuples("fit", _CACHED_STEPS)

    def setup(self, stage: str) -> None:
        """Prepare from the Trainer's data module."""
        data = getattr(self.trainer, "datamodule", None)
        if stage == "fit" and isinstance(data, EpisodesDataModule):
            self.to(data.ranks.device).prepare(data)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the stored shapes, which depend on data that may not be at hand."""
        match_shapes(self, checkpoint["state_dict"])

    @property
    def ranks(self) -> Ranks:
        """The processes that are training this module."""
        return Ranks.of(self.trainer)

    def global_mean(self, losses: Tensor, count: Tensor | None = None) -> Tensor:
        """The mean of per-row losses over all ranks' rows, scaled so that DDP's averaged gradient is its gradient.

        ``count`` is the number of local rows, if not all of ``losses`` are in use.
        """
        ranks, local = self.ranks, losses.sum()
        count = local.new_tensor(losses.numel()) if count is None else count
        if ranks.size == 1:
            return local / count.clamp(min=1)
        total, count = ranks.sum_all([local, count])
        return (total + ranks.size * (local - local.detach())) / count.clamp(min=1)

    def log_loss(self, loss: Tensor) -> Tensor:
        """Log a loss that is the same on every rank, where anything is listening, and hand it back."""
        if self.trainer.loggers or self.trainer.progress_bar_callback:
            self.log("loss", loss.detach().float(), batch_size=1, prog_bar=True)
        return loss


class SingleEpochStage(Stage):
    """A stage that finishes in one epoch, by its own means."""

    resumable = False

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False
        # DDP refuses a module with nothing to train.
        self.anchor = nn.Parameter(torch.zeros(1))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """An optimizer with nothing to do: Lightning counts progress, and saves checkpoints, by its steps."""
        return torch.optim.SGD([self.anchor], lr=0.0)

    def finish(self) -> None:
        """Count a step, and end the training however many epochs the Trainer allows."""
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop = True


class SummingStage(SingleEpochStage):
    """A stage that adds up sums over one pass of all ranks' batches, and then works from the totals alone."""

    def sums(self, batch: Any) -> Any:
        """One batch's sums. The batch may be empty."""
        raise NotImplementedError

    def conclude(self, *totals: Tensor) -> None:
        """Finish the stage. Every rank gets the same totals."""
        raise NotImplementedError

    def on_train_epoch_start(self) -> None:
        """Begin the pass."""
        self._totals: Any = None

    @torch.no_grad()
    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Add a batch, and conclude after the last."""
        self._totals = add_sums(self._totals, self.sums(batch))
        if self.trainer.is_last_batch:
            totals, self._totals = self.ranks.sum_all(self._totals), None
            self.conclude(*totals)
            self.finish()
