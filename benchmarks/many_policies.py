"""How well and how fast ``compare`` ranks the swing-up's twelve actors, and what a second outcome costs.

python benchmarks/many_policies.py runs/many --seeds 5 --outcome-seeds 2
python benchmarks/many_policies.py runs/many --seeds 0 --outcome-seeds 0

A run skips what the folder holds, and prints the summary of all of it. Times are CPU seconds on one thread.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from common import cpu_seconds
from scipy.stats import gmean, spearmanr
from suite_fit import warm_up
from suite_summary import FIRST_SEED

from mixedac_pl import compare, evaluate
from mixedac_pl.envs import make_problem
from mixedac_pl.envs.suite import SETTINGS, SUITE
from mixedac_pl.files import atomic_file
from mixedac_pl.logs.writer import to_columns


def ranking(name: str, seed: int, setting: str, method: str) -> dict[str, Any]:
    """One ``compare`` of a problem's graded policies, beside one ``evaluate`` of its target with the verdict."""
    problem = make_problem(name, setting=setting)
    graded, asked = problem.graded_targets(), {"gamma": problem.gamma, "seed": seed, "method": method}
    actors, truth = {one.name: one.policy for one in graded}, {one.name: one.value for one in graded}
    # A log for each call, so that neither gains from what the other left on it.
    log, again = problem.record(seed=seed), problem.record(seed=seed)
    alone, _ = cpu_seconds(lambda: evaluate(log, target=problem.target, **asked).verdict)
    seconds, (comparison, pick) = cpu_seconds(lambda: (found := compare(again, actors, **asked), found.pick))
    estimates, values = [comparison.results[actor].value for actor in actors], list(truth.values())
    # The logger may be picked too.
    picked = truth[pick] if pick in truth else problem.behavior_value().value
    return {
        "pick": pick,
        "rank correlation": float(spearmanr(estimates, values).statistic),
        "regret / range": float((max(values) - picked) / np.ptp(values)),
        "evaluate s": alone,
        "compare s": seconds,
        "compare / evaluate": seconds / alone,
        "estimates": estimates,
        "truths": values,
    }


def outcomes(name: str, seed: int, setting: str, method: str) -> dict[str, Any]:
    """A fit with one reward column, and one with two. The second is the size of the next state's first column."""
    problem = make_problem(name, setting=setting)
    log = problem.record(seed=seed)
    table = pa.table({key: cells for key, cells in to_columns(log).items() if "target" not in key}).to_pandas()
    # The row that closes an episode has no reward.
    table.loc[table.reward.notna(), "cost"] = log.next_state[:, 0].abs().numpy()

    def fit(reward: str | list[str]) -> list[float]:
        result = evaluate(table, problem.gamma, problem.target, method=method, seed=seed, reward=reward)
        return [one.value for one in result.outcomes.values()]

    one, two = (cpu_seconds(lambda reward=reward: fit(reward))[0] for reward in ("reward", ["reward", "cost"]))
    return {"one s": one, "two s": two, "added / one": two / one - 1}


def summary(records: list[dict[str, Any]]) -> Iterator[str]:
    """Each log's figures, and then their middle and their worst."""
    for job in ("ranking", "outcomes"):
        table = pd.DataFrame([one for one in records if one["job"] == job])
        if table.empty:
            continue
        table = table.drop(columns=["job", "estimates", "truths"], errors="ignore").sort_values(["problem", "seed"])
        yield table.round(3).to_string(index=False)
        for name in ("rank correlation", "regret / range", "compare / evaluate", "added / one"):
            if name in table:
                column = table[name]
                mean = f"geometric mean {gmean(column):.3f}" if "evaluate" in name else f"mean {column.mean():.3f}"
                worst = column.min(skipna=False) if name == "rank correlation" else column.max()
                yield f"{name}: {mean}, median {column.median():.3f}, worst {worst:.3f}"


def main() -> None:
    """Run what is missing, and print the summary."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("folder", type=Path)
    add("--setting", choices=SETTINGS, default="development")
    add("--method", default="auto")
    add("--seeds", type=int, default=5, help="logs on which the actors are ranked")
    add("--outcome-seeds", type=int, default=2, help="logs of each problem on which a second outcome is timed")
    add("--problems", nargs="+", choices=list(SUITE), default=["swing_up", "subscribers", "doses"], metavar="NAME")
    add("--skip", type=int, default=0, help="leave out this many of the first logs")
    add("--again", action="store_true", help="repeat what is stored")
    options = parser.parse_args()
    torch.set_num_threads(1)
    folder = options.folder / options.setting / options.method
    jobs = [(ranking, "swing_up", count) for count in range(options.skip, options.seeds)]
    jobs += [(outcomes, name, n) for n in range(options.skip, options.outcome_seeds) for name in options.problems]
    if jobs:
        warm_up()
    for job, name, count in sorted(jobs, key=lambda one: one[2]):
        seed = FIRST_SEED[options.setting] + count
        if not (path := folder / f"{job.__name__}-{name}-{seed}.json").exists() or options.again:
            found = job(name, seed, options.setting, options.method)
            with atomic_file(path, overwrite=True) as scratch:
                scratch.write_text(json.dumps({"job": job.__name__, "problem": name, "seed": seed, **found}))
            print(f"{path.stem} is done", flush=True)
    print(*summary([json.loads(path.read_text()) for path in folder.glob("*.json")]), sep="\n")


if __name__ == "__main__":
    main()
