"""Single decisions, beside DoubleML and EconML on the same logs and on one thread.

python -m venv .venv-peers && .venv-peers/bin/pip install doubleml econml lightgbm
python benchmarks/decisions.py runs/decisions

The peers' answers are kept in the folder, and ours are made anew.
"""

import argparse
import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import numpy as np
import pandas as pd
from common import cpu_seconds

from mixedac_pl import evaluate, improve

PYTHON = os.environ.get("PEERS_PYTHON", ".venv-peers/bin/python")
EFFECTS = ("irm", "heterogeneous", "ihdp", "nonlinear", "skewed", "many_actions", "irm_large")
POLICIES = ("uplift_linear", "uplift_steps", "uplift_regions")


def states(x: np.ndarray) -> pd.DataFrame:
    """A table of state columns."""
    return pd.DataFrame(x).add_prefix("state_")


def records(path: Path) -> Iterator[dict[str, Any]]:
    """Each side's error and seconds on one log. A policy's error is its regret."""
    log = dict(np.load(path))
    table = states(log["x"]).assign(action=log["action"].astype(int), reward=log["reward"])
    options = {"gamma": 0, "behavior_prob": float(log["chance"]) if "chance" in log else None}
    if "fresh" in log:
        seconds, action = cpu_seconds(lambda: improve(table, **options).act(states(log["fresh"])))
        yield {
            "side": "ours",
            "error": np.mean(np.abs(log["effect"]) * (action != (log["effect"] > 0))),
            "seconds": seconds,
        }
    else:
        seconds, gain = cpu_seconds(lambda: evaluate(table, target=1, baseline=0, **options).difference)
        holds = float(gain.interval[0] <= log["truth"] <= gain.interval[1])
        yield {"side": "ours", "error": gain.value - log["truth"], "seconds": seconds, "holds": holds}
    for side, (found, seconds) in json.loads(path.with_suffix(".json").read_text()).items():
        yield {"side": side, "error": found - log.get("truth", 0), "seconds": seconds}


def false_proposals(first: int, count: int) -> int:
    """On how many logs with nothing to find ``improve`` says ``better``."""

    def verdict(random: np.random.Generator) -> str:
        x = random.normal(size=(500, 5))
        log = states(x).assign(action=random.integers(2, size=500), reward=x[:, 0] + random.normal(size=500))
        return improve(log, gamma=0, behavior_prob=0.5).verdict

    return sum(verdict(np.random.default_rng(seed)) == "better" for seed in range(first, first + count))


def main() -> None:
    """Print each side's RMSE or mean regret, its median seconds, and our coverage."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=20, help="logs of each problem, but one of irm_large")
    parser.add_argument("--problems", nargs="*", default=EFFECTS + POLICIES)
    parser.add_argument("--empty", type=int, default=200, help="logs with nothing to find")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    false_proposals(0, 1)  # Imports are not timed on either side.
    for problem in options.problems:
        count = 1 if problem == "irm_large" else options.count
        paths = [options.folder / f"{problem}-{options.first + at}.npz" for at in range(count)]
        if not paths[-1].with_suffix(".json").exists():
            script = Path(__file__).with_name("decisions_peers.py")
            subprocess.run([PYTHON, script, options.folder, str(options.first), str(count), problem], check=True)
        sides = pd.DataFrame(row for path in paths for row in records(path)).groupby("side", sort=False)
        error = sides.error.mean() if problem in POLICIES else sides.error.apply(lambda own: (own**2).mean() ** 0.5)
        table = pd.DataFrame({"error": error, "ours over it": error["ours"] / error, "seconds": sides.seconds.median()})
        coverage = "" if problem in POLICIES else f", our coverage {sides.holds.mean()['ours']:.0%}"
        print(f"\n{problem}, {count} logs{coverage}\n{table.round(4).to_string(index_names=False)}", flush=True)
    print(f"\n`better` on {false_proposals(options.first, options.empty)} of {options.empty} logs with nothing to find")


if __name__ == "__main__":
    main()
