"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Line(NamedTuple):
    """One row of the table: the work, what each side took, and the ratio that was aimed at and reached."""

    work: str
    ours: str
    other: str
    ratio: str
    goal: str


def cpu_seconds(work: Callable[[], Any]) -> tuple[float, Any]:
    """Run one-threaded work, and return its CPU time, which other load disturbs less, with its result."""
    began = time.process_time()
    result = work()
    return time.process_time() - began, result
