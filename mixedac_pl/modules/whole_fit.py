"""A LightningModule whose training is a sequence of stages, and the checkpoint that it leaves."""

import hashlib
import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn

from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.errors import InputError
from mixedac_pl.modules.portable import describe, rebuild
from mixedac_pl.modules.runner import StageRunner
from mixedac_pl.modules.stage import SingleEpochStage

__all__ = ["WholeFit"]

CHECKPOINT_FORMAT = 1


class WholeFit(SingleEpochStage):
    """A whole estimator. ``Trainer.fit`` starts the processes and the logger; its one step runs every stage.

    While it runs, stages save their state under the Trainer's root directory. The same fit, started again, picks up
    from there.

    Attributes:
        holds_out: Whether it wants a validation split.
        fitted: For a subclass whose fitted structure depends on the data: a portable module, restored on load.
        config: The YAML that built it, if the command line did.
    """

    holds_out: bool = False

    def __init__(self) -> None:
        super().__init__()
        self.fitted: nn.Module | None = None
        self.config: str | None = None

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log alone."""
        raise NotImplementedError

    def attach(self, data: EpisodesDataModule) -> None:
        """Hand the data module what it needs of the fitted model, such as the behavior probabilities."""

    def chosen(self) -> dict[str, Any]:
        """What the fit selected, by name."""
        raise NotImplementedError

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        """Settle the splits."""
        # There is nothing to check before the stages have run.
        self.trainer.num_sanity_val_steps = 0
        if self._data.validation is None:
            self._data.validation = self.holds_out
        if stage == "validate":
            self.attach(self._data)

    def configure_callbacks(self) -> list[Callback]:
        """Score test runs."""
        return [EvaluationMetrics()]

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """One batch, for the one step."""
        return Batches(0)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        """Run every stage."""
        self._resume_dir = Path(self.trainer.default_root_dir) / "unfinished" / self._fingerprint()

        self.run_stages(StageRunner(self.ranks, self.trainer.logger, True, self._resume_dir), self._data)
        self.finish()

    def on_fit_end(self) -> None:
        """Drop the stages' own saves, now that the checkpoint is written."""
        if self.trainer.is_global_zero and (folder := getattr(self, "_resume_dir", None)) and folder.exists():
            shutil.rmtree(folder)
            if not any(folder.parent.iterdir()):
                folder.parent.rmdir()

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores."""
        return {"value": self(batch.state)}

    def predict_step(self, batch: Queries, batch_idx: int) -> Tensor:
        """The values."""
        return self(batch.state)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version and how to build this module again."""
        checkpoint["mixedac"] = {
            "format": CHECKPOINT_FORMAT,
            "module": describe(self, _foreign),
            "fitted": describe(self.fitted),
            "config": self.config,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Refuse weights that were fitted with other settings, and take the stored shapes."""
        stored = _header(checkpoint)
        if not _agrees(stored["module"], describe(self, _foreign)):
            raise InputError("The checkpoint was fitted with other settings. Load it with load_from_checkpoint.")
        self.fitted = rebuild(stored["fitted"])
        super().on_load_checkpoint(checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = "cpu", **arguments: Any) -> Any:  # type: ignore[override]
        """Load a fitted module. Give its constructor's ``arguments`` only if it has parts that are not portable."""
        checkpoint = read_checkpoint(checkpoint_path, map_location)
        module = cls(**arguments) if arguments else rebuild(checkpoint["mixedac"]["module"])
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module

    @property
    def _data(self) -> EpisodesDataModule:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, EpisodesDataModule):
            raise InputError(f"{type(self).__name__} needs one of the data modules in mixedac_pl.datamodules.")
        return data

    def _fingerprint(self) -> str:
        """A name for this model on this data, so that no other fit resumes from its stages."""
        data = self._data
        settings = [describe(self, repr), data.validation, data.tuples_per_episode, data.seed]
        digest = hashlib.sha256(json.dumps(settings).encode())
        tensors: list[Any] = list(self.state_dict().values())
        for episodes in data.episodes(data.bounded("all", 200_000)):
            tensors += [getattr(episodes, name) for name in episodes.__dataclass_fields__]
        for tensor in [*tensors, data.source.length]:
            if isinstance(tensor, Tensor) and not nn.parameter.is_lazy(tensor):
                digest.update(tensor.detach().cpu().numpy().tobytes())
        return hashlib.sha256(b"".join(self.ranks.gather(digest.digest()))).hexdigest()[:16]


StagedModule = WholeFit


def read_checkpoint(path: Any, map_location: Any = "cpu") -> dict[str, Any]:
    """Open a checkpoint of a staged module, without running any code from it."""
    try:
        checkpoint = torch.load(path, map_location=map_location, weights_only=True)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it is cut off or damaged'}.") from error
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a checkpoint written by mixedac fit.") from error
    _header(checkpoint, str(path))
    return checkpoint


def is_portable(checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint alone is enough to build its module."""
    return '"foreign"' not in json.dumps(checkpoint["mixedac"]["module"])


def _header(checkpoint: Any, name: str = "The checkpoint") -> dict[str, Any]:
    if not isinstance(checkpoint, dict) or "mixedac" not in checkpoint:
        raise InputError(f"{name} was not written by mixedac fit.")
    if (version := checkpoint["mixedac"]["format"]) > CHECKPOINT_FORMAT:
        raise InputError(f"{name} has format {version}, and this release reads up to {CHECKPOINT_FORMAT}. Upgrade it.")
    return checkpoint["mixedac"]


def _foreign(part: Any) -> dict[str, Any]:
    return {"class": type(part).__qualname__, "arguments": {}, "foreign": True}


def _agrees(stored: Any, current: Any) -> bool:
    """Whether every stored setting is in force. Later releases may have more settings than a checkpoint knows of."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return all(key in current and _agrees(value, current[key]) for key, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(_agrees, stored, current))
    return bool(stored == current)
