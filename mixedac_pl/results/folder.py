"""The files of ``--out``."""

import html
import json
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from mixedac_pl.files import AnyPath, atomic_folder, is_out_of_space
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.quantities import Quantity
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report.records import FORMAT_VERSION, csv_pieces, json_pieces, record_of, strict
from mixedac_pl.results.writing import MODEL_FILE, save

EVENTS, REPORT = "tensorboard", "report.html"
_NUMBERS, _SETTINGS = "result.json", "settings.json"


def run_folder(
    path: AnyPath, *, overwrite: bool, policies: int | None, grouped: bool, inputs: Collection[AnyPath]
) -> AbstractContextManager[Path]:
    """Claim a folder for one run, and give the scratch folder to fill.

    Args:
        path: The folder.
        overwrite: Whether to remove the files that an earlier run lists in its settings. No other is touched.
        policies: How many policies are compared, or None where one is evaluated.
        grouped: Whether the run has a table of groups.
        inputs: The paths that the run reads.
    """
    own = (
        ["values.csv", MODEL_FILE] if policies is None else ["ranking.csv", "differences.csv", *_model_files(policies)]
    )
    names = [REPORT, _NUMBERS, _SETTINGS, f"{EVENTS}/result/events", *own, *["groups.csv"] * grouped]
    return atomic_folder(path, overwrite=overwrite, earlier=_earlier_files, names=names, inputs=inputs)


def write_run(found: Findings | Standings, folder: Path, command: str | None = None) -> None:
    """Fill a folder with a report. ``command`` is the command line that repeats the run."""
    _write(folder / _NUMBERS, json_pieces(record_of(found)))
    if isinstance(found, Findings):
        settings = vars(found.settings)
        _write(folder / "values.csv", csv_pieces(found.frames()))
        _write_groups(folder, [({}, found)])
        found.save(folder / MODEL_FILE)  # type: ignore[attr-defined]
        quantities = {"target": found.target, "logger": found.logger, "difference": found.difference}
        quantities[found.settings.rival] = found.baseline
    else:
        settings, quantities = _write_comparison(found, folder), {one.name: one.estimate for one in found.ranking}
    with _dispensable("The report"):
        _write(folder / REPORT, [found.to_html()])  # type: ignore[union-attr]
    with _dispensable("The summary for TensorBoard"):
        _write_events(folder, quantities, str(found))
    files = [path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*")) if path.is_file()]
    record = {"format_version": FORMAT_VERSION, **settings, "directory": str(Path.cwd()), "command": command}
    _write(folder / _SETTINGS, json_pieces(strict(record | {"files": files})))


def _write_comparison(comparison: Standings, folder: Path) -> dict[str, Any]:
    _write(folder / "ranking.csv", csv_pieces([comparison.to_frame()]))
    pairs = [(p.first, p.second, p.difference.value, *p.difference.interval, p.verdict.value) for p in comparison.pairs]
    columns = ["first", "second", "difference", "low", "high", "verdict"]
    _write(folder / "differences.csv", csv_pieces([pd.DataFrame(pairs, columns=columns)]))
    _write_groups(folder, [({"policy": name}, result) for name, result in comparison.results.items()])
    models = dict(zip(comparison.results, _model_files(len(comparison.results)), strict=True))
    for name, result in comparison.results.items():
        save(result, folder / models[name])
    return vars(comparison.any_result.settings) | {"target": comparison.targets, "models": models}


def _write(path: Path, pieces: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(pieces)


def _write_groups(folder: Path, results: Iterable[tuple[dict[str, str], Findings]]) -> None:
    frames = [
        groups.assign(**labels, **({"outcome": name} if result.others else {}))
        for labels, result in results
        for name, one in result.outcomes.items()
        if (groups := one.groups) is not None
    ]
    if frames:
        _write(folder / "groups.csv", csv_pieces(frames))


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


def _model_files(count: int) -> list[str]:
    # Numbered, because a policy's name need not be fit for a file.
    return [f"models/{number}.npz" for number in range(1, count + 1)]


def _earlier_files(folder: Path) -> list[str]:
    with suppress(FileNotFoundError, KeyError, TypeError, ValueError):
        settings = json.loads((folder / _SETTINGS).read_bytes())
        if {"format_version", "method"} <= set(settings):
            return [*map(str, settings["files"]), _SETTINGS]
    return []


def _write_events(folder: Path, quantities: Mapping[str, Quantity], summary: str) -> None:
    from torch.utils.tensorboard import SummaryWriter

    with SummaryWriter(str(folder / EVENTS / "result")) as writer:
        for name, quantity in quantities.items():
            numbers = strict([quantity.value, *quantity.interval])
            for part, number in zip(("value", "low", "high"), numbers, strict=True):
                if number is not None:
                    writer.add_scalar(f"{name}/{part}", number)
        writer.add_text("summary", f"<pre>{html.escape(summary)}</pre>")
