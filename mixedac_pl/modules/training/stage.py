"""What the LightningModules of all stages share."""

from collections.abc import Iterable
from typing import Any, Self

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.modules.training.checkpoints import Checkpointed
from mixedac_pl.ranks import Ranks


class Stage(Checkpointed):
    """One stage of a fit. It trains under a plain ``Trainer`` or a ``StageRunner``, on one process or many.

    Attributes:
        epochs: How long a ``StageRunner`` or ``mixedac fit`` trains it.
        freezes_features: False for a stage that trains its attribute ``features``.
        ends_with_a_solve: Whether its result is whole only once the training has ended. It is then saved again.
    """

    epochs: int = 1
    freezes_features: bool = True
    ends_with_a_solve: bool = False

    def prepare(self, data: EpisodesDataModule) -> None:
        """Take shapes and scales from the data, unless that is done already."""

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The batches to train on."""
        raise NotImplementedError

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The batches to validate on, or an empty list."""
        return []

    def validation_step(self, batch: Any, batch_idx: int) -> Any:
        """Log ``val_loss``, in a stage that has batches to validate on."""

    def setup(self, stage: str) -> None:
        """Check the Trainer, and prepare from its data module."""
        trainer, strategy = self.trainer, self.trainer.strategy
        if trainer.precision not in ("32-true", "64-true") or strategy.root_device.type == "mps":
            found = "MPS has none" if strategy.root_device.type == "mps" else f"precision is {trainer.precision}"
            raise InputError(f"These modules compute in float64, and {found}. Use cpu or cuda, with precision unset.")
        if isinstance(strategy, DeepSpeedStrategy) or not isinstance(strategy, SingleDeviceStrategy | DDPStrategy):
            raise InputError(f"{type(strategy).__name__} is not supported. Use ddp.")
        if stage == "fit" and (data := self.datamodule) is not None:
            self.to(data.ranks.device).prepare(data)

    def train(self, mode: bool = True) -> Self:
        """Set the mode of all parts but the frozen feature map, whose batch norm or dropout would change the basis."""
        super().train(mode)
        if self.freezes_features and isinstance(features := getattr(self, "features", None), nn.Module):
            features.eval()
        return self

    @property
    def datamodule(self) -> EpisodesDataModule | None:
        """The Trainer's. A stage of a whole fit has none."""
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, EpisodesDataModule) else None

    @property
    def ranks(self) -> Ranks:
        """The processes that are training this module."""
        return Ranks.of(self.trainer)

    @property
    def is_watched(self) -> bool:
        """Whether anything could see what it logs. Logging takes as long as a small network's step."""
        return getattr(self.trainer.strategy, "listening", True)

    def train_only(self, parameter: nn.Parameter) -> None:
        """Call it in ``setup`` to have DDP wait for no other gradient. The others come back once it has wrapped."""
        self._held = [part.requires_grad_(False) for part in self.parameters() if part.requires_grad]
        parameter.requires_grad_()

    def global_mean(self, losses: Tensor, count: Tensor | None = None) -> Tensor:
        """The mean of per-row losses over all ranks' rows, scaled so that DDP's averaged gradient is its gradient.

        ``count`` is the number of local rows, if not all of ``losses`` are in use.
        """
        ranks, local = self.ranks, losses.sum()
        if ranks.size == 1:
            return local / (max(losses.numel(), 1) if count is None else count.clamp(min=1))
        total, count = ranks.sum_all([local, local.new_full((), losses.numel()) if count is None else count])
        return (total + ranks.size * (local - local.detach())) / count.clamp(min=1)

    def log_loss(self, loss: Tensor, name: str = "loss") -> Tensor:
        """Log a loss that is the same on every rank, and hand it back."""
        if self.is_watched:
            is_alone = self.datamodule is not None
            self.log(
                name, loss.detach().float(), batch_size=1, prog_bar=is_alone, sync_dist=is_alone and name != "loss"
            )
        return loss

    def figures(self) -> dict[str, float]:
        """What loggers get once, when a fit has ended. ``hp_metric`` is what TensorBoard sets beside the settings."""
        last = self.trainer.callback_metrics
        return {"hp_metric": float(last.get("val_loss", last.get("loss", torch.nan)))}

    def on_fit_start(self) -> None:
        """Record the settings. TensorBoard gets them with their metric, in the place of its placeholder."""
        for part in vars(self).pop("_held", ()):
            part.requires_grad_()
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.hparams.update(self.hparams)
            else:
                logger.log_hyperparams(dict(self.hparams))

    def on_fit_end(self) -> None:
        """Record the figures, and save a result that came after the last checkpoint."""
        if self.datamodule is not None and self.loggers:
            self._record(self.figures())
        for saver in self.trainer.checkpoint_callbacks if self.ends_with_a_solve else ():
            if isinstance(saver, ModelCheckpoint) and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
                self._save(saver)

    def _record(self, figures: dict[str, float]) -> None:
        for logger in self.loggers:
            if isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(dict(self.hparams), {"hp_metric": figures["hp_metric"]})
            logger.log_metrics({name: value for name, value in figures.items() if name != "hp_metric"}, 0)

    def _save(self, saver: ModelCheckpoint) -> None:
        trainer = self.trainer
        if saver.save_top_k and not saver.best_model_path:
            progress = {
                "epoch": torch.tensor(trainer.current_epoch - 1, device="cpu"),
                "step": torch.tensor(trainer.global_step, device="cpu"),
            }
            saver.best_model_path = saver.format_checkpoint_name(trainer.callback_metrics | progress)
            saver.best_model_score = trainer.callback_metrics.get(saver.monitor or "")
        for path in filter(None, (saver.best_model_path, saver.last_model_path)):
            trainer.save_checkpoint(path, saver.save_weights_only)
