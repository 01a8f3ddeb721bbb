"""``mixedac evaluate`` on large Parquet logs: against release 9901d81, and on two ranks against one."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import Line, run_python
from linear_log import GAMMA, TRUE_VALUE, write

RELEASE = os.environ.get("RELEASE_CHECKOUT", ".first-release")


def rows() -> Iterator[Line]:
    """The whole command, which also fits the logger's own value, in CPU seconds."""
    if not Path(RELEASE, "mixedac_pl").is_dir():
        raise SystemExit(f"{RELEASE} holds no checkout of release 9901d81. Run: make .first-release")
    with tempfile.TemporaryDirectory() as folder:
        log = write(Path(folder, "log.parquet"), 10**7)
        command = "-m", "mixedac_pl", "evaluate", log, f"--gamma={GAMMA}", "--json", "--quiet"
        # With -m, the working folder comes first among the places to import from.
        runs = [run_python(*command, folder=checkout) for checkout in (Path(__file__).parents[1], RELEASE)]
    sides = (f"{one.cpu:.0f} s, {one.peak:.0f} MiB, error of J {one.said['value'] - TRUE_VALUE:+.3f}" for one in runs)
    ratio = f"{runs[1].cpu / runs[0].cpu:.2f} times faster"
    yield Line("`evaluate` on 10 million rows, against release 9901d81", *sides, ratio)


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
