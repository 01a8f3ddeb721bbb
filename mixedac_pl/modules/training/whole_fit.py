"""A LightningModule whose training is a sequence of stages."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from typing import Any

import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.modules.portable import describe, foreign
from mixedac_pl.modules.training.checkpoints import difference, header
from mixedac_pl.modules.training.records import pack, unpack
from mixedac_pl.modules.training.runner import StageRunner, stoppable
from mixedac_pl.modules.training.value_function import ValueFunction

_FIT_ANEW = "Fit anew without it, or load it with its own settings."
_READ_OTHERWISE = (
    "The checkpoint's release left out the last rows of cut episodes, so there is no telling whether it was fitted to "
    "this log and target. The answer is that of the stored fit. Fit anew without it to use every row."
)
_STOPPING = ("monitor", "mode", "min_delta", "patience", "stopping_threshold", "divergence_threshold")


class WholeFit(ValueFunction):
    """A whole estimator, which is the function ``run_stages``.

    ``Trainer.fit`` starts the processes, the loggers and the callbacks. It has one epoch with no step of its own, in
    which each stage trains under a Trainer that takes its settings from that one.

    Attributes:
        holds_out: Whether it wants a validation split.
        reads_queries: Whether the fit depends on the states to value.
    """

    holds_out: bool = False
    reads_queries: bool = True

    def __init__(self) -> None:
        super().__init__()
        self._conditions: str | None = None
        self._is_fitting = self._is_pending = False

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log alone."""
        raise NotImplementedError

    def attach(self, data: EpisodesDataModule) -> None:
        """Hand a data module what it needs of the fitted model, such as the behavior probabilities."""

    def view_of(self, data: EpisodesDataModule) -> EpisodesDataModule:
        """The log as this model sees it, with its splits and its behavior probabilities. ``data`` stays as it is."""
        view = data.with_validation(self.holds_out)
        self.attach(view)
        return view

    def setup(self, stage: str) -> None:
        """Check the Trainer against the stages to come."""
        data = self._data
        super().setup(stage)
        self._is_fitting = self._is_pending = stage == "fit"
        if self._is_fitting:
            self.encoder = data.encoder
            if self.trainer.min_steps:
                raise InputError("min_steps cannot apply to a fit of several stages. Set each stage's own length.")
            if isinstance(self.trainer.strategy, DDPStrategy):
                # DDP wraps only a module with something to train, and the stages have yet to make their parameters.
                self.until_wrapped = nn.Parameter(torch.zeros(1, device=data.ranks.device))
                self.train_only(self.until_wrapped)

    def on_fit_start(self) -> None:
        """Drop what only DDP's wrapper needed."""
        super().on_fit_start()
        if hasattr(self, "until_wrapped"):
            del self.until_wrapped

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        """None: each stage has its own."""
        return []

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """None, likewise."""
        return _NoBatches()

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Lightning asks for this method. With no batch, it is never called."""

    def on_train_epoch_start(self) -> None:
        """Run every stage, unless a checkpoint has brought their results."""
        self.trainer.should_stop = True
        if self._is_pending:
            runner = StageRunner.under(self.trainer)
            with stoppable():
                self._conditions = self._digest_conditions()
                self.run_stages(runner, self._data.with_validation(self.holds_out))
            self._is_pending = False
            # For monitors. The loggers have had them from the stages.
            self.trainer.callback_metrics.update(runner.metrics)

    def on_fit_end(self) -> None:
        """Record and save the answer."""
        self._is_fitting = False
        if self._is_pending:
            raise InputError("The Trainer allows no step, so nothing was fitted. Raise its limits.")
        super().on_fit_end()

    def notes(self) -> dict[str, Any]:
        """Also what it was fitted to, and the ``grouping`` of a subclass that has one."""
        return super().notes() | {"conditions": self._conditions, "grouping": pack(getattr(self, "grouping", None))}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Undo ``notes``."""
        super().take_notes(notes)
        self._conditions = notes.get("conditions")
        if hasattr(self, "grouping"):
            self.grouping = unpack(notes.get("grouping"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the notes."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["mixedac"] |= self.notes() | {"partial": self._is_pending, "whole_log": True}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were fitted with other settings, or to go on from a fit to other data."""
        super().on_load_checkpoint(checkpoint)
        stored = header(checkpoint)
        if stored.get("partial"):
            raise InputError("The checkpoint is of a fit that did not end. Start that fit again without it.")
        if changed := difference(stored["module"], describe(self, foreign)):
            raise InputError(f"The checkpoint was fitted with other settings: {changed}. {_FIT_ANEW}")
        if self._is_fitting and stored.get("conditions") not in (None, self._digest_conditions()):
            if stored.get("whole_log") or self._data.layout.censored is None:
                raise InputError(f"The checkpoint was fitted with other data, splits or Trainer settings. {_FIT_ANEW}")
            warnings.warn(_READ_OTHERWISE, stacklevel=1)
        self.take_notes(stored)
        self._is_pending = False
        if hasattr(self, "until_wrapped"):
            checkpoint["state_dict"]["until_wrapped"] = self.until_wrapped.detach()

    @property
    def _data(self) -> EpisodesDataModule:
        if self.datamodule is None:
            raise InputError(f"{type(self).__name__} needs one of the data modules in mixedac_pl.datamodules.")
        return self.datamodule

    def _digest_conditions(self) -> str:
        """A name for all that a fit depends on besides the model: the whole log, its splits and the Trainer."""
        data = self._data.with_validation(self.holds_out)

        def tensors() -> Iterable[Any]:
            yield from (data.source.length, *(data._splits or {}).values())
            if self.reads_queries and data.has_queries:
                yield from (data.queries.state, data.query_history)
            for episodes in data.with_ranks(replace(data.ranks, device=torch.device("cpu"))).episodes("all"):
                yield from (getattr(episodes, field.name) for field in fields(episodes))

        stopping = [getattr(one, rule) for one in self.trainer.early_stopping_callbacks for rule in _STOPPING]
        limits = [repr(StageRunner.under(self.trainer).settings), repr(stopping)]
        digest = hashlib.sha256(json.dumps([data.validation, data.tuples_per_episode, data.seed, limits]).encode())
        for tensor in tensors():
            if isinstance(tensor, Tensor):
                digest.update(tensor.detach().cpu().numpy().tobytes())
        return hashlib.sha256(b"".join(self.ranks.gather(digest.digest()))).hexdigest()[:16]


class _NoBatches:
    """It has no length, as Lightning would pass over an epoch that it knows to be empty."""

    def __iter__(self) -> Iterator[Any]:
        return iter(())
