"""The files of ``--out``."""

from __future__ import annotations

import html
import json
import os
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mixedac_pl.files import atomic_folder, is_out_of_space
from mixedac_pl.report.records import FORMAT_VERSION, MODEL_FILE, csv_pieces, json_pieces, strict

if TYPE_CHECKING:
    from mixedac_pl.results.comparison import Comparison
    from mixedac_pl.results.quantities import Quantity
    from mixedac_pl.results.result import Result

__all__: list[str] = []

EVENTS, REPORT = "tensorboard", "report.html"
_NUMBERS, _SETTINGS = "result.json", "settings.json"


def run_folder(path: str | os.PathLike[str], *, overwrite: bool = False) -> AbstractContextManager[Path]:
    """Claim a folder for one run. Overwriting removes all that an earlier run wrote there, and nothing else."""
    return atomic_folder(path, overwrite=overwrite, earlier=_earlier_files)


def write_result(result: Result, folder: Path, command: str | None = None) -> None:
    """Fill a folder with the report of one policy. ``command`` is the command line that repeats the run."""
    _write(folder / _NUMBERS, json_pieces(result.record()))
    _write(folder / "values.csv", csv_pieces(result.frames()))
    _write_groups(folder, [({}, result)])
    result.save(folder / MODEL_FILE)
    _draw(result, folder, {"target": result.target, "logger": result.logger, "difference": result.difference})
    _write_settings(folder, vars(result.settings), command)


def write_comparison(comparison: Comparison, folder: Path, command: str | None = None) -> None:
    """Fill a folder with the report of several policies."""
    _write(folder / _NUMBERS, json_pieces(comparison.record()))
    _write(folder / "ranking.csv", csv_pieces([comparison.to_frame()]))
    pairs = [(p.first, p.second, p.difference.value, *p.difference.interval, p.verdict.value) for p in comparison.pairs]
    columns = ["first", "second", "difference", "low", "high", "verdict"]
    _write(folder / "differences.csv", csv_pieces([pd.DataFrame(pairs, columns=columns)]))
    _write_groups(folder, [({"policy": name}, result) for name, result in comparison.results.items()])
    # Numbered, because a policy's name need not be fit for a file.
    models = {name: f"models/{number}.npz" for number, name in enumerate(comparison.results, 1)}
    for name, result in comparison.results.items():
        result.save(folder / models[name])
    _draw(comparison, folder, {place.name: place.estimate for place in comparison.ranking})
    settings = vars(comparison.any_result.settings)
    _write_settings(folder, settings | {"target": comparison.targets, "models": models}, command)


def _write(path: Path, pieces: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(pieces)


def _write_groups(folder: Path, results: Iterable[tuple[dict[str, str], Result]]) -> None:
    frames = [
        groups.assign(**labels, **({"outcome": name} if result.others else {}))
        for labels, result in results
        for name, one in result.outcomes.items()
        if (groups := one.groups) is not None
    ]
    if frames:
        _write(folder / "groups.csv", csv_pieces(frames))


def _draw(outcome: Result | Comparison, folder: Path, quantities: Mapping[str, Quantity]) -> None:
    with _dispensable("The report"):
        _write(folder / REPORT, [outcome.to_html()])
    with _dispensable("The summary for TensorBoard"):
        _write_events(folder, quantities, outcome.summary())


@contextmanager
def _dispensable(what: str) -> Iterator[None]:
    """A fault in a picture must not cost the numbers, which may have taken hours. A full disk is no such fault."""
    try:
        yield
    except Exception as error:
        if is_out_of_space(error):
            raise
        reason = " ".join(f"{type(error).__name__}: {error}".split())
        warnings.warn(f"{what} could not be drawn ({reason}). The numbers and the model are complete.", stacklevel=1)


def _write_settings(folder: Path, settings: Mapping[str, Any], command: str | None) -> None:
    """Written last, since it lists the other files."""
    written = [path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [path.as_posix() for path in written if path.parts[0] != EVENTS]
    record = {"format_version": FORMAT_VERSION, **settings, "directory": str(Path.cwd()), "command": command}
    _write(folder / _SETTINGS, json_pieces(strict(record | {"files": files})))


def _earlier_files(folder: Path) -> list[Path]:
    # A model that stayed would answer in place of the new run's, so models go even where the settings are lost.
    models = [folder / MODEL_FILE, *(path for path in folder.glob("models/*.npz") if path.stem.isdecimal())]
    found = [path for path in models if _is_saved_result(path)]
    try:
        settings = json.loads((folder / _SETTINGS).read_bytes())
        # The first release listed no files.
        tables = ["ranking.csv", "differences.csv"] if "models" in settings else ["values.csv", MODEL_FILE]
        names = settings.get("files", [REPORT, _NUMBERS, *tables, *settings.get("models", {}).values()])
        if {"format_version", "method"} <= set(settings):
            found += [*(folder / name for name in names), *folder.glob(f"{EVENTS}/**/events.out.tfevents.*")]
    except (AttributeError, FileNotFoundError, TypeError, ValueError):
        pass
    return [path for path in found if path.parent.resolve().is_relative_to(folder)]


def _is_saved_result(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "manifest.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def _write_events(folder: Path, quantities: Mapping[str, Quantity], summary: str) -> None:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder / EVENTS / "result")) as writer:
        for name, quantity in quantities.items():
            for part, number in zip(
                ("value", "low", "high"), strict([quantity.value, *quantity.interval]), strict=True
            ):
                if number is not None:
                    writer.add_scalar(f"{name}/{part}", number)
        writer.add_text("summary", f"<pre>{html.escape(summary)}</pre>")
