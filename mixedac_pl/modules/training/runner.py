"""Run stages one after another, each under a Trainer of its own."""

import copy
import logging
import signal
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import (
    Checkpoint,
    EarlyStopping,
    LambdaCallback,
    LearningRateMonitor,
    ProgressBar,
    Timer,
)
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor
from tqdm import tqdm

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import FullBatchSteps
from mixedac_pl.estimates import Task
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.ranks import Ranks

# How often the value module's many cheap steps are logged.
_SOLVER_LOGS = 50
# Lightning's own value of ``log_every_n_steps``, at which a short stage would show nothing.
_UNSET_LOGGING = 50
# The settings of the user's Trainer that the stages take, each with the value at which it does nothing.
_CLIPPING = {"gradient_clip_val": None, "gradient_clip_algorithm": None}
_LIMITS = {"accumulate_grad_batches": 1, "min_epochs": None, "max_steps": -1}
_STEP_HOOKS = (
    *("on_train_epoch_start", "on_train_batch_start", "on_before_zero_grad", "on_before_backward"),
    *("on_after_backward", "on_before_optimizer_step", "on_train_batch_end", "on_train_epoch_end"),
)
# These sections of a dashboard are about the whole fit, whichever stage fills them.
_OF_A_FIT = ("ratios/", "selection/")
# These two keep a state for one training, so each stage gets a copy. The others are about the whole fit.
_COPIED, _OF_THE_WHOLE = (EarlyStopping, LearningRateMonitor), (Checkpoint, ProgressBar, Timer)


