"""``mixedac evaluate --out`` on logs that are small as files and huge once encoded.

Run it with the names of some cases, or with none for all. ``--reading`` stops once the episodes have been fetched.
"""

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from common import Line, run_python


class Case(NamedTuple):
    """A log of single decisions by a uniform logger. Only action 0 changes the reward, by 1."""

    work: str
    rows: int
    actions: int = 2
    category_columns: int = 0


CASES = {
    "categories": Case("1 million rows with a column of 1,000 categories", 10**6, category_columns=1),
    "actions": Case("1 million rows with 500 actions", 10**6, actions=500),
    "many_actions": Case("20,000 rows with 5,000 actions", 20_000, actions=5_000),
    "wide": Case("12,000 rows with nine columns of 1,000 categories", 12_000, category_columns=9),
    # Last, since reading its long answer raises this process's peak, which a later child would start from.
    "episodes": Case("3 million episodes of one step", 3 * 10**6),
}
CATEGORIES, GAMMA = 1_000, 0.9
TRUE_VALUE = 1.0  # Of always taking action 0.


def measure(*names: str, reading: bool = False) -> Iterator[Line]:
    """Each log is written by one fresh process and used by another, as a child's peak starts at its parent's."""
    for name in names or CASES:
        with tempfile.TemporaryDirectory() as folder:
            log, out = Path(folder, "log.parquet"), Path(folder, "run")
            run_python(__file__, "--write", log, name)
            if reading:
                run = run_python(__file__, "--read", log)
                found = f"{run.said:,} steps"
            else:
                flags = f"--gamma={GAMMA}", "--target=always:0", f"--out={out}", "--json", "--quiet"
                run = run_python("-m", "mixedac_pl", "evaluate", log, *flags)
                found = f"error of J {run.said['value'] - TRUE_VALUE:+.3f}"
        yield Line(CASES[name].work, f"{run.cpu:.0f} s, {run.peak:,.0f} MiB", "", found)


def _write(path: str, case: Case) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, rows = np.random.default_rng(0), case.rows
    state, action = random.standard_normal(rows), random.permutation(rows) % case.actions
    columns = {"episode": np.arange(rows), "state_x": state, "action": action}
    labels = pa.array([f"kind {label}" for label in range(CATEGORIES)])
    for column in range(case.category_columns):
        columns[f"state_kind_{column}"] = labels.take(random.permutation(rows) % CATEGORIES)
    columns["reward"] = state + (action == 0) + random.standard_normal(rows)
    columns |= {"terminal": np.ones(rows, bool), "behavior_prob": np.full(rows, 1 / case.actions)}
    pq.write_table(pa.table(columns), path)


def _read(path: str) -> int:
    """Open and check the log, take its starts, and fetch every episode once."""
    import torch

    from mixedac_pl.logs import open_log

    with open_log(path, gamma=GAMMA) as log:
        assert len(log.source.start_codes) == log.start_count
        return sum(log.source.select(index).steps for index in torch.arange(len(log.source)).split(log.chunk_steps))


def main() -> None:
    """Print the CPU time and the peak resident memory of each case."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(CASES)}")
    parser.add_argument("--reading", action="store_true", help="measure only the reader")
    for flag in ("--write", "--read"):
        parser.add_argument(flag, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    if arguments.write:
        json.dump(_write(arguments.write, CASES[arguments.names[0]]), sys.stdout)
    elif arguments.read:
        json.dump(_read(arguments.read), sys.stdout)
    else:
        os.environ["OMP_NUM_THREADS"] = "1"
        for line in measure(*arguments.names, reading=arguments.reading):
            print(f"| {' | '.join(filter(None, line))} |", flush=True)


if __name__ == "__main__":
    main()
