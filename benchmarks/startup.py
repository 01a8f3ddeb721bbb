"""How long the commands that fit nothing take, against ``python -c "import torch"``."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from common import Line

SAVED = Path(__file__).parents[1] / "tests/release/saved"
ROUNDS = 3


def _cpu_seconds(arguments: list[object], code: int) -> float:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    _, status, usage = os.wait4(subprocess.Popen([sys.executable, *map(str, arguments)], **quiet).pid, 0)
    if os.waitstatus_to_exitcode(status) != code:
        raise RuntimeError(f"{arguments} did not exit with {code}")
    return usage.ru_utime + usage.ru_stime


def measure() -> Iterator[Line]:
    """The median CPU time of fresh processes, taken in turns."""
    with tempfile.TemporaryDirectory() as folder:
        bad = Path(folder, "log.csv")
        bad.write_text((SAVED / "log.csv").read_text().replace(",0.5,", ",-0.5,", 1))
        commands = {
            "torch": (["-c", "import torch"], 0),
            "`mixedac predict`": (["-m", "mixedac_pl", "predict", SAVED / "run", SAVED / "states.csv"], 0),
            "refusing a bad file": (["-m", "mixedac_pl", "evaluate", bad, "--gamma=0.9", f"--out={folder}/run"], 2),
        }
        rounds = [{work: _cpu_seconds(*command) for work, command in commands.items()} for _ in range(ROUNDS)]
    seconds = {work: median(one[work] for one in rounds) for work in commands}
    torch = seconds.pop("torch")
    for work, ours in seconds.items():
        yield Line(work, f"{ours:.2f} s", f"importing torch, {torch:.2f} s", f"{ours / torch:.2f} times its time")


if __name__ == "__main__":
    for line in measure():
        print(f"| {' | '.join(line)} |")
