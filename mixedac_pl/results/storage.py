"""Opening a saved result, of this release or an earlier one. Nothing in the file is ever run."""

import json
import os
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Check, Diagnostics, ReturnCurve
from mixedac_pl.findings.bounds import Bounds
from mixedac_pl.findings.distribution import Distribution, Returns
from mixedac_pl.findings.groups import Group, Groups
from mixedac_pl.findings.policy import Context, Contrast, Settings
from mixedac_pl.findings.profiles import Actions, Profile
from mixedac_pl.findings.quantities import Ledger
from mixedac_pl.logs import Query, StateEncoder
from mixedac_pl.modules.portable import rebuild
from mixedac_pl.results.proposal import restored
from mixedac_pl.results.result import Result
from mixedac_pl.results.writing import FORMAT, FORMAT_VERSION, MODEL_FILE

MAX_UNPACKED_BYTES = 2**33
_SIDES = ("target", "logger", "baseline")

# What NumPy, zipfile and our own constructors raise on a file that is not what it should be.
_DAMAGE = (ArithmeticError, AttributeError, EOFError, LookupError, MemoryError, OSError, RuntimeError, TypeError)


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result or a proposal that ``save`` wrote, or the one in a folder that ``--out`` wrote.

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
        manifest, arrays = _read(path)
        result = _unpack(manifest, arrays)
        return restored(result, manifest["proposal"]) if "proposal" in manifest else result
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


def _unpack(manifest: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    encoder = StateEncoder.from_json(manifest["encoder"])
    shared: dict[str, Any] = {name: int(manifest[name]) for name in ("episodes", "steps")}
    shared |= {"read": tuple(manifest["read"]), "query": _query(manifest, arrays, encoder), "encoder": encoder}
    # What version 1 lacks has a default, here and in the dataclasses.
    ledger = Ledger(manifest["settings"]["level"], manifest.get("estimates", ()))
    others = enumerate(manifest.get("others", ()))
    rest = tuple(_outcome(other, _under(f"other{number}", arrays), shared, ledger) for number, other in others)
    return replace(_outcome(manifest, arrays, shared, ledger), others=rest)


def _outcome(manifest: dict[str, Any], arrays: dict[str, np.ndarray], shared: dict[str, Any], ledger: Ledger) -> Result:
    model: Any = rebuild(manifest["model"], _tensors("model", arrays))
    if isinstance(model, nn.Module):
        model.eval()
    target, actions = ledger.read(manifest), manifest.get("actions")
    return Result(
        target=target,
        values=arrays["values"],
        intervals=arrays["intervals"],
        support=arrays["support"],
        warnings=[Caution(**caution) for caution in manifest["warnings"]],
        settings=Settings(**manifest["settings"]),
        diagnostics=Diagnostics(**manifest["diagnostics"], **_tensors("diagnostics", arrays)),
        model=model,
        context=Context(
            _contrast(manifest["contrast"], arrays, ledger),
            tuple(map(_profile, manifest["value_profiles"])),
            tuple(map(_profile, manifest["gain_profiles"])),
            {name: _groups(groups, ledger) for name, groups in manifest.get("segments", {}).items()},
            actions and Actions(tuple(map(tuple, actions["rows"])), tuple(map(_profile, actions["profiles"]))),
        ),
        notes=tuple(manifest.get("notes", ())),
        missing_share=float(manifest.get("missing_share", 0)),
        **shared,
    )


def _query(manifest: dict[str, Any], arrays: dict[str, np.ndarray], encoder: StateEncoder) -> Query:
    extras = {
        name: arrays[f"extras/{at}"] if cells is None else np.array(cells, _kind(cells))
        for at, (name, cells) in enumerate(manifest["extras"].items())
    }
    parts = _tensors("query", arrays)
    if "codes" in parts:
        return Query.from_codes(arrays["query/codes"], encoder, parts.get("history"), extras)
    return Query(**parts, extras=extras)


def _contrast(stored: dict[str, Any], arrays: dict[str, np.ndarray], ledger: Ledger) -> Contrast:
    groups, distribution = _groups(stored["groups"], ledger) if "groups" in stored else None, None
    if sides := {side: stored[f"{side}_returns"] for side in _SIDES if f"{side}_returns" in stored}:
        curves = {
            one["curve"]: ReturnCurve(**_tensors(one["curve"], arrays), dof=one["dof"], count=one.get("worth", np.inf))
            for one in sides.values()
        }
        of: dict[str, Any] = {
            side: Returns(curves[one["curve"]], ledger.pairing, one["count"], one["answerable"])
            for side, one in sides.items()
        }
        distribution = Distribution(**vars(of.pop("target")), **of)
    bounds = Bounds(**stored["bounds"]) if stored.get("bounds") else None
    quantities = ledger.read(stored["logger"]), ledger.read(stored["difference"])
    checks = tuple(Check(**check) for check in stored.get("checks", ()))
    baseline = ledger.read(stored["baseline"]) if "baseline" in stored else None
    return Contrast(*quantities, stored["obstacle"], groups, distribution, bounds, checks, baseline)


def _groups(stored: dict[str, Any], ledger: Ledger) -> Groups:
    rows = [Group(name, count, *map(ledger.read, parts)) for name, count, *parts in stored["rows"]]
    return Groups(tuple(rows), tuple((first, second) for first, second in stored["unlike"]))


def _under(group: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key.removeprefix(f"{group}/"): array for key, array in arrays.items() if key.startswith(f"{group}/")}


def _tensors(group: str, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    return {name: torch.from_numpy(array) for name, array in _under(group, arrays).items()}


def _kind(cells: list[Any]) -> type:
    return float if all(isinstance(cell, float) for cell in cells) else object


def _profile(stored: dict[str, Any]) -> Profile:
    arrays = {name: np.array(part) for name, part in stored.items() if name not in ("column", "categories")}
    return Profile(stored["column"], tuple(stored["categories"]), **arrays)
