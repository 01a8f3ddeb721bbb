"""What ``mixedac fit``, ``validate``, ``test`` and ``predict`` print."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import Trainer

from mixedac_pl.callbacks.evaluation import EvaluationMetrics
from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.findings.bounds import bounds_of
from mixedac_pl.findings.distribution import returns_of
from mixedac_pl.findings.quantities import Pairing, Quantity, jointly
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.training.value_function import ValueFunction
from mixedac_pl.report.records import csv_text
from mixedac_pl.report.text import warnings_text
from mixedac_pl.report.wording import percent
from mixedac_pl.text import printable

_LABELS = {"j": "J", "j_reference": "true J", "j_error": "error of J", "mse": "pointwise MSE"}


def print_fit(trainer: Any, model: Any, data: EpisodesDataModule) -> None:
    """Print what a fit found, and its files. For a stage that gives no values, that is its losses."""
    if isinstance(model, ValueFunction):
        _print_answer(trainer, model, data)
        return
    _print(trainer, {name: float(loss) for name, loss in trainer.callback_metrics.items()})
    if isinstance(model, DynamicsModule):
        names = [*(data.encoder.names[at] for at in model.free.tolist()), "reward"]
        shares = zip(names, model.unexplained.tolist(), strict=True)
        _print(trainer, {f"unexplained {printable(name)}": share for name, share in shares})
    _print_files(trainer)


def _print_answer(trainer: Any, model: ValueFunction, data: EpisodesDataModule) -> None:
    """What was selected, J and its interval, the errors where true values are known, the files and the warnings."""
    estimate = model.estimate
    if data.has_references and trainer.limit_test_batches:
        trainer.test(model, datamodule=data, verbose=False)
        print_test(trainer, model)
    else:
        _print(trainer, {**_selected(model), "J": model.mean_value(data) if estimate is None else estimate.value})
    _print(trainer, _further_answers(model, data))
    _print_files(trainer)
    if estimate is not None and estimate.warnings and trainer.is_global_zero:
        print(warnings_text(estimate.warnings))


def print_test(trainer: Trainer, model: Any) -> None:
    """Print the errors of the last test run."""
    if not trainer.limit_test_batches:
        raise InputError("limit_test_batches is 0, so nothing was tested.")
    errors = next(one.results for one in trainer.callbacks if isinstance(one, EvaluationMetrics))  # type: ignore[attr-defined]
    each = {name.replace("mse/", "  at "): error for name, error in errors.items() if name not in _LABELS}
    _print(trainer, {**_selected(model), **{label: errors[name] for name, label in _LABELS.items()}, **each})


def print_validation(trainer: Trainer, model: Any, scores: Sequence[Mapping[str, float]]) -> None:
    if not scores or not scores[0]:
        raise InputError("This model was fitted with no validation split, so no episodes are left to score it on.")
    _print(trainer, {**_selected(model), **scores[0]})


def print_values(trainer: Trainer, data: EpisodesDataModule, values: Any) -> None:
    """Print each query state with its value, as CSV."""
    frame = data.encoder.decode(data.queries.state)
    if trainer.is_global_zero:
        frame.insert(len(frame.columns), "value", torch.cat(values).cpu().numpy(), allow_duplicates=True)
        sys.stdout.write(csv_text(frame))


def _further_answers(model: Any, data: EpisodesDataModule) -> dict[str, str]:
    """By label, J's interval and what was asked besides. The groups' intervals hold together."""
    estimate, pairing, found = model.estimate, Pairing(model.level), dict[str, Quantity]()
    if estimate is None or estimate.uncertainty is None:
        return {}
    if (grouping := getattr(model, "grouping", None)) is not None:
        names = (f"group {printable(name)}" for name in grouping.counts)
        found |= zip(names, jointly(map(pairing, estimate.groups)), strict=True)
    if returns := returns_of(estimate, pairing, len(data.groups("all"))):
        found |= {"10% quantile": returns.quantile(0.1), "10% CVaR": returns.cvar(0.1)}
    span = "{:.6g} to {:.6g}".format
    lines = {f"{percent(pairing.level)} interval": span(*pairing(estimate).interval)}
    lines |= {name: f"{one.value:.6g} ({span(*one.interval)})" for name, one in found.items()}
    if estimate.sensitivity is not None and (strength := getattr(model, "confounding", None)):
        bounds = bounds_of(estimate.sensitivity, strength, pairing(estimate), Quantity(), pairing)
        lines[f"bounds at {strength:g}"] = span(*bounds)
    return lines


def _print_files(trainer: Any) -> None:
    paths = [
        getattr(one, f"{kind}_model_path", "") for kind in ("best", "last") for one in trainer.checkpoint_callbacks
    ]
    missing = "none, and these numbers only show that the fit runs" if trainer.fast_dev_run else "none was asked for"
    _print(trainer, {"checkpoint": next(filter(None, paths), missing)})
    for logger in trainer.loggers:
        if logger.log_dir:
            _print(trainer, {type(logger).__name__.removesuffix("Logger"): logger.log_dir})


def _selected(model: Any) -> dict[str, Any]:
    return {f"selected {name}": value for name, value in getattr(model, "chosen", dict)().items()}


def _print(trainer: Trainer, lines: Mapping[str, Any]) -> None:
    for name, value in lines.items() if trainer.is_global_zero else ():
        print(f"{name + ':':17} {format(value, '.6g') if isinstance(value, float) else value}")
