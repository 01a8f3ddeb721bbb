"""``mixedac evaluate`` on large Parquet logs: ten million rows, and two ranks against one."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import Line, run_python
from linear_log import GAMMA, TRUE_VALUE, write


def rows() -> Iterator[Line]:
    """The whole command, which also fits the logger's own value, in CPU seconds."""
    with tempfile.TemporaryDirectory() as folder:
        log = write(Path(folder, "log.parquet"), 10**7)
        command = "-m", "mixedac_pl", "evaluate", log, f"--gamma={GAMMA}", "--json", "--quiet"
        run = run_python(*command)
    measured = f"{run.cpu:.0f} s, {run.peak:.0f} MiB"
    yield Line("`evaluate` on 10 million rows", measured, "", f"error of J {run.said['value'] - TRUE_VALUE:+.3f}")


def ranks() -> Iterator[Line]:
    """The same work by the clock. Lightning starts the second rank only once the first has done its imports."""
    with tempfile.TemporaryDirectory() as folder:
        log = write(Path(folder, "log.parquet"), 2 * 10**6)
        two, one = (run_python(__file__, log, devices) for devices in (2, 1))
    agreement = f"J differs by {abs(two.said['value'] - one.said['value']):.0e}"
    for work, ours, other in (
        ("`evaluate` on 2 million rows with two ranks, against one", two.said["seconds"], one.said["seconds"]),
        ("the same with imports and the launch", two.wall, one.wall),
    ):
        yield Line(work, f"{ours:.0f} s", f"{other:.0f} s", f"{other / ours:.2f} times faster, {agreement}")


def _timed(log: str, devices: int) -> None:
    from mixedac_pl import AutoEstimator, evaluate
    from mixedac_pl.ranks import Ranks

    where = {"devices": devices, "strategy": "ddp"} if devices > 1 else {}
    Ranks.launch(**where).gather(None)
    began = time.perf_counter()
    record = evaluate(log, GAMMA, method=AutoEstimator(), trainer=where).to_dict()
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(json.dumps({"seconds": time.perf_counter() - began, "value": record["value"]}))


if __name__ == "__main__":
    _timed(sys.argv[1], int(sys.argv[2]))
