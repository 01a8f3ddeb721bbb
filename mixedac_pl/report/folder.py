"""The files of ``--out``."""

import html
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mixedac_pl.report.records import FORMAT_VERSION, csv_text, json_text, strict
from mixedac_pl.results.comparison import Comparison
from mixedac_pl.results.quantities import Quantity
from mixedac_pl.results.result import Result
from mixedac_pl.results.storage import MODEL_FILE

__all__: list[str] = []

EVENTS = "tensorboard"


def write_result(result: Result, folder: Path, command: str | None = None) -> None:
    """Fill a folder with the report of one policy. ``command`` is the command line that repeats the run."""
    _write(folder / "report.html", result.to_html())
    _write(folder / "result.json", json_text(result.to_dict()))
    _write(folder / "values.csv", csv_text(result.to_frame()))
    _write_settings(folder, vars(result.settings), command)
    result.save(folder / MODEL_FILE)
    target = Quantity(result.value, result.interval)
    _write_events(
        folder, {"target": target, "logger": result.logger, "difference": result.difference}, result.summary()
    )


def write_comparison(comparison: Comparison, folder: Path, command: str | None = None) -> None:
    """Fill a folder with the report of several policies."""
    _write(folder / "report.html", comparison.to_html())
    _write(folder / "result.json", json_text(comparison.to_dict()))
    _write(folder / "ranking.csv", csv_text(comparison.to_frame()))
    pairs = [(p.first, p.second, p.difference.value, *p.difference.interval, p.verdict.value) for p in comparison.pairs]
    columns = ["first", "second", "difference", "low", "high", "verdict"]
    _write(folder / "differences.csv", csv_text(pd.DataFrame(pairs, columns=columns)))
    # Numbered, because a policy's name need not be fit for a file.
    models = {name: f"models/{number}.npz" for number, name in enumerate(comparison.results, 1)}
    for name, result in comparison.results.items():
        result.save(folder / models[name])
    settings = vars(next(iter(comparison.results.values())).settings)
    _write_settings(folder, settings | {"target": comparison.targets, "models": models}, command)
    _write_events(folder, {place.name: place.estimate for place in comparison.ranking}, comparison.summary())


def _write(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", newline="\n")


def _write_settings(folder: Path, settings: Mapping[str, Any], command: str | None) -> None:
    record = {"format_version": FORMAT_VERSION, **settings, "directory": str(Path.cwd()), "command": command}
    _write(folder / "settings.json", json_text(strict(record)))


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
