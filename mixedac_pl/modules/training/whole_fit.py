"""A LightningModule whose training is a sequence of stages."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Callback
from torch import Tensor, nn

from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.callbacks.oversight import Oversight
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimates import Diagnostics, Estimate, clipped
from mixedac_pl.modules.portable import borrowed, describe, foreign, rebuild
from mixedac_pl.modules.training.checkpoints import difference, header
from mixedac_pl.modules.training.records import pack, unpack, unpack_estimate
from mixedac_pl.modules.training.runner import StageRunner, stoppable
from mixedac_pl.modules.training.stage import SingleEpochStage
from mixedac_pl.modules.training.value_function import ValueFunction

_FIT_ANEW = "Fit anew without it, or load it with its own settings."
_READ_OTHERWISE = (
    "The checkpoint's release left out the last rows of cut episodes, so there is no telling whether it was fitted to "
    "this log and target. The answer is that of the stored fit. Fit anew without it to use every row."
)


class WholeFit(ValueFunction, SingleEpochStage):
    """A whole estimator. ``Trainer.fit`` starts the processes and the loggers, and governs each stage that trains.

    While it runs, finished stages are kept under the Trainer's root directory. The same fit, started again, picks up
    from there.

    Attributes:
        holds_out: Whether it wants a validation split.
        reads_queries: Whether the fit depends on the states to value.
        fitted: For a subclass whose fitted structure depends on the data: a portable module, restored on load.
        diagnostics: Those of ``estimate``.
        cautions: Its warnings.
        config: The YAML that built it, if the command line did.
    """

    holds_out: bool = False
    reads_queries: bool = True

    def __init__(self) -> None:
        super().__init__()
        self.fitted: nn.Module | None = None
        self.estimate = None
        self.config: str | None = None
        self._oversight: Oversight | None = None
        self._conditions: str | None = None
        self._resume_dir: str | None = None
        self._unfinished = self._restored = False

    @property
    def estimate(self) -> Estimate | None:
        """After a fit that gives one, the whole answer. Checkpoints keep it."""
        return self._estimate

    @estimate.setter
    def estimate(self, found: Estimate | None) -> None:
        self._estimate = found
        self.diagnostics: Diagnostics = Diagnostics() if found is None else found.diagnostics
        self.cautions: tuple[Caution, ...] = () if found is None else found.warnings

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log alone."""
        raise NotImplementedError

    def trained_stages(self, data: EpisodesDataModule) -> Sequence[str]:
        """The names of the stages that may take optimizer steps."""
        return ()

    def validation_scores(self, data: EpisodesDataModule) -> Sequence[str]:
        """The names of what the validation run after a fit logs."""
        return ()

    def attach(self, data: EpisodesDataModule) -> None:
        """Hand a data module what it needs of the fitted model, such as the behavior probabilities."""

    def view_of(self, data: EpisodesDataModule) -> EpisodesDataModule:
        """The log as this model sees it, with its splits and its behavior probabilities. ``data`` stays as it is."""
        view = data.with_validation(self.holds_out)
        self.attach(view)
        return view

    def chosen(self) -> dict[str, Any]:
        """What the fit selected, by name."""
        raise NotImplementedError

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states."""
        raise NotImplementedError

    def configure_callbacks(self) -> list[Callback]:
        """Score test runs, and put the Trainer in charge of the stages."""
        given = self.trainer.callbacks  # type: ignore[attr-defined]
        added: list[Callback] = (
            [] if any(isinstance(one, EvaluationMetrics) for one in given) else [EvaluationMetrics()]
        )
        # No other hook comes before Lightning checks the Trainer against the model.
        self._oversight = Oversight(self.trainer) if self.trainer.state.fn == "fit" else None
        return added if self._oversight is None else [*added, self._oversight]

    def setup(self, stage: str) -> None:
        """Check the Trainer against the stages to come."""
        data = self._data
        super().setup(stage)
        # There is nothing to check before the stages have run.
        self.trainer.num_sanity_val_steps, self._restored = 0, False
        if self._oversight is not None:
            self.encoder = data.encoder
            self._oversight.check(self.trained_stages(data), self.validation_scores(self.view_of(data)))

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """One batch, for the one step."""
        return Batches(0)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Run every stage."""
        trainer: Any = self.trainer
        if not self._restored:
            self._unfinished, self._resume_dir = True, None
            with stoppable():
                self._conditions = self._digest_conditions()
                if not trainer.fast_dev_run:
                    self._resume_dir = f"{trainer.default_root_dir}/unfinished/{self._fingerprint()}"
                progress = trainer.progress_bar_callback is not None
                runner = StageRunner(
                    self.ranks, trainer.loggers, progress, self._resume_dir, trainer.profiler, self._oversight
                )
                self.run_stages(runner, self._data.with_validation(self.holds_out))
                if trainer.loggers:
                    self.board.log(self._scalars())
            self._unfinished = False
        self.finish()

    def on_fit_end(self) -> None:
        """Drop the stages' own saves, now that the checkpoint is written."""
        folder, self._resume_dir, self._oversight = self._resume_dir, None, None
        if self._conditions is None and not self._restored:
            raise InputError("The Trainer stopped before the fit began. Raise its limits.")
        if self.trainer.is_global_zero and folder is not None and (files := get_filesystem(folder)).exists(folder):
            files.rm(folder, recursive=True)
            # Another fit may be using it.
            with suppress(OSError):
                files.rmdir(folder.rpartition("/")[0])

    def notes(self) -> dict[str, Any]:
        """How to build ``fitted`` again, and the whole answer, with the ``grouping`` of a subclass that has one."""
        answer = {"estimate": pack(self.estimate), "grouping": pack(getattr(self, "grouping", None))}
        return super().notes() | answer | {"fitted": describe(self.fitted, borrowed), "conditions": self._conditions}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Build ``fitted``, and take the answer."""
        super().take_notes(notes)
        if notes["fitted"] != describe(self.fitted, borrowed):
            self.fitted = notes["fitted"] and rebuild(notes["fitted"], owner=self).to(self.device)
        self._conditions, found = notes.get("conditions"), notes.get("estimate")
        self.estimate = None if found is None else replace(unpack_estimate(found), model=self._value_model)
        if hasattr(self, "grouping"):
            self.grouping = unpack(notes.get("grouping"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the notes and the config."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["mixedac"] |= self.notes() | {"config": self.config, "partial": self._unfinished, "whole_log": True}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were fitted with other settings, or to go on from a fit to other data."""
        stored = header(checkpoint)
        if stored.get("partial"):
            raise InputError("The checkpoint is of a fit that did not end. Start that fit again without it, to resume.")
        if changed := difference(stored["module"], describe(self, foreign)):
            raise InputError(f"The checkpoint was fitted with other settings: {changed}. {_FIT_ANEW}")
        self._restored = self._trainer is not None and self.trainer.state.fn == "fit" and self._oversight is not None
        if self._restored and stored.get("conditions") not in (None, self._digest_conditions()):
            if stored.get("whole_log") or self._data.layout.censored is None:
                raise InputError(f"The checkpoint was fitted with other data, splits or Trainer settings. {_FIT_ANEW}")
            warnings.warn(_READ_OTHERWISE, stacklevel=1)
        super().on_load_checkpoint(checkpoint)
        self.take_notes(stored)

    @property
    def _value_model(self) -> Any:
        return self.fitted if hasattr(self.fitted, "predict") else None

    def _value(self, state: Tensor, history: Tensor | None = None) -> Tensor:
        if history is None or self._value_model is None:
            return self.forward(state)
        return self._value_model.predict(state, history.to(state.device)).values.to(state.device)

    def _scalars(self) -> dict[str, float]:
        if (found := self.estimate) is None or found.uncertainty is None:
            return {"J/value": self.mean_value(self._data) if found is None else found.value}
        half = found.uncertainty.half_width(getattr(self, "level", 0.95))
        low, high = map(float, clipped(found.value, found.value - half, found.value + half, found.limits))
        return {"J/value": found.value, "J/low": low, "J/high": high}

    @property
    def _data(self) -> EpisodesDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EpisodesDataModule):
            raise InputError(f"{type(self).__name__} needs one of the data modules in mixedac_pl.datamodules.")
        return data

    def _digest_conditions(self) -> str:
        """A name for all that a fit depends on besides the model: the whole log, its splits and the Trainer."""
        data = self._data.with_validation(self.holds_out)

        def tensors() -> Iterable[Any]:
            yield from (data.source.length, *(data._splits or {}).values())
            if self.reads_queries and data.has_queries:
                yield from (data.queries.state, data.query_history)
            for episodes in data.with_ranks(replace(data.ranks, device=torch.device("cpu"))).episodes("all"):
                yield from (getattr(episodes, field.name) for field in fields(episodes))

        limits = self._oversight and self._oversight.conditions()
        return self._digest([data.validation, data.tuples_per_episode, data.seed, limits], tensors())

    def _fingerprint(self) -> str:
        """A name for this model under these conditions, so that no other fit resumes from its stages."""
        return self._digest([describe(self, repr), self._conditions, self.device.type], self.state_dict().values())

    def _digest(self, settings: Any, tensors: Iterable[Any]) -> str:
        digest = hashlib.sha256(json.dumps(settings).encode())
        for tensor in tensors:
            if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor):
                digest.update(tensor.detach().cpu().numpy().tobytes())
        return hashlib.sha256(b"".join(self.ranks.gather(digest.digest()))).hexdigest()[:16]
