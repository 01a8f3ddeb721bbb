"""``mixedac evaluate`` on large Parquet logs: against itself at a tenth of the size, and on two ranks against one."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet
from common import Line

WIDTH, STEPS, CHUNK, GAMMA = 39, 50, 100_000, 0.9
DECAY, PUSH, TARGET = 0.8, 0.5, 0.8
# The reward is the first state column, which starts at 0 on average, and which action 1 pushes up.
TRUE_VALUE = GAMMA * PUSH * TARGET / ((1 - GAMMA) * (1 - GAMMA * DECAY))


class Run(NamedTuple):
    """Wall-clock and CPU seconds with imports, the peak memory of the largest process in MiB, and the answer."""

    wall: float
    cpu: float
    peak: float
    value: float


def columns_of(episodes: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Some episodes of a linear system under a fair coin."""
    action = random.integers(2, size=(len(episodes), STEPS))
    state = random.standard_normal((len(episodes), STEPS, WIDTH))
    state[:, 1:, 0] += PUSH * action[:, :-1]
    for step in range(1, STEPS):
        state[:, step] += DECAY * state[:, step - 1]
    state, action = state.reshape(-1, WIDTH), action.ravel()
    columns = {"episode": episodes.repeat(STEPS), "step": np.tile(np.arange(STEPS), len(episodes)), "action": action}
    columns |= {f"state_{part}": state[:, part] for part in range(WIDTH)}
    chance = np.where(action, TARGET, 1 - TARGET)
    return columns | {"reward": state[:, 0], "behavior_prob": np.full(len(action), 0.5), "target_prob": chance}


def write(path: Path, rows: int) -> Path:
    """A Parquet file of that many rows."""
    random = np.random.default_rng(0)
    schema = pa.table(columns_of(np.arange(1), random)).schema
    with pa.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for first in range(0, rows // STEPS, CHUNK // STEPS):
            writer.write_table(pa.table(columns_of(np.arange(first, first + CHUNK // STEPS), random)))
    return path


def run(log: Path, *flags: str) -> Run:
    """The whole command, which also fits the logger's own value."""
    command = [
        sys.executable,
        "-m",
        "mixedac_pl",
        "evaluate",
        str(log),
        f"--gamma={GAMMA}",
        "--json",
        "--quiet",
        *flags,
    ]
    began = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)
        seconds = time.perf_counter() - began
        if status:
            raise RuntimeError(f"{' '.join(command)} failed")
        output.seek(0)
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Run(seconds, usage.ru_utime + usage.ru_stime, peak, json.load(output)["value"])


def measure(kind: str) -> Iterator[Line]:
    """Compare sizes (``rows``) by CPU time, or numbers of processes (``ranks``) by the clock."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.parquet")
        if kind == "rows":
            other, ours = (run(write(log, rows)) for rows in (10**6, 10**7))
            work, goal = "`evaluate` on 10 million rows, against 1 million", "at most 12, under 2 GiB"
            seconds, ratio = (ours.cpu, other.cpu), f"{ours.cpu / other.cpu:.1f} times the time"
        else:
            other, ours = run(write(log, 2 * 10**6)), run(log, "--devices=2", "--strategy=ddp")
            work, goal = "`evaluate` on 2 million rows with two ranks, against one", "1.6, same result"
            seconds = ours.wall, other.wall
            ratio = f"{other.wall / ours.wall:.2f} times faster, J differs by {abs(ours.value - other.value):.0e}"
    sides = (
        f"{taken:.0f} s, {one.peak:.0f} MiB, error of J {one.value - TRUE_VALUE:+.3f}"
        for taken, one in zip(seconds, (ours, other), strict=True)
    )
    yield Line(work, *sides, ratio, goal)
