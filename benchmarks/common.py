"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple


class Line(NamedTuple):
    """One row of the table: the work, what each side took, and their ratio."""

    work: str
    ours: str
    other: str
    ratio: str


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Run one-threaded work, and return its CPU time, which other load disturbs less, with its result."""
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


class Run(NamedTuple):
    """A process's seconds by the clock and of CPU, its peak memory in MiB, and the JSON that it printed."""

    wall: float
    cpu: float
    peak: float
    said: Any


def run_python(*arguments: object, folder: Path | str | None = None) -> Run:
    """Measure a fresh interpreter that is started in ``folder``."""
    command, began = [sys.executable, *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile() as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output, cwd=folder).pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
        output.seek(0)
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(seconds, usage.ru_utime + usage.ru_stime, peak, json.load(output))
