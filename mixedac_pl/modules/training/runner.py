"""Run stages one after another: those with an optimizer under a fresh Trainer, and sums as plain passes."""

import logging
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.fabric.utilities.distributed import _sync_ddp_if_available
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, LambdaCallback
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.profilers import PassThroughProfiler, Profiler
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from tqdm import tqdm

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.callbacks.oversight import Oversight
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import FullBatchSteps
from mixedac_pl.estimates import Task
from mixedac_pl.modules.training.stage import SingleEpochStage, Stage, SummingStage
from mixedac_pl.ranks import Ranks

T = TypeVar("T")

# How often the value module's many cheap steps are logged.
_SOLVER_LOGS = 50


@dataclass
class StageRunner:
    """Trains stages inside processes that are already running.

    Attributes:
        ranks: The processes that share the work.
        logger: One or several of Lightning's, to get each stage's metrics under the stage's name.
        progress: Whether long stages show a bar on standard error.
        resume_dir: A folder or URL where finished stages are kept, to be picked up after a kill.
        profiler: Times each stage.
        oversight: The settings and callbacks of the user's Trainer, for the stages that take optimizer steps.
    """

    ranks: Ranks = field(default_factory=Ranks)
    logger: Logger | Sequence[Logger] | None = None
    progress: bool = False
    resume_dir: Path | str | None = None
    profiler: Profiler = field(default_factory=PassThroughProfiler)
    oversight: Oversight | None = None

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

    def board(self, name: str) -> Dashboard:
        """The ranks, with loggers that file metrics under a stage's name."""
        shared = [self.logger] if isinstance(self.logger, Logger) else self.logger or ()
        return Dashboard(self.ranks, [_StageLogger(one, name) for one in shared if self.ranks.rank == 0])

    def remember(self, name: str, compute: Callable[[], T]) -> T:
        """The result of ``compute``, or the one that it gave before the fit was killed.

        That result is tensors and JSON values, the same on every rank. ``name`` must be unique within the fit.
        """
        path = None if self.resume_dir is None else f"{self.resume_dir}/{name}.pt"
        if path is not None and (saved := self._saved(path)) is not None:
            return saved["result"]
        with self.profiler.profile(name):
            result = compute()
        if path is not None and self.ranks.rank == 0:
            TorchCheckpointIO().save_checkpoint({"result": result}, path)
        return result

    def fit(self, name: str, stage: Stage, data: EpisodesDataModule, callbacks: Sequence[Any] = ()) -> None:
        """Train a stage for its ``epochs``. ``name`` must be unique within the fit."""
        data.ranks = self.ranks
        stage.to(self.ranks.device)

        def trained() -> Stage:
            stage.prepare(data)
            self.train(name, stage, stage.batches(data), stage.epochs, callbacks)
            return stage

        if self.resume_dir is None or not stage.resumable:
            trained()
        else:
            stage.load_state_dict(self.remember(name, lambda: trained().state_dict()))
            stage.prepare(data)

    def train(
        self,
        name: str,
        module: LightningModule,
        batches: Iterable[Any],
        epochs: int = 1,
        callbacks: Sequence[Any] = (),
        checkpoint: Path | None = None,
    ) -> None:
        """Train any LightningModule on any batches. A ``SummingStage`` gets a Trainer only if anyone would notice."""
        takes_steps = module.automatic_optimization or not isinstance(module, SingleEpochStage)
        oversight = self.oversight if takes_steps else None
        if isinstance(module, SummingStage) and not oversight and all(hasattr(one, "watch") for one in callbacks):
            with self.profiler.profile(f"{name}/pass"):
                total = len(batches) if isinstance(batches, Sized) else None
                for callback in callbacks:
                    batches = callback.watch(self.board(name), module, batches)
                module.reduce(self.bar(name, batches, total), self.board(name))
            return
        batches = module.steps_over(batches) if hasattr(module, "steps_over") else batches  # type: ignore[operator]
        arguments: dict[str, Any] = {"max_epochs": epochs, "limit_val_batches": 0, "log_every_n_steps": 1}
        if isinstance(batches, FullBatchSteps):
            arguments["log_every_n_steps"] = max(len(batches) // _SOLVER_LOGS, 1)
        if oversight is not None:
            settings, lent = oversight.lend(name, batches, epochs)
            arguments, callbacks = arguments | settings, [*lent, *callbacks]
        total = epochs * len(batches) if isinstance(batches, Sized) else None
        with quiet_lightning(), torch.inference_mode(False), torch.enable_grad(), self.bar(name, total=total) as bar:
            trainer = self._trainer(
                name, [*callbacks, LambdaCallback(on_train_batch_end=lambda *_: bar.update())], arguments
            )
            with failing_on_signals(trainer), self.profiler.profile(f"{name}/training"):
                trainer.fit(module.train(), batches, ckpt_path=checkpoint, weights_only=True)

    def validate(
        self, name: str, module: LightningModule, batches: Iterable[Any], callbacks: Sequence[Callback] = ()
    ) -> None:
        """Run a module's validation steps."""
        with quiet_lightning():
            trainer = self._trainer(name, callbacks, {})
            with failing_on_signals(trainer):
                trainer.validate(module, batches, verbose=False)

    def bar(self, name: str, steps: Iterable[Any] | None = None, total: int | None = None) -> Any:
        """A tqdm bar, which shows on the first rank if progress is wanted."""
        shown = self.progress and not self.ranks.rank
        return tqdm(steps, name, total, delay=1, leave=False, disable=None if shown else True)

    def _trainer(self, name: str, callbacks: Sequence[Callback], arguments: dict[str, Any]) -> Trainer:
        # Callbacks that need a logger must find one on every rank.
        loggers = list(self.board(name).loggers) or ([DummyLogger()] if self.logger else [])
        return Trainer(
            accelerator=self.ranks.device.type,
            devices=1,
            strategy=_JoinedStrategy(self.ranks, listening=bool(loggers)),
            plugins=[LightningEnvironment()],
            logger=loggers or False,
            callbacks=list(callbacks),
            inference_mode=False,
            enable_checkpointing=any(isinstance(callback, Checkpoint) for callback in callbacks),
            enable_progress_bar=False,
            enable_model_summary=False,
            enable_autolog_hparams=False,
            **arguments,
        )

    def _saved(self, path: str) -> Any:
        """What a file holds, if every rank can read it."""
        saved, device = None, str(self.ranks.device)
        places: Any = {self.ranks.gather(device)[0]: device}
        try:
            saved = TorchCheckpointIO().load_checkpoint(path, places, weights_only=True)
        except FileNotFoundError:
            pass
        except Exception:
            warnings.warn(f"{path} is cut off or damaged, so that stage starts again.", stacklevel=1)
        if not all(self.ranks.gather(saved is not None)):
            return None
        if self.progress and self.ranks.rank == 0:
            print(f"Resuming from {path}", file=sys.stderr)
        return saved


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, tips and advice, which concern Trainers that the user never configured."""
    channels = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    # What profilers and callbacks report, the user has asked for.
    channels += [logging.getLogger(f"lightning.pytorch.{name}") for name in ("profilers", "callbacks")]
    levels = [channel.level for channel in channels]
    wanted = [logging.ERROR] * 2 + [channel.getEffectiveLevel() for channel in channels[2:]]
    try:
        for channel, level in zip(channels, wanted, strict=True):
            channel.setLevel(level)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for channel, level in zip(channels, levels, strict=True):
            channel.setLevel(level)


@contextmanager
def failing_on_signals(trainer: Trainer) -> Iterator[None]:
    """End as killed or interrupted. Lightning would exit with 0 or 1, or miss a signal that comes in its last step."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise error.__context__ from None
    finally:
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def stoppable() -> Iterator[None]:
    """End the process at once on SIGTERM. Lightning would wait for the step to end, and this one is a whole fit."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, frame: Any) -> None:
        if callable(previous):
            previous(number, frame)
        raise SystemExit(128 + number)

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


class _JoinedStrategy(SingleDeviceStrategy):
    """Data parallelism in a process group that an outer DDP launch has set up and will tear down."""

    def __init__(self, ranks: Ranks, *, listening: bool) -> None:
        super().__init__(ranks.device)
        self.listening = listening
        self.ranks, self.global_rank, self.world_size = ranks, ranks.rank, ranks.size

    @property
    def is_global_zero(self) -> bool:
        return self.global_rank == 0

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        if self.world_size == 1 or not isinstance(tensor, Tensor):
            return tensor
        return _sync_ddp_if_available(tensor, group, reduce_op)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return (min if all else max)(self.ranks.gather(decision))

    def post_backward(self, closure_loss: Tensor) -> None:
        if self.world_size > 1 and self.lightning_module is not None:
            gradients = [p.grad for p in self.lightning_module.parameters() if p.grad is not None]
            for gradient, total in zip(gradients, self.ranks.sum_all(gradients), strict=True):
                gradient.copy_(total / self.world_size)

    def teardown(self) -> None:
        """Leave the module on its device for the next stage."""


class _StageLogger(DummyLogger):
    """Files a stage's metrics under its name. Settings, and the closing of the shared logger, are the outer run's."""

    def __init__(self, shared: Logger, stage: str) -> None:
        super().__init__()
        self.shared, self.stage = shared, stage

    @property
    def experiment(self) -> Any:
        return getattr(self.shared, "experiment", None)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.shared.log_metrics(
            {f"{self.stage}/{key}": value for key, value in metrics.items() if key != "epoch"}, step
        )
