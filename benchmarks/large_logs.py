"""``mixedac evaluate`` on large Parquet logs: ten million rows, and two ranks against one."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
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


def decisions(count: int = 2 * 10**6) -> Iterator[Line]:
    """The same for single decisions among 200 items, of which the target's earns 1 more than the others."""
    with tempfile.TemporaryDirectory() as folder:
        for part in range(count // 10**6):
            random = np.random.default_rng(part)
            x, item = random.normal(size=(10**6, 4)), random.integers(200, size=10**6)
            table = pd.DataFrame(x).add_prefix("state_").assign(action=item, behavior_prob=1 / 200)
            table.assign(reward=x[:, 0] + (item == 7) + random.normal(size=10**6)).to_parquet(
                f"{folder}/{part}.parquet"
            )
        run = run_python("-m", "mixedac_pl", "evaluate", folder, "--gamma=0", "--target=7", "--json", "--quiet")
    measured = f"{run.cpu:.0f} s, {run.peak:.0f} MiB"
    yield Line(f"`evaluate` on {count:,} single decisions", measured, "", f"error of J {run.said['value'] - 1:+.3f}")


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
