"""Checkpoints that hold a module's settings beside its weights, and run no code when they are opened."""

import json
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import fsspec
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.core.saving import load_hparams_from_tags_csv, load_hparams_from_yaml

from mixedac_pl.errors import InputError
from mixedac_pl.modules.portable import Portable, build, describe, foreign, known_class, match_shapes
from mixedac_pl.modules.training.migrations import FORMAT, migrate


class Checkpointed(LightningModule, Portable):
    """A LightningModule whose hyperparameters are its description, and whose shapes follow the weights it is given.

    Attributes:
        config: The YAML that built it, if the command line did.
    """

    config: str | None = None

    def notes(self) -> dict[str, Any]:
        """What a fit leaves besides weights, as JSON values and tensors. It travels with the state dict."""
        return {}

    def take_notes(self, notes: dict[str, Any]) -> None:
        """Undo ``notes``, before the weights are loaded."""

    @property
    def hparams(self) -> Any:
        """The constructor's arguments, as JSON values."""
        saved = super().hparams
        for name, setting in describe(self, foreign)["arguments"].items():
            saved.setdefault(name, setting)
        return saved

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add the format's version and how to build this module again."""
        checkpoint["mixedac"] = {"format": FORMAT, "module": describe(self, foreign), "config": self.config}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Bring an earlier format up to date."""
        migrate(checkpoint)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Any:
        """Load a fitted module with its settings, onto the CPU unless ``map_location`` says otherwise.

        Give a part that is not ``Portable`` again under its argument's name, such as ``features`` or ``predictor``.
        """
        checkpoint = read_file(checkpoint_path, map_location or "cpu", weights_only=weights_only is not False)
        settings = dict(checkpoint.get("hyper_parameters", {}))
        kind: Any = cls
        if "mixedac" in checkpoint:
            stored = header(checkpoint, str(checkpoint_path))["module"]
            settings |= stored["arguments"]
            kind = cls if issubclass(cls, known := known_class(stored["class"], cls)) else known
        elif not settings:
            message = f"{checkpoint_path} holds no settings, so those that are not given take their defaults."
            warnings.warn(message, stacklevel=2)
        if hparams_file is not None:
            is_table = Path(hparams_file).suffix == ".csv"
            settings |= (load_hparams_from_tags_csv if is_table else load_hparams_from_yaml)(hparams_file)
        module = build(kind, settings, arguments)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict=module.strict_loading if strict is None else strict)
        return module.to(next((tensor.device for tensor in checkpoint["state_dict"].values()), "cpu"))

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Only the state dict comes back from the processes of ddp_spawn and ddp_notebook.
        if hasattr(destination, "_metadata") and (notes := self.notes()):
            destination._metadata[prefix[:-1]]["notes"] = notes

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any) -> None:
        if "notes" in local_metadata:
            self.take_notes(local_metadata["notes"])
        match_shapes(self, {key.removeprefix(prefix): state_dict[key] for key in state_dict if key.startswith(prefix)})
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)
        # A subclass may hold parts in eval mode.
        self.train(self.training)


def read_file(path: Any, map_location: Any = "cpu", *, weights_only: bool = True) -> dict[str, Any]:
    """Open any Lightning checkpoint, from a path, a URL or an open file."""
    try:
        source = nullcontext(path) if hasattr(path, "read") else fsspec.open(str(path), expand=False).open()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'there is no such file'}.") from error
    try:
        with source as file:
            checkpoint = torch.load(file, map_location=map_location, weights_only=weights_only)
    except Exception as error:
        raise InputError(f"{path} is damaged, or is not a checkpoint written by mixedac fit.") from error
    if not isinstance(checkpoint, dict) or not {"mixedac", "state_dict"} & set(checkpoint):
        raise InputError(f"{path} was not written by mixedac fit.")
    migrate(checkpoint)
    return checkpoint


def header(checkpoint: dict[str, Any], name: str = "The checkpoint") -> dict[str, Any]:
    """This package's part of a checkpoint."""
    if "mixedac" not in checkpoint:
        raise InputError(f"{name} was not written by mixedac fit.")
    if (version := checkpoint["mixedac"]["format"]) > FORMAT:
        raise InputError(f"{name} has format {version}, and this release reads up to {FORMAT}. Upgrade it.")
    return checkpoint["mixedac"]


def is_portable(checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint alone is enough to build its module."""
    return '"foreign"' not in json.dumps(checkpoint["mixedac"]["module"])


def difference(stored: Any, current: Any, name: str = "") -> str | None:
    """The first stored setting that is not in force, in words. A later release may have more settings than were stored.

    >>> difference({"critic": {"lr": 0.1}}, {"critic": {"lr": 0.2, "epochs": 3}})
    'critic.lr was 0.1 and is now 0.2'
    """
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        stored, current = dict(enumerate(stored)), dict(enumerate(current))
    if isinstance(stored, dict) and isinstance(current, dict):
        inner = {key: name if key in ("arguments", "init_args") else f"{name}.{key}".lstrip(".") for key in stored}
        return next(filter(None, (difference(stored[key], current.get(key), inner[key]) for key in stored)), None)
    if isinstance(stored, dict) and stored.get("foreign") and isinstance(current, int | float | list):
        return None  # Format 1 took NumPy's numbers for foreign parts.
    was, now = (one.get("class", one) if isinstance(one, dict) else one for one in (stored, current))
    return None if stored == current else f"{name} was {was} and is now {now}"
