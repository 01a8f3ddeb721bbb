"""Write what the tests in this folder hold the code to: ``python -m tests.release.pin FOLDER``.

Run it in a checkout of the release, with this file and ``probes.py`` copied in.
Each ``saved-COMMIT/`` came from that commit, and ``saved/`` from c4a438c, with ``*-v1`` files from the first code that
wrote each format. Never write them again. A later release adds a folder.
"""

import json
import os
import shutil
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from lightning.pytorch import Trainer

import mixedac_pl
from mixedac_pl.baselines import FQE
from mixedac_pl.datamodules import CSVDataModule
from mixedac_pl.modules import (
    ActionFeatures,
    ConditionalMeanModule,
    DynamicsModule,
    KernelFeatures,
    LearnedFeatures,
    MixedACValueModule,
    RandomFeatures,
    SoftmaxBehavior,
)
from tests.release import probes

SIMULATED = "--data.episodes=9 --data.horizon=8 --data.reference_states=3 --data.rollouts=2 --model.gamma=0.3"
OF_LOG = "--data=CSVDataModule --data.path=log.csv"
FITS = {
    "paper": f"--config=env1 {SIMULATED} --model.critic.epochs=3 --model.critic.hidden=4",
    "paper-network": "--model=MixedAC --model.gamma=0.5 --model.critic=current --model.features=ActionFeatures "
    "--model.features.features=LearnedFeatures --model.features.features.hidden=6 --model.features.features.steps=20 "
    f"{OF_LOG} --data.target=call",
    "auto": f"--config=auto {SIMULATED} --model.behavior=CrossFitBehavior",
    "auto-risk": "--model=SelfTuningMixedAC --model.gamma=1 --model.horizon=3 --model.distribution=true "
    f"--model.confounding=2 {OF_LOG} --data.target=call --data.reading.by=state_plan",
    "paper-file": "--model=MixedAC --model.gamma=0.5 --model.critic=current --data=CSVDataModule "
    "--data.path=recording/log.csv",
}


def write_log():
    """A call pays at once and on the next step, so that the default method has a use for history."""
    random, shape = np.random.default_rng(0), (24, 5)
    need, calls = random.random(shape).round(3), random.random(shape) < 0.5
    reward = calls * (need - 0.3) + 2 * np.pad(calls, ((0, 0), (1, 0)))[:, :-1] + 0.1 * random.normal(size=shape)
    episode, step = np.indices(shape)
    cells = {"episode": episode, "step": step, "state_need": need, "state_plan": random.choice(["basic", "pro"], shape)}
    cells |= {"action": np.where(calls, "call", "wait"), "reward": reward.round(3)}
    cells |= {"behavior_prob": np.full(shape, 0.5), "target_prob": np.where(calls, 0.9, 0.1)}
    cells |= {"cost": (calls * random.random(shape)).round(3)}
    pd.DataFrame({name: column.ravel() for name, column in cells.items()}).to_csv("log.csv", index=False)
    Path("states.csv").write_text("name,state_plan,state_need\nb,pro,0.9\na,basic,0.1\nfar,pro,7\n")
    Path("history.csv").write_text("state_plan,state_need,previous_action\npro,0.5,call\npro,0.5,wait\npro,0.5,\n")


def write_results():
    for command in (
        "record lqr --episodes=12 --set=horizon=6 --set=reference_states=3 --out=recording",
        "evaluate log.csv --gamma=0.5 --reward=reward,cost --by=state_plan --distribution --confounding=2 --out=run",
        "compare log.csv --gamma=0.5 --method=paper --target=call --target=wait --out=comparison",
    ):
        probes.printed(*command.split())
    for folder in map(Path, ("run", "comparison")):
        shutil.rmtree(folder / "tensorboard")
        (folder / "report.html").unlink()
        settings = json.loads((folder / "settings.json").read_text()) | {"directory": "."}
        (folder / "settings.json").write_text(json.dumps(settings) + "\n")
    network, log = LearnedFeatures(hidden=6, steps=20), pd.read_csv("log.csv")
    kernel, by_action = searching(KernelFeatures(landmarks=8)), searching(ActionFeatures(KernelFeatures(landmarks=8)))
    width = mixedac_pl.read_log("recording/log.csv").episodes.action.shape[1]
    gaps = log.assign(reward=log.reward.where(log.index % 7 > 0))
    results = {
        "auto-continuous": mixedac_pl.evaluate(
            "recording/log.csv",
            0.5,
            lambda state: np.zeros((len(state), width)),
            method=by_action,
            query="recording/states.csv",
        ),
        "auto-network": mixedac_pl.evaluate(log, 0.5, method=searching(network)),
        "auto-action-network": mixedac_pl.evaluate(log, 0.5, "call", method=searching(ActionFeatures(network))),
        "auto-horizon": mixedac_pl.evaluate(log, target="call", method=by_action, horizon=3, over="decisions"),
        "auto-per-step": mixedac_pl.evaluate(gaps, method=kernel, per_step=True, missing_reward="model"),
        "fqe": mixedac_pl.evaluate("log.csv", 0.5, {"call": 0.9, "wait": 0.1}, method=FQE(hidden=8, iterations=8)),
        "kernel_brm": mixedac_pl.evaluate("log.csv", 0.5, method="kernel_brm"),
        "pdis": mixedac_pl.evaluate("log.csv", 0.5, method="pdis"),
    }
    for name, result in results.items():
        result.save(f"{name}.npz")
    expected = {}
    for path in sorted(Path().rglob("*.npz")):
        result = mixedac_pl.load(path)
        states = "recording/states.csv" if "continuous" in path.name else "states.csv"
        if path.name == "fqe.npz":
            result.model.target = probes.eager
        predicted = None if result.model is None else probes.columns(result.predict_frame(states))
        expected[path.as_posix()] = {"record": result.to_dict(), "states": states, "predicted": predicted}
    write_json("answers.json", {name: probes.answers(one) for name, one in mixedac_pl.load("run").outcomes.items()})
    return expected