@dataclass
class StageRunner:
    """Trains stages inside processes that are already running.

    Attributes:
        ranks: The processes that share the work.
        loggers: Lightning's, to get each stage's metrics under the stage's name.
        progress: Whether long stages show a bar on standard error.
        trainer: The user's, if there is one. The stages take its clipping, limits and callbacks, and leave it as it is.
        metrics: What the stages last logged, by their own names and under each stage's.
    """

    ranks: Ranks = field(default_factory=Ranks)
    loggers: Sequence[Logger] = ()
    progress: bool = False
    trainer: Any = None
    metrics: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def under(cls, trainer: Trainer) -> "StageRunner":
        """A runner for the stages of a fit that this Trainer has started."""
        return cls(Ranks.of(trainer), trainer.loggers, trainer.progress_bar_callback is not None, trainer)

    @classmethod
    @contextmanager
    def for_task(cls, task: Task) -> Iterator["StageRunner"]:
        """A runner with the devices, events folder and progress that a task asks for."""
        with quiet_lightning():
            ranks = Ranks.launch(**task.trainer)
        loggers = []
        if task.log_dir is not None and ranks.rank == 0:
            loggers.append(TensorBoardLogger(task.log_dir, name="", version="", default_hp_metric=False))
        try:
            yield cls(ranks, loggers, task.progress)
        finally:
            for logger in loggers:
                logger.finalize("success")

    @property
    def settings(self) -> dict[str, Any]:
        """The Trainer arguments that the user has set for the stages."""
        idle = (_CLIPPING | _LIMITS).items() if self.trainer else ()
        return {name: given for name, unset in idle if (given := getattr(self.trainer, name)) != unset}

    def board(self, name: str | None = None) -> Dashboard:
        """The ranks, with loggers that file metrics under a stage's name."""
        loggers = self.loggers if self.ranks.rank == 0 else ()
        return Dashboard(self.ranks, loggers if name is None else [_StageLogger(one, name) for one in loggers])

    def fit(self, name: str, stage: Stage, data: EpisodesDataModule, callbacks: Sequence[Callback] = ()) -> None:
        """Train a stage for its ``epochs``. It is validated if anyone would see that."""
        data.ranks = self.ranks
        stage.to(self.ranks.device).prepare(data)
        is_watched = bool(callbacks) or self.trainer is not None
        self.train(name, stage, stage.batches(data), callbacks, stage.val_batches(data) if is_watched else [])

    def train(
        self,
        name: str,
        stage: Stage,
        batches: Iterable[Any],
        callbacks: Sequence[Callback] = (),
        val_batches: Iterable[Any] | None = None,
    ) -> None:
        """Train a stage that is prepared already."""
        arguments = self._arguments(batches, stage.epochs)
        total = stage.epochs * len(batches) if isinstance(batches, Sized) else None
        with quiet_lightning(), torch.inference_mode(False), torch.enable_grad(), self.bar(name, total=total) as bar:
            counting = LambdaCallback(on_train_batch_end=lambda *_: bar.update())
            trainer = Trainer(
                accelerator=self.ranks.device.type,
                devices=1,
                strategy=_JoinedStrategy(self.ranks, listening=bool(self.loggers or self.trainer)),
                plugins=[LightningEnvironment()],
                # Callbacks that need a logger must find one on every rank.
                logger=list(self.board(name).loggers) or (DummyLogger() if self.loggers else False),
                callbacks=[*callbacks, *self._callbacks(name), counting],
                num_sanity_val_steps=0,
                inference_mode=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                **arguments,
            )
            with failing_on_signals(trainer), self.timed(name):
                trainer.fit(stage.train(), batches, val_batches or [])
        last = trainer.callback_metrics
        self.metrics |= last | {f"{name}/{key}": value for key, value in last.items()}

    def timed(self, name: str) -> AbstractContextManager[Any]:
        """Show a block to the user's profiler."""
        return nullcontext() if self.trainer is None else self.trainer.profiler.profile(name)

    def bar(self, name: str, steps: Iterable[Any] | None = None, total: int | None = None) -> Any:
        """A tqdm bar, which shows on the first rank if progress is wanted."""
        shown = self.progress and not self.ranks.rank
        return tqdm(steps, name, total, delay=1, leave=False, disable=None if shown else True)

    def _arguments(self, batches: Iterable[Any], epochs: int) -> dict[str, Any]:
        arguments = {"max_epochs": epochs, "log_every_n_steps": 1, **self.settings}
        if isinstance(batches, FullBatchSteps):
            # A limit that suits the networks would leave the solver far from its answer.
            arguments = {name: given for name, given in arguments.items() if name not in _LIMITS}
            arguments["log_every_n_steps"] = max(len(batches) // _SOLVER_LOGS, 1)
        elif self.trainer is not None and self.trainer.fast_dev_run:
            arguments["max_epochs"] = 1
        if self.trainer is not None and self.trainer.log_every_n_steps != _UNSET_LOGGING:
            arguments["log_every_n_steps"] = self.trainer.log_every_n_steps
        return arguments

    def _callbacks(self, name: str) -> Iterator[Callback]:
        """The user's callbacks, as one stage sees them."""
        for given in () if self.trainer is None else self.trainer.callbacks:
            if isinstance(given, _COPIED):
                own = copy.copy(given)
                if isinstance(own, EarlyStopping):
                    # A repetition, such as assignment2-critic, counts as its stage. Others pass over that monitor.
                    stage, _, metric = own.monitor.rpartition("/")
                    own.monitor, own.strict = metric if name.endswith(stage) else own.monitor, False
                    own.best_score = torch.tensor(torch.inf if own.mode == "min" else -torch.inf, device="cpu")
                if self.loggers or isinstance(own, EarlyStopping):
                    yield own
            elif not isinstance(given, _OF_THE_WHOLE):
                yield LambdaCallback(**{hook: getattr(given, hook) for hook in _STEP_HOOKS})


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
            warnings.filterwarnings("ignore", "Early stopping conditioned on metric")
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
    """Data parallelism in a process group that an outer launch has set up and will tear down.

    Lightning's own strategies each insist on launching the processes, which a notebook or Fabric has done already.
    """

    def __init__(self, ranks: Ranks, *, listening: bool) -> None:
        super().__init__(ranks.device)
        self.listening = listening
        self.ranks, self.global_rank, self.world_size = ranks, ranks.rank, ranks.size

    @property
    def is_global_zero(self) -> bool:
        return self.global_rank == 0

    def reduce(self, tensor: Any, group: Any = None, reduce_op: Any = "mean") -> Any:
        if not isinstance(tensor, Tensor) or self.world_size == 1:
            return tensor
        return self.ranks.sum(tensor) / (1 if reduce_op == "sum" else self.world_size)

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
        named = {key if key.startswith(_OF_A_FIT) else f"{self.stage}/{key}": value for key, value in metrics.items()}
        named.pop(f"{self.stage}/epoch", None)
        if named:
            self.shared.log_metrics(named, step)
