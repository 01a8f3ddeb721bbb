"""Measure estimators on the suite of users' problems. A run that is stopped goes on where it left off.

python benchmarks/suite.py runs/suite --methods auto network counts
python benchmarks/suite.py runs/suite --summary
"""

import argparse
import json
from contextlib import nullcontext
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import torch
from gym_tasks import TASKS
from suite_counts import fit_counts
from suite_fit import fit, warm_up
from suite_summary import FIRST_SEED, KEY, stored, summary
from suite_variants import VARIANTS, variant
from torch import nn

from mixedac_pl import PaperEstimator
from mixedac_pl.envs import Problem, make_problem
from mixedac_pl.envs.suite import SETTINGS, SUITE
from mixedac_pl.evaluation.methods import named_methods
from mixedac_pl.modules import LearnedFeatures


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, methods = parser.add_argument, [*named_methods(), *VARIANTS, "counts", "paper_network"]
    add("folder", type=Path, help="where each fit is kept as a line of JSON")
    add("--setting", choices=SETTINGS, default="development")
    problems = [*SUITE, *TASKS]
    add("--problems", nargs="+", choices=problems, default=list(SUITE), metavar="NAME", help=", ".join(problems))
    add("--methods", nargs="+", choices=methods, default=["auto"], metavar="NAME", help=", ".join(methods))
    add("--seeds", type=int, default=4, help="logs of each problem")
    add("--large-seeds", type=int, default=2, help="the most logs of a large problem")
    add("--skip", type=int, default=0, help="leave out this many of the first logs")
    add("--no-logger", action="store_true", help="skip the logger's fit, and so the difference and the verdict")
    add("--state", action="store_true", help="also ask for one reference state, in a fit of its own")
    add("--again", action="store_true", help="repeat fits that are stored")
    add("--summary", action="store_true", help="fit nothing, and print tables of what is stored")
    return parser.parse_args()


def _is_done(record: dict[str, Any] | None, arguments: argparse.Namespace) -> bool:
    if record is None or arguments.again:
        return False
    whole = (arguments.no_logger or "verdict" in record) and (not arguments.state or "state" in record)
    return whole or "refused" in record or record["method"] == "counts"


@cache
def _problem(name: str, setting: str) -> tuple[Problem, dict[str, Any]]:
    """A problem, and what is known of it."""
    problem = TASKS[name]() if name in TASKS else make_problem(name, setting=setting)
    truths = {"truth": problem.start_value().value, "logger_truth": problem.behavior_value().value}
    return problem, {"markov": getattr(problem, "markov", True), **truths}


def _measure(name: str, method: str, seed: int, arguments: argparse.Namespace) -> dict[str, Any]:
    problem, known = _problem(name, arguments.setting)
    log = problem.record(seed=seed)
    known = known | {"steps": log.steps}
    asked = {"gamma": problem.gamma, "seed": seed, "logger": not arguments.no_logger, "state": None}
    if arguments.state:
        states, values, _ = problem.reference()
        asked["state"], known["state_truth"] = states[[seed % len(states)]], float(values[seed % len(states)])
    if method == "counts":
        return known | fit_counts(log, problem.gamma)
    if method == "paper_network":
        return known | fit(log, target=problem.target, method=_with_a_network(log.state.shape[1], seed), **asked)
    with variant(method, _searched(name, seed)) if method in VARIANTS else nullcontext(method) as estimator:
        return known | fit(log, target=problem.target, method=estimator, **asked)


def _with_a_network(inputs: int, seed: int) -> PaperEstimator:
    """``MixedAC`` on a user's own two layers, as the manual shows it."""
    torch.manual_seed(seed)
    network = nn.Sequential(nn.Linear(inputs, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU())
    return PaperEstimator(features=LearnedFeatures(network))


@lru_cache(maxsize=1)
def _searched(name: str, seed: int) -> list[Any]:
    return []


def _run(arguments: argparse.Namespace) -> None:
    arguments.folder.mkdir(parents=True, exist_ok=True)
    done = stored(arguments.folder)
    # Seed by seed, so that a run that is cut short has seen every problem.
    keys = [
        (arguments.setting, name, method, FIRST_SEED[arguments.setting] + count)
        for count in range(arguments.skip, arguments.seeds)
        for name in arguments.problems
        for method in arguments.methods
        if count < arguments.large_seeds or name in TASKS or not SUITE[name].large
    ]
    keys = [key for key in keys if not _is_done(done.get(key), arguments)]
    if any(method != "counts" for _, _, method, _ in keys):
        warm_up()
    for key in keys:
        _, name, method, seed = key
        record = dict(zip(KEY, key, strict=True)) | _measure(name, method, seed, arguments)
        with (arguments.folder / f"{method}.jsonl").open("ab+") as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read() not in (b"", b"\n")
            file.write(b"\n" * torn + json.dumps(record).encode() + b"\n")
        outcome = record.get("refused") or f"error {record['value'] - record['truth']:+.3g}, {record['seconds']:.1f} s"
        print(f"{name}, {method}, seed {seed}: {outcome}", flush=True)


def main() -> None:
    """Make the fits that are missing, and print the tables."""
    arguments = _arguments()
    torch.set_num_threads(1)
    if not arguments.summary:
        _run(arguments)
    records = [record for record in stored(arguments.folder).values() if record["setting"] == arguments.setting]
    records = [record for name in arguments.problems for record in records if record["problem"] == name]
    if not records:
        raise SystemExit(f"{arguments.folder} holds no fit in the {arguments.setting} setting.")
    print(*summary(records), sep="\n")


if __name__ == "__main__":
    main()