def write_proposals():
    """A policy, a rule and the result of a user's own learner. The last two also refine their values by counts."""
    log = pd.concat(pd.read_csv("log.csv").eval(f"episode = episode + {100 * copy}") for copy in range(3))
    coarse = log.assign(
        state_need=log.state_need.round(), reward=log.reward - 3 * (log.action == "call") * log.state_need
    )
    proposals = {
        "free": mixedac_pl.improve(log, 0.5),
        "rule": mixedac_pl.improve(coarse, 0, depth=2),
        "learner": mixedac_pl.improve(coarse, 0.5, learner=lambda rows: "call"),
    }
    for name, proposal in proposals.items():
        proposal.save(f"proposal-{name}.npz")
    return {f"proposal-{name}.npz": probes.proposed(mixedac_pl.load(f"proposal-{name}.npz")) for name in proposals}


def write_stages():
    """The checkpoints of stages that were trained alone."""
    data, features = CSVDataModule("log.csv", "call", validation=True), RandomFeatures(6, 2)
    critic = ConditionalMeanModule(features, hidden=4)
    stages = (
        SoftmaxBehavior(),
        critic,
        MixedACValueModule(features, 0.5, critic=critic),
        DynamicsModule(hidden=4, steps=9),
    )
    for stage in stages:
        trainer = Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False)
        trainer.fit(stage, data)
        trainer.save_checkpoint(f"{type(stage).__name__}.ckpt")
    return {type(stage).__name__: probes.outputs_of(stage) for stage in stages}


def searching(features):
    """The default method, held to one feature map so that the stored model has it."""
    states, actions = ([], [features]) if isinstance(features, ActionFeatures) else ([features], [])
    return mixedac_pl.AutoEstimator(mixedac_pl.Search(states, [], [], [], action_features=actions), folds=2)


def write_checkpoints():
    expected = {}
    for name, arguments in FITS.items():
        probes.printed("fit", *arguments.split(), "--trainer.default_root_dir=fit")
        (written,) = Path("fit").rglob("*.ckpt")
        written.rename(f"{name}.ckpt")
        shutil.rmtree("fit")
        given = f"--ckpt_path={name}.ckpt"
        states = "recording/states.csv" if "recording" in arguments else "states.csv"
        predict = "predict" if SIMULATED in arguments else f"predict --data.query={states}"
        expected[f"{name}.ckpt"] = {predict: probes.table(*predict.split(), given)}
        if SIMULATED in arguments:
            expected[f"{name}.ckpt"]["test"] = probes.scores("test", given)
    expected["paper.ckpt"]["validate"] = probes.scores("validate", "--ckpt_path=paper.ckpt")
    write_json("estimates.json", {name: probes.estimate_in(name) for name in expected if name.startswith("auto")})
    return expected


def write_study():
    probes.printed(*probes.STUDY, "--out=studies")
    for path in [*Path("studies").iterdir(), *Path("studies").glob("*/*.png")]:
        if path.name != "pointwise-smoke":
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def write_json(name, content):
    """One entry a line."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    os.chdir(sys.argv[1])
    shutil.copytree(str(files("mixedac_pl.configs")), "configs", ignore=shutil.ignore_patterns("__*"))
    write_log()
    write_json("results.json", write_results())
    write_json("checkpoints.json", write_checkpoints())
    write_json("proposals.json", write_proposals())
    write_json("stages.json", write_stages())
    write_study()


if __name__ == "__main__":
    main()
