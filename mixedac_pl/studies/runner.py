"""Run a study's units on all cores, and write its report."""

import os
import sys
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd
from tqdm import tqdm

from mixedac_pl.errors import InputError
from mixedac_pl.files import is_out_of_space
from mixedac_pl.report.records import csv_text
from mixedac_pl.seeding import seeded
from mixedac_pl.studies.config import Plan, Unit
from mixedac_pl.studies.outputs import Output, Table, write_text
from mixedac_pl.studies.store import Store
from mixedac_pl.studies.study import Trial
from mixedac_pl.workers import in_parallel


@dataclass(frozen=True, eq=False)
class Findings:
    """All that a study's folder holds.

    Attributes:
        folder: Where the rows, tables and figures are.
        rows: Every measurement.
        failures: One line for each failed repetition, with its ``error``.
        report: The text of ``report.md``.
    """

    folder: Path
    rows: pd.DataFrame
    failures: pd.DataFrame
    report: str


def run_study(
    plan: Plan,
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    shard: tuple[int, int] = (1, 1),
    retry_failed: bool = False,
    progress: bool = False,
) -> Findings:
    """Run what ``out/<name>`` still lacks, then report on all that it holds.

    Args:
        plan: From ``load_plan``.
        out: The folder that studies keep their own folders and their shared work in.
        workers: Processes of one thread each. None uses all cores, and 1 stays in this process.
        shard: ``(i, n)`` runs every ``n``-th repetition from the ``i``-th, counted from 1.
        retry_failed: Run failed units again.
        progress: Whether to show progress on standard error.
    """
    if not 1 <= shard[0] <= shard[1]:
        raise InputError(f"There is no shard {shard[0]} of {shard[1]}. Count them from 1, as in 1/4.")
    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. Give at least 1.")
    _check(plan)
    store = Store(Path(out) / plan.name)
    store.admit(plan)
    units = [unit for unit in plan.units if (unit.seed - plan.first_seed) % shard[1] == shard[0] - 1]
    todo = [unit for unit in units if not store.has(unit, count_failed=not retry_failed)]
    work = partial(_run, replace(plan, units=()), store, Path(out) / "shared")
    bar = tqdm(desc=plan.name, total=len(units), initial=len(units) - len(todo), disable=not progress, mininterval=1)
    with bar:
        for unit, error in zip(todo, in_parallel(work, todo, workers), strict=True):
            bar.update()
            if error and progress:
                bar.write(f"{unit.method.name} failed on {unit.problem}, seed {unit.seed}: {error}", file=sys.stderr)
    return report_study(plan, out)


def report_study(plan: Plan, out: str | os.PathLike[str], merge: Sequence[str | os.PathLike[str]] = ()) -> Findings:
    """Write the tables and figures of stored rows, after taking in those that other ``out`` folders hold."""
    store = Store(Path(out) / plan.name)
    for other in merge:
        store.merge(Store(Path(other) / plan.name))
    rows, units = store.load()
    failures = units[units["error"].notna()].drop(columns="seconds")
    failures = failures.assign(error=[error.splitlines()[0] for error in failures["error"]])
    outputs: list[Output] = list(plan.build().report(rows)) if len(rows) else []
    note = "Failed repetitions are left out of the tables above. Their tracebacks are under `units/`."
    outputs.append(Table("budget", "Repetitions", _budget(units), note if len(failures) else ""))
    if len(failures):
        outputs.append(Table("failures", "Failures", failures))
    else:
        (store.folder / "failures.csv").unlink(missing_ok=True)
    vectors = [name for name in rows if rows[name].map(lambda cell: isinstance(cell, list | dict)).any()]
    write_text(csv_text(rows.drop(columns=vectors)), store.folder / "rows.csv")
    report = "\n\n".join([f"# {plan.name}", plan.description, *(part.write(store.folder) for part in outputs)]) + "\n"
    write_text(report, store.folder / "report.md")
    return Findings(store.folder, rows, failures, report)


def _check(plan: Plan) -> None:
    """Meet a mistake in the config now, and not as a thousand failed repetitions."""
    plan.build()
    for unit in plan.units:
        if unit.seed == plan.first_seed:
            _ = Trial(unit.problem, unit.setup, unit.seed, Path()).problem
            if unit.method.class_path is not None:
                unit.method.build()


def _budget(units: pd.DataFrame) -> pd.DataFrame:
    groups = units.groupby(["problem", "method"], sort=False)
    return groups.agg(run=("seed", "count"), failed=("error", "count"), seconds=("seconds", "mean")).reset_index()


def _run(plan: Plan, store: Store, cache: Path, unit: Unit) -> str | None:
    """Store a unit's rows, or the error that ends it, which is also returned."""
    start = time.process_time()
    try:
        # Code that draws from the global generator then repeats too, whichever process it lands in.
        with seeded(unit.seed):
            trial = Trial(unit.problem, unit.setup, unit.seed, cache)
            rows = [dict(row) for row in plan.build().run(trial, unit.method)]
        store.save(unit, rows, time.process_time() - start)
    except Exception as error:
        if is_out_of_space(error):
            raise
        summary = f"{type(error).__name__}: {' '.join(str(error).split())}"
        store.save(unit, [], time.process_time() - start, f"{summary}\n{traceback.format_exc()}")
        return summary
    return None
