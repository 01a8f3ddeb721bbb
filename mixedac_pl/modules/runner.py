"""Run stages one after another, each under a fresh Trainer."""

import logging
import signal
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from tqdm import tqdm

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.estimates import Task
from mixedac_pl.files import atomic_file
from mixedac_pl.modules.portable import restore
from mixedac_pl.modules.stage import Stage
from mixedac_pl.ranks import Ranks

__all__ = ["StageRunner"]

# Seconds between the saves from which a killed stage resumes.
SAVE_EVERY = 2.0


@dataclass
class StageRunner:
    """Trains stages inside processes that are already running.

    Attributes:
        ranks: The processes that share the work.
        logger: Gets each stage's metrics, under the stage's name.
        progress: Whether long stages show a bar on standard error.
        resume_dir: Where stages save their state, and pick it up again after a kill.
    """

    ranks: Ranks = field(default_factory=Ranks)
    logger: Logger | None = None
    progress: bool = False
    resume_dir: Path | None = None

    @classmethod
    @contextmanager
    def for_task(cls, task: Task) -> Iterator["StageRunner"]:
        """A runner with the devices, events folder and progress that a task asks for."""
        with quiet_lightning():
            ranks = Ranks.launch(**task.trainer)
        logger = None
        if task.log_dir is not None and ranks.rank == 0:
            logger = TensorBoardLogger(task.log_dir, name="", version="", default_hp_metric=False)
        try:
            yield cls(ranks, logger, task.progress)
        finally:
            if logger is not None:
                logger.finalize("success")

    def fit(self, name: str, stage: Stage, data: EpisodesDataModule, callbacks: Sequence[Callback] = ()) -> None:
        """Train a stage for its ``epochs``. ``name`` must be unique within the fit."""
        data.ranks = self.ranks
        stage.to(self.ranks.device).prepare(data)
        if self.resume_dir is None or not stage.resumable:
            self.train(name, stage, stage.batches(data), stage.epochs, callbacks)
            return
        finished, partial = self.resume_dir / f"{name}.pt", self.resume_dir / f"{name}.ckpt"
        if all(self.ranks.gather(finished.exists())):
            restore(stage, torch.load(finished, map_location=self.ranks.device, weights_only=True))
            return
        resume = partial if all(self.ranks.gather(partial.exists())) else None
        self.train(name, stage, stage.batches(data), stage.epochs, [*callbacks, _Saver(partial)], resume)
        if self.ranks.rank == 0:
            with atomic_file(finished, overwrite=True) as scratch:
                torch.save(stage.state_dict(), scratch)

    def train(
        self,
        name: str,
        module: LightningModule,
        batches: Iterable[Any],
        epochs: int = 1,
        callbacks: Sequence[Callback] = (),
        checkpoint: Path | None = None,
    ) -> None:
        """Train any LightningModule on any batches."""
        with quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
            trainer = self._trainer(name, callbacks, epochs)
            with failing_on_sigterm(trainer):
                trainer.fit(module.train(), batches, ckpt_path=checkpoint, weights_only=True)

    def validate(
        self, name: str, module: LightningModule, batches: Iterable[Any], callbacks: Sequence[Callback] = ()
    ) -> None:
        """Run a module's validation steps."""
        with quiet_lightning():
            trainer = self._trainer(name, callbacks, 1, validating=True)
            with failing_on_sigterm(trainer):
                trainer.validate(module, batches, verbose=False)

    def _trainer(self, name: str, callbacks: Sequence[Callback], epochs: int, *, validating: bool = False) -> Trainer:
        first = self.ranks.rank == 0
        return Trainer(
            accelerator=self.ranks.device.type,
            devices=1,
            strategy=_JoinedStrategy(self.ranks),
            plugins=[LightningEnvironment()],
            logger=_StageLogger(self.logger, name) if self.logger is not None and first else False,
            callbacks=[*callbacks, *([_Progress(name)] if self.progress and first else [])],
            max_epochs=epochs,
            limit_val_batches=None if validating else 0,
            log_every_n_steps=1,
            inference_mode=False,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
        )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, tips and advice, which concern Trainers that the user never configured."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def failing_on_sigterm(trainer: Trainer) -> Iterator[None]:
    """End the process as killed. Lightning would exit with 0, or miss a signal that comes in its last step."""
    try:
        yield
    finally:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM)


class _JoinedStrategy(SingleDeviceStrategy):
    """Data parallelism in a process group that an outer DDP launch has set up and will tear down."""

    def __init__(self, ranks: Ranks) -> None:
        super().__init__(ranks.device)
        self.ranks, self.global_rank, self.world_size = ranks, ranks.rank, ranks.size

    @property
    def is_global_zero(self) -> bool:
        return self.global_rank == 0

    def post_backward(self, closure_loss: Tensor) -> None:
        if self.world_size > 1 and self.lightning_module is not None:
            gradients = [p.grad for p in self.lightning_module.parameters() if p.grad is not None]
            for gradient, total in zip(gradients, self.ranks.sum_all(gradients), strict=True):
                gradient.copy_(total / self.world_size)

    def teardown(self) -> None:
        """Leave the module on its device for the next stage."""


class _StageLogger(Logger):
    """Files a stage's metrics under its name, and keeps the shared logger open when the stage ends."""

    def __init__(self, shared: Logger, stage: str) -> None:
        super().__init__()
        self.shared, self.stage = shared, stage

    @property
    def name(self) -> str | None:
        return self.shared.name

    @property
    def version(self) -> int | str | None:
        return self.shared.version

    @property
    def experiment(self) -> Any:
        return getattr(self.shared, "experiment", None)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.shared.log_metrics(
            {f"{self.stage}/{key}": value for key, value in metrics.items() if key != "epoch"}, step
        )

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The outer run records them once."""


class _Saver(Checkpoint):
    def __init__(self, path: Path) -> None:
        self.path, self.saved_at = path, time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A checkpoint does not record a wish to stop early, so none is taken once there is one.
        if trainer.is_global_zero and not trainer.should_stop and time.monotonic() - self.saved_at >= SAVE_EVERY:
            with atomic_file(self.path, overwrite=True) as scratch:
                trainer.save_checkpoint(scratch, weights_only=False)
            self.saved_at = time.monotonic()


class _Progress(Callback):
    def __init__(self, name: str) -> None:
        self.name = name

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        steps = trainer.num_training_batches
        total, done = (trainer.max_epochs or 1) * steps, trainer.current_epoch * steps
        self.bar = tqdm(desc=self.name, total=total, initial=done, delay=1, leave=False, disable=None)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.bar.close()
