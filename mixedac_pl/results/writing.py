"""A result in one file: a NumPy archive of plain arrays, one of which holds JSON. ``storage`` reads it."""

import json
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.findings.policy import Contrast, Findings
from mixedac_pl.findings.quantities import Ledger
from mixedac_pl.modules.portable import describe

__all__: list[str] = []

FORMAT, MODEL_FILE = "mixedac-pl result", "model.npz"
# Version 2 added the questions beyond the mean, and keeps the states that were valued as codes. Version 3 added
# the checks, and the errors that the quantities are made of.
FORMAT_VERSION = 3


def save(result: Findings, path: Path, *, overwrite: bool = False) -> None:
    """Write a result to a file, or into a folder as ``model.npz``."""
    path = path / MODEL_FILE if path.is_dir() else path
    is_placeholder = path.is_file() and not path.stat().st_size
    with atomic_file(path, overwrite=overwrite or is_placeholder) as scratch:
        manifest, arrays = _pack(result)
        text = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **manifest}, default=_jsonable)
        with scratch.open("wb") as file:
            np.savez_compressed(file, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)


def _pack(result: Findings) -> tuple[dict[str, Any], dict[str, Any]]:
    ledger = Ledger(result.settings.level)
    (manifest, arrays), query = _pack_outcome(result, ledger), result.query
    # Python objects would need a pickle, so they go into the JSON. None there stands for an array.
    listed = {name: column if column.dtype == object else None for name, column in query.extras.items()}
    stored = {str(at): column for at, column in enumerate(query.extras.values()) if column.dtype != object}
    states: dict[str, Any] = {"states": query.states} if query.codes is None else {"codes": query.codes}
    arrays |= _under("query", states | {"history": query.history}) | _under("extras", stored)
    manifest |= {
        "episodes": result.episodes,
        "steps": result.steps,
        "read": result.read,
        "encoder": result.encoder.to_json(),
        "extras": listed,
        "others": [],
    }
    for number, other in enumerate(result.others):
        its_manifest, its_arrays = _pack_outcome(other, ledger)
        manifest["others"].append(its_manifest)
        arrays |= _under(f"other{number}", its_arrays)
    return manifest | {"estimates": ledger.estimates}, arrays


def _pack_outcome(result: Findings, ledger: Ledger) -> tuple[dict[str, Any], dict[str, Any]]:
    context, diagnostics = result.context, vars(result.diagnostics)
    (description, weights), (contrast, curves) = _pack_model(result), _pack_contrast(context.contrast, ledger)
    manifest = {
        **ledger.write(result.target),
        "warnings": [asdict(caution) for caution in result.warnings],
        "notes": result.notes,
        "missing_share": result.missing_share,
        "settings": asdict(result.settings),
        "diagnostics": {name: part for name, part in diagnostics.items() if not isinstance(part, Tensor)},
        "contrast": contrast,
        "value_profiles": [asdict(profile) for profile in context.value_profiles],
        "gain_profiles": [asdict(profile) for profile in context.gain_profiles],
        "model": description,
    }
    arrays = {"values": result.values, "intervals": result.intervals, "support": result.support}
    return manifest, arrays | curves | _under("diagnostics", diagnostics) | _under("model", weights)


def _pack_contrast(contrast: Contrast, ledger: Ledger) -> tuple[dict[str, Any], dict[str, Any]]:
    manifest: dict[str, Any] = {
        "logger": ledger.write(contrast.logger),
        "difference": ledger.write(contrast.difference),
        "obstacle": contrast.obstacle,
        "bounds": contrast.bounds and vars(contrast.bounds),
        "checks": [asdict(check) for check in contrast.checks],
    }
    if groups := contrast.groups:
        rows = [(row.name, row.count, ledger.write(row.target), ledger.write(row.difference)) for row in groups.rows]
        manifest["groups"] = {"rows": rows, "unlike": groups.unlike}
    arrays: dict[str, Any] = {}
    if target := contrast.distribution:
        for side, returns in (("target", target), ("logger", target.logger)):
            if returns is not None:
                # A target with the logger's probabilities has its very curve, and so differs by exactly 0.
                name = "target_returns" if returns.curve is target.curve else "logger_returns"
                about = {"curve": name, "dof": returns.curve.dof, "answerable": returns.answerable}
                manifest[f"{side}_returns"] = about | {"count": returns.count}
                arrays |= _under(name, vars(returns.curve))
    return manifest, arrays


def _pack_model(result: Findings) -> tuple[Any, dict[str, Tensor]]:
    try:
        return describe(result.model), result.model.state_dict() if isinstance(result.model, nn.Module) else {}
    except InputError as error:
        warnings.warn(f"The result is saved without its model, and will not predict. {error}", stacklevel=6)
        return None, {}


def _under(group: str, parts: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays and tensors among ``parts``, by their names in the archive."""
    return {
        f"{group}/{name}": part.detach().cpu().numpy() if isinstance(part, Tensor) else part
        for name, part in parts.items()
        if isinstance(part, Tensor | np.ndarray)
    }


def _jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
