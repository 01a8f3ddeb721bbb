"""What the LightningModules of all stages share."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch import Tensor, nn

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.modules.training.checkpoints import Checkpointed
from mixedac_pl.ranks import Ranks

# The features of this many steps stay in the processor's cache, which nearly halves the time of a pass.
_CACHED_STEPS = 2048


class Stage(Checkpointed):
    """One stage of a fit. It trains under a plain ``Trainer`` or a ``StageRunner``, on one process or many.

    Attributes:
        epochs: How long a ``StageRunner`` trains it.
        resumable: Whether its state dict holds the whole of its result, and is worth saving against a kill.
        pausable: Whether its training can go on from the checkpoint of any epoch, as ``StageRunner.train`` takes one.
        freezes_features: False for a stage that trains its attribute ``features``.
    """

    epochs: int = 1
    resumable: bool = True
    pausable: bool = True
    freezes_features: bool = True
    _board: Dashboard | None = None

    def prepare(self, data: EpisodesDataModule) -> None:
        """Take shapes and scales from the data, unless that is done already."""

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The batches to train on."""
        return data.tuples("fit", _CACHED_STEPS)

    def setup(self, stage: str) -> None:
        """Check the Trainer, and prepare from its data module."""
        trainer, strategy = self.trainer, self.trainer.strategy
        if trainer.precision not in ("32-true", "64-true") or strategy.root_device.type == "mps":
            found = "MPS has none" if strategy.root_device.type == "mps" else f"precision is {trainer.precision}"
            raise InputError(f"These modules compute in float64, and {found}. Use cpu or cuda, with precision unset.")
        if isinstance(strategy, DeepSpeedStrategy) or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
            raise InputError(f"{type(strategy).__name__} is not supported. Use ddp.")
        data = getattr(trainer, "datamodule", None)
        if stage == "fit" and isinstance(data, EpisodesDataModule):
            self.to(data.ranks.device).prepare(data)

    def train(self, mode: bool = True) -> Self:
        """Set the mode of all parts but the frozen feature map, whose batch norm or dropout would change the basis."""
        super().train(mode)
        if self.freezes_features and isinstance(features := getattr(self, "features", None), nn.Module):
            features.eval()
        return self

    @property
    def board(self) -> Dashboard:
        """The ranks and loggers of the pass or the Trainer that is running this module."""
        return self._board or (Dashboard() if self._trainer is None else Dashboard.of(self.trainer))

    @property
    def ranks(self) -> Ranks:
        """The processes that are training this module."""
        return self.board.ranks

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
        if getattr(self.trainer.strategy, "listening", True):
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
        return torch.optim.SGD([next(self.parameters())], lr=0.0)

    def finish(self) -> None:
        """Count a step, and end the training however many epochs the Trainer allows."""
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop = True

    def on_train_end(self) -> None:
        """Save for a ModelCheckpoint whose period is longer than this one epoch."""
        trainer: Any = self.trainer
        for saver in () if trainer.fast_dev_run else trainer.checkpoint_callbacks:
            is_wanted = isinstance(saver, ModelCheckpoint) and saver.save_top_k
            if is_wanted and not (saver.best_model_path or saver.last_model_path):
                progress = {"epoch": torch.tensor(trainer.current_epoch - 1), "step": torch.tensor(trainer.global_step)}
                path = saver.format_checkpoint_name(trainer.callback_metrics | progress)
                trainer.save_checkpoint(path, saver.save_weights_only)
                saver.best_model_path = path


class SummingStage(SingleEpochStage):
    """A stage that adds up sums over one pass of all ranks' batches, and then works from the totals alone."""

    def sums(self, batch: Any) -> Any:
        """One batch's sums. The batch may be empty."""
        raise NotImplementedError

    def conclude(self, *totals: Tensor) -> None:
        """Finish the stage. Every rank gets the same totals."""
        raise NotImplementedError

    @torch.no_grad()
    def reduce(self, batches: Iterable[Any], board: Dashboard) -> None:
        """Do the whole stage, with no Trainer."""
        self._board = board
        try:
            self.conclude(*board.ranks.total(map(self.sums, batches)))
        finally:
            self._board = None

    def training_step(self, batch: Any, batch_idx: int) -> Any:
        """Make the whole pass in the first step, so that no limit of the Trainer's can cut it short."""
        if batch_idx == 0:
            self.reduce(self._on_device(self.trainer.train_dataloader), self.board)
        self.finish()

    def _on_device(self, batches: Any) -> Iterable[Any]:
        if isinstance(batches, Iterator):
            raise InputError(f"{type(self).__name__} reads its batches more than once. Give a loader, not an iterator.")
        return map(self.trainer.strategy.batch_to_device, batches)
