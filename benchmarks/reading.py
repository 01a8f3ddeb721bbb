"""Streaming a CSV file, and rows that are not grouped by episode, against grouped Parquet."""

import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import Line, Run, run_python
from linear_log import write

ROWS = 2 * 10**6


def measure() -> Iterator[Line]:
    """Each file is read by a fresh process, so that the peak belongs to the reader alone."""
    plain = _run("log.parquet", grouped=True)
    for kind, run in (
        ("CSV", _run("log.csv", grouped=True)),
        ("ungrouped Parquet", _run("log.parquet", grouped=False)),
    ):
        sides = (f"{one.said:.1f} s, {one.peak:.0f} MiB" for one in (run, plain))
        work = f"reading 2 million rows of {kind}, against grouped Parquet"
        yield Line(work, *sides, f"{run.said / plain.said:.1f} times the time")


def _run(name: str, *, grouped: bool) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        return run_python(__file__, write(Path(folder, name), ROWS, grouped=grouped))


def _read(path: str) -> None:
    """Open and check the log, then fetch all its episodes once."""
    import torch

    from mixedac_pl.logs import open_log

    began = time.process_time()
    with open_log(path, stream=True) as log:
        for index in torch.arange(len(log.source)).split(1000):
            log.source.select(index)
    print(json.dumps(time.process_time() - began))


if __name__ == "__main__":
    _read(sys.argv[1])
