"""A problem's log and true values as files that ``mixedac evaluate`` reads."""

import json
import os
from dataclasses import asdict
from pathlib import Path

from mixedac_pl.envs import suite
from mixedac_pl.envs.problem import Problem
from mixedac_pl.files import atomic_folder
from mixedac_pl.logs import write_log, write_states

_FORMAT_VERSION = 1
_MANIFEST = "problem.json"
_TABLES = ("log.csv", "log.parquet", "states.csv", "states.parquet")


def write_recording(
    problem: Problem,
    folder: str | os.PathLike[str],
    *,
    seed: int = 0,
    ending: str = "csv",
    reference: bool = True,
    truncated: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write a log, the reference states with their values, and the settings. Return the paths of the tables."""
    folder = Path(folder)
    tables = [f"log.{ending}", f"states.{ending}"] if reference else [f"log.{ending}"]
    package = suite.__name__ if isinstance(problem, suite.SuiteProblem) else __package__
    manifest = {
        "format_version": _FORMAT_VERSION,
        "problem": {"class_path": f"{package}.{type(problem).__name__}", "init_args": asdict(problem)},
        "seed": seed,
        "truncated": truncated,
        "tables": tables,
    }
    with atomic_folder(folder, overwrite=overwrite, earlier=_earlier_tables, names=[*tables, _MANIFEST]) as scratch:
        episodes = problem.record(seed=seed)
        truth = problem.reference(truncated) if reference else None
        write_log(episodes, scratch / tables[0])
        if truth is not None:
            extras = {"reference_value": truth.values, "reference_stderr": truth.stderr}
            write_states(truth.states, scratch / tables[1], extras=extras)
        (scratch / _MANIFEST).write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
    return [folder / name for name in tables]


def _earlier_tables(folder: Path) -> list[str]:
    """They must go, as another problem's values beside this log would be read without complaint."""
    try:
        named = json.loads((folder / _MANIFEST).read_text(encoding="utf-8"))["tables"]
        return [_MANIFEST, *(name for name in _TABLES if name in named)]
    except (OSError, ValueError, KeyError, TypeError):
        return []
