"""A result in one file: a NumPy archive of plain arrays, one of which holds JSON. ``storage`` reads it."""

import json
import warnings
from dataclasses import is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file, require_free
from mixedac_pl.findings.groups import Groups
from mixedac_pl.findings.policy import REFERENCE_COLUMN, Contrast, Findings
from mixedac_pl.findings.quantities import Ledger, Quantity
from mixedac_pl.modules.portable import describe

FORMAT, MODEL_FILE = "mixedac-pl result", "model.npz"
# Version 2 added the questions beyond the mean, and keeps the states that were valued as codes. Version 3 added
# the checks, the baseline, segments, actions, and the errors that the quantities are made of.
FORMAT_VERSION = 3

_WITH_PATHS = ("log", "query", "target", "baseline")


def save(result: Findings, path: Path, *, overwrite: bool = False, more: dict[str, Any] | None = None) -> None:
    """Write a result to a file, or into a folder as ``model.npz``. ``more`` joins its JSON.

    The episodes' ids, the query's unused columns and the folders of all inputs are left out.
    """
    path = path / MODEL_FILE if path.is_dir() else path
    is_placeholder = path.is_file() and not path.stat().st_size
    require_free(path, overwrite=True, inputs=result.settings.inputs)
    with atomic_file(path, overwrite=overwrite or is_placeholder) as scratch:
        manifest, arrays = _pack(result)
        text = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **manifest, **(more or {})}, default=_jsonable)
        with scratch.open("wb") as file:
            np.savez_compressed(file, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)


def _pack(result: Findings) -> tuple[dict[str, Any], dict[str, Any]]:
    ledger, query = Ledger(result.settings.level), result.query
    (manifest, arrays), *others = [_pack_outcome(one, ledger) for one in result.outcomes.values()]
    for number, (_, own) in enumerate(others):
        arrays |= _under(f"other{number}/", own)
    states: dict[str, Any] = {"states": query.states} if query.codes is None else {"codes": query.codes}
    arrays |= _under("query/", states | {"history": query.history}) | _under("extras/", {"0": result.reference})
    # A column that is listed as None is among the arrays.
    manifest["extras"] = {} if result.reference is None else {REFERENCE_COLUMN: None}
    manifest["read"] = list(map(result.settings.without_folders, result.read))
    manifest |= {"episodes": result.episodes, "steps": result.steps}
    manifest |= {"encoder": result.encoder.to_json(), "estimates": ledger.estimates}
    return manifest | {"others": [own for own, _ in others]}, arrays


def _pack_outcome(result: Findings, ledger: Ledger) -> tuple[dict[str, Any], dict[str, Any]]:
    context, diagnostics = result.context, vars(result.diagnostics)
    contrast, arrays = _pack_contrast(context.contrast, ledger)
    manifest = ledger.write(result.target) | {"contrast": contrast, "model": None}
    hide, settings = result.settings.without_folders, vars(result.settings)
    manifest["settings"] = settings | {name: settings[name] and hide(settings[name]) for name in _WITH_PATHS}
    manifest["warnings"] = [replace(one, message=hide(one.message), remedy=hide(one.remedy)) for one in result.warnings]
    contrast["obstacle"] = hide(context.contrast.obstacle)
    manifest |= {"notes": result.notes, "missing_share": result.missing_share}
    manifest |= {name: getattr(context, name) for name in ("value_profiles", "gain_profiles", "actions")}
    manifest["segments"] = {name: _pack_groups(groups, ledger) for name, groups in context.segments.items()}
    manifest["diagnostics"] = {name: part for name, part in diagnostics.items() if not isinstance(part, Tensor)}
    try:
        manifest["model"] = describe(result.model)
        arrays |= _under("model/", result.model.state_dict() if isinstance(result.model, nn.Module) else {})
    except InputError as error:
        warnings.warn(f"The result is saved without its model, and will not predict. {error}", stacklevel=6)
    return manifest, arrays | _under("", vars(result)) | _under("diagnostics/", diagnostics)


def _pack_contrast(contrast: Contrast, ledger: Ledger) -> tuple[dict[str, Any], dict[str, Any]]:
    manifest: dict[str, Any] = {
        name: ledger.write(one) for name, one in vars(contrast).items() if isinstance(one, Quantity)
    }
    manifest["bounds"] = contrast.bounds and vars(contrast.bounds)
    if contrast.groups:
        manifest["groups"] = _pack_groups(contrast.groups, ledger)
    arrays: dict[str, Any] = {}
    if target := contrast.distribution:
        names: dict[Any, str] = {}
        for side, returns in (("target", target), ("logger", target.logger), ("baseline", target.baseline)):
            if returns is not None:
                # A target with the logger's probabilities has its very curve, and so differs by exactly 0.
                name = names.setdefault(returns.curve, f"{side}_returns")
                about = {"curve": name, "dof": returns.curve.dof, "answerable": returns.answerable}
                manifest[f"{side}_returns"] = about | {"count": returns.count, "worth": returns.curve.count}
                arrays |= _under(f"{name}/", vars(returns.curve))
    return manifest | {"checks": contrast.checks}, arrays


def _pack_groups(groups: Groups, ledger: Ledger) -> dict[str, Any]:
    rows = [(row.name, row.count, ledger.write(row.target), ledger.write(row.difference)) for row in groups.rows]
    return {"rows": rows, "unlike": groups.unlike}


def _under(prefix: str, parts: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays and tensors among ``parts``, by their names in the archive."""
    return {
        f"{prefix}{name}": part.detach().cpu().numpy() if isinstance(part, Tensor) else part
        for name, part in parts.items()
        if isinstance(part, Tensor | np.ndarray)
    }


def _jsonable(value: Any) -> Any:
    return vars(value) if is_dataclass(value) else value.tolist() if hasattr(value, "tolist") else str(value)
