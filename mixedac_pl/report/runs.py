"""What ``mixedac fit``, ``validate``, ``test`` and ``predict`` print."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer

from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.modules.whole_fit import WholeFit
from mixedac_pl.report.records import csv_text

__all__: list[str] = []

_LABELS = {"j": "J", "j_reference": "true J", "j_error": "error of J", "mse": "pointwise MSE"}


def print_fit(trainer: Trainer, model: WholeFit, data: EpisodesDataModule) -> None:
    """Print what was selected, J, the errors where true values are known, and where the files are."""
    state, reference = data.queries
    if reference.isnan().any():
        with torch.no_grad():
            _print(trainer, {**_selected(model), "J": float(model(state.to(model.device)).mean())})
    else:
        trainer.test(model, datamodule=data, verbose=False)
        print_test(trainer, model)
    saved = getattr(trainer.checkpoint_callback, "best_model_path", "")
    # Every rank must ask for the folder, as Lightning broadcasts it.
    places = {"checkpoint": saved, "TensorBoard": trainer.log_dir if trainer.logger else ""}
    _print(trainer, {name: place for name, place in places.items() if place})


def print_test(trainer: Trainer, model: WholeFit) -> None:
    """Print the errors of the last test run."""
    errors = next(one.results for one in trainer.callbacks if isinstance(one, EvaluationMetrics))  # type: ignore[attr-defined]
    each = {name.replace("mse/", "  at "): error for name, error in errors.items() if name not in _LABELS}
    _print(trainer, {**_selected(model), **{label: errors[name] for name, label in _LABELS.items()}, **each})


def print_validation(trainer: Trainer, model: WholeFit, scores: Sequence[Mapping[str, float]]) -> None:
    """Print the validation scores."""
    if not scores or not scores[0]:
        raise InputError("This model was fitted with no validation split, so no episodes are left to score it on.")
    _print(trainer, {**_selected(model), **scores[0]})


def print_values(trainer: Trainer, data: EpisodesDataModule, values: Any) -> None:
    """Print each query state with its value, as CSV."""
    frame = data.encoder.decode(data.queries.state)
    if trainer.is_global_zero:
        frame.insert(len(frame.columns), "value", torch.cat(values).cpu().numpy(), allow_duplicates=True)
        sys.stdout.write(csv_text(frame))


def _selected(model: WholeFit) -> dict[str, Any]:
    return {f"selected {name}": value for name, value in model.chosen().items()}


def _print(trainer: Trainer, lines: Mapping[str, Any]) -> None:
    for name, value in lines.items() if trainer.is_global_zero else ():
        print(f"{name + ':':17} {format(value, '.6g') if isinstance(value, float) else value}")
