"""A result in one file: a NumPy archive of plain arrays, one of which holds JSON. Nothing in it is ever run."""

import json
import os
import warnings
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Diagnostics
from mixedac_pl.files import atomic_file
from mixedac_pl.logs import Query, StateEncoder
from mixedac_pl.results.profiles import Profile
from mixedac_pl.results.quantities import Quantity
from mixedac_pl.results.result import Contrast, FixedContext, Result, Settings

__all__ = ["load"]

FORMAT = "mixedac-pl result"
FORMAT_VERSION = 1
MODEL_FILE = "model.npz"
MAX_UNPACKED_BYTES = 2**33

# What NumPy, zipfile and our own constructors raise on a file that is not what it should be.
_DAMAGE = (ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, OSError, RuntimeError, TypeError)


def save(result: Result, path: Path, *, overwrite: bool = False) -> None:
    """Write a result to a file, or into a folder as ``model.npz``."""
    path = path / MODEL_FILE if path.is_dir() else path
    is_placeholder = path.is_file() and not path.stat().st_size
    with atomic_file(path, overwrite=overwrite or is_placeholder) as scratch:
        manifest, arrays = _pack(result)
        text = json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **manifest}, default=_jsonable)
        with scratch.open("wb") as file:
            np.savez_compressed(file, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that ``Result.save`` wrote, or the one in a folder that ``--out`` wrote.

    Raises:
        InputError: If the file is missing, damaged, of another kind, or from a later release.
    """
    path = Path(path)
    if path.is_dir():
        if (path / "models").is_dir() and not (path / MODEL_FILE).exists():
            raise InputError(f"{path} holds a comparison. Name one of the files in {path / 'models'}.")
        path = path / MODEL_FILE
    if not path.is_file():
        raise InputError(f"There is no file {path}. Give the --out folder of an evaluation, or a saved result.")
    try:
        return _unpack(*_read(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (*_DAMAGE, ValueError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or is not a result saved by mixedac evaluate. Copy it again, or repeat the evaluation."
        ) from error


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with zipfile.ZipFile(path) as listing:
        if (size := sum(entry.file_size for entry in listing.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(f"It unpacks to {size:,} bytes, and the limit is {MAX_UNPACKED_BYTES:,}.")
    with np.load(path, allow_pickle=False) as archive:
        manifest = json.loads(archive["manifest"].tobytes())
        if manifest["format"] != FORMAT:
            raise ValueError(f"its format is {manifest['format']!r}")
        if manifest["version"] > FORMAT_VERSION:
            raise InputError(
                f"It has format version {manifest['version']}, and this release reads up to {FORMAT_VERSION}. "
                "Upgrade mixedac-pl."
            )
        return manifest, dict(archive)


def _pack(result: Result) -> tuple[dict[str, Any], dict[str, Any]]:
    query, context, diagnostics = result.query, result.context, vars(result.diagnostics)
    description, weights = _pack_model(result)
    manifest = {
        "value": result.value,
        "interval": result.interval,
        "warnings": [asdict(caution) for caution in result.warnings],
        "episodes": result.episodes,
        "steps": result.steps,
        "read": result.read,
        "settings": asdict(result.settings),
        "diagnostics": {name: part for name, part in diagnostics.items() if not isinstance(part, Tensor)},
        "extras": query.extras,
        "contrast": asdict(context.contrast),
        "value_profiles": [asdict(profile) for profile in context.value_profiles],
        "gain_profiles": [asdict(profile) for profile in context.gain_profiles],
        "encoder": result.encoder.to_json(),
        "model": description,
    }
    groups = {"query": {"states": query.states, "history": query.history}, "diagnostics": diagnostics, "model": weights}
    arrays = {
        f"{group}/{name}": tensor.detach().cpu().numpy()
        for group, tensors in groups.items()
        for name, tensor in tensors.items()
        if isinstance(tensor, Tensor)
    }
    return manifest, arrays | {"values": result.values, "intervals": result.intervals, "support": result.support}


def _pack_model(result: Result) -> tuple[Any, dict[str, Tensor]]:
    from mixedac_pl.modules.portable import describe

    try:
        return describe(result.model), result.model.state_dict() if isinstance(result.model, nn.Module) else {}
    except InputError as error:
        warnings.warn(f"The result is saved without its model, and will not predict. {error}", stacklevel=5)
        return None, {}


def _unpack(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    from mixedac_pl.evaluation.methods import named_methods
    from mixedac_pl.modules.portable import rebuild

    def tensors(group: str) -> dict[str, Any]:
        parted = ((key.partition("/"), array) for key, array in arrays.items())
        return {name: torch.from_numpy(array) for (owner, _, name), array in parted if owner == group}

    # A file can only name classes that are imported already. This imports ours.
    named_methods()
    model: Any = rebuild(manifest["model"], tensors("model"))
    if isinstance(model, nn.Module):
        model.eval()
    contrast = manifest["contrast"]
    extras: dict[str, np.ndarray] = {name: np.array(cells, _kind(cells)) for name, cells in manifest["extras"].items()}
    return Result(
        value=float(manifest["value"]),
        interval=_quantity(manifest).interval,
        values=arrays["values"],
        intervals=arrays["intervals"],
        support=arrays["support"],
        warnings=[Caution(**caution) for caution in manifest["warnings"]],
        episodes=int(manifest["episodes"]),
        steps=int(manifest["steps"]),
        read=tuple(manifest["read"]),
        settings=Settings(**manifest["settings"]),
        diagnostics=Diagnostics(**manifest["diagnostics"], **tensors("diagnostics")),
        query=Query(**tensors("query"), extras=extras),
        model=model,
        encoder=StateEncoder.from_json(manifest["encoder"]),
        context=FixedContext(
            Contrast(_quantity(contrast["logger"]), _quantity(contrast["difference"]), contrast["obstacle"]),
            tuple(map(_profile, manifest["value_profiles"])),
            tuple(map(_profile, manifest["gain_profiles"])),
        ),
    )


def _kind(cells: list[Any]) -> type:
    return float if all(isinstance(cell, float) for cell in cells) else object


def _quantity(stored: dict[str, Any]) -> Quantity:
    low, high = map(float, stored["interval"])
    return Quantity(float(stored["value"]), (low, high))


def _profile(stored: dict[str, Any]) -> Profile:
    arrays = {name: np.array(part) for name, part in stored.items() if name not in ("column", "categories")}
    return Profile(stored["column"], tuple(stored["categories"]), **arrays)


def _jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
