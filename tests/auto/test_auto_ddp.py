"""Run as a program, this is the two-process half of its own test."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import torch

from mixedac_pl import AutoEstimator, Task, compare, evaluate
from mixedac_pl.auto import constants
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import DynamicsModule, LearnedFeatures
from tests.auto.test_models import pushing, searching, steered, table
from tests.chains import Chain


def answers(**trainer):
    continuous = make_problem("lqr", horizon=20).record(7)
    logs = {
        "sampled": Chain(ending=0.3).record(150, 8),
        "estimated logger": replace(continuous, behavior_logprob=None),
        "an empty shard": replace(continuous, group=2 * continuous.group),
    }
    found = {}
    for name, log in logs.items():
        estimate = AutoEstimator(folds=3, sample=200).estimate(Task(log, 0.8, trainer=trainer))
        found[name] = {**vars(estimate.prediction), "influence": estimate.uncertainty.influence}
    lone = Task(continuous, 0.8, query=continuous.state[:1], trainer=trainer)
    found["fewer queries than ranks"] = vars(AutoEstimator(folds=3, sample=200).estimate(lone).prediction)
    with mock.patch.object(constants, "LARGE_LOG", 0):
        estimate = AutoEstimator(folds=3, sample=200).estimate(Task(logs["sampled"], 0.8, trainer=trainer))
    return found | refined(trainer) | {"large": vars(estimate.prediction)}


def refined(trainer):
    """A model of the process, one network for two targets, and counts."""
    method = searching(LearnedFeatures(hidden=8, steps=20), model=DynamicsModule(hidden=8, steps=20))
    targets = {"pull": pushing(-0.25), "push": pushing(0.25)}
    results = [*compare(steered(0.3), targets, 0.8, method=method, trainer=trainer).results.values()]
    results.append(evaluate(table()[0], 0.8, method=replace(searching(), sample=4000), trainer=trainer))
    assert [{"model", "counts"} & {row["family"] for row in one.diagnostics.candidates} for one in results[1:]] == [
        {"model"},
        {"counts"},
    ]
    return {"refined": [torch.tensor([one.value, *one.interval, *one.values[:50]]) for one in results]}


def test_two_processes_give_the_answers_of_one(tmp_path):
    command = [sys.executable, "-m", "tests.auto.test_auto_ddp", str(tmp_path)]
    subprocess.run(command, check=True, timeout=600, cwd=Path(__file__).parents[2])
    alone = answers()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt", weights_only=True), alone, rtol=1e-4, atol=1e-4)


if __name__ == "__main__":
    shared = answers(devices=2, strategy="ddp")
    torch.save(shared, Path(sys.argv[1], f"{torch.distributed.get_rank()}.pt"))
    torch.distributed.barrier()
