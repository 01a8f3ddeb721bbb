"""Run as a program: ``cases.py DEVICES [CASE ...]`` runs cases on a second device, and writes what each found.

That device is simulated, unless the variable ``ACCELERATOR`` is ``cuda``.
"""

import contextlib
import io
import json
import os
import re
import sys
import traceback
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer

from mixedac_pl import AutoEstimator, MixedAC, PaperEstimator, Search, evaluate
from mixedac_pl.baselines import FQE, BestDICE
from mixedac_pl.cli import main
from mixedac_pl.datamodules import InMemoryDataModule
from mixedac_pl.envs import make_problem
from mixedac_pl.modules import (
    ActionFeatures,
    AdamWSolver,
    CodedFeatures,
    ConditionalMeanModule,
    DynamicsModule,
    FeatureLearner,
    KernelFeatures,
    LearnedFeatures,
    MixedACValueModule,
    MixtureBehavior,
    RandomFeatures,
    Recipe,
    TreeFeatures,
)
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.ranks import Ranks
from tests.auto.test_models import pushing, searching, steered, table
from tests.auto.test_questions import logged
from tests.chains import Chain

ROOT = Path(__file__).parents[2]
TINY = ["--data.episodes=12", "--data.horizon=10", "--data.reference_states=3", "--data.rollouts=2"]


def fit(config, *flags, accelerator, devices):
    where = [f"--trainer.accelerator={accelerator}", *([f"--trainer.devices={devices}"] if devices > 1 else [])]
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(["fit", f"--config={config}", *TINY, *flags, *where]) == 0
    return [float(value) for value in re.findall(r"^(?:J|pointwise MSE): +(\S+)", output.getvalue(), re.MULTILINE)]


def estimate(log, accelerator, devices, **arguments):
    where = {"accelerator": accelerator, **({"devices": devices} if devices > 1 else {})}
    result = evaluate(log(), gamma=0.7, **arguments, trainer=where)
    return [result.value, *result.interval]


def ending_chain():
    return Chain(ending=0.2).record(40, 8)


def unlogged_chain():
    return replace(ending_chain(), behavior_logprob=None, behavior_probs=None)


def unlogged_vectors():
    log = make_problem("lqr", horizon=10).record(12)
    return replace(log, action=log.action.tanh(), behavior_logprob=None)


def networks():
    learned = ActionFeatures(LearnedFeatures(hidden=8, steps=20))
    return AutoEstimator(Search([KernelFeatures()], [], [], [], [Recipe()], [1.0], action_features=[learned]), folds=2)


def risks(accelerator, devices):
    where = {"accelerator": accelerator, **({"devices": devices} if devices > 1 else {})}
    log = logged(Chain(ending=0.2), 40, 8)
    result = evaluate(log, horizon=3, distribution=True, confounding=2, method=networks(), trainer=where)
    return [result.value, result.distribution.cvar(0.1).value, *result.bounds]


def refined(accelerator, devices):
    where = {"accelerator": accelerator, **({"devices": devices} if devices > 1 else {})}
    method = searching(
        KernelFeatures(landmarks=3), CodedFeatures(), TreeFeatures(), model=DynamicsModule(hidden=4, steps=3)
    )
    log = steered(0.3).assign(state_code=lambda rows: rows.episode % 3, next_state_code=lambda rows: rows.state_code)
    modelled = evaluate(log, 0.5, pushing(0.25), method=method, trainer=where)
    counted = evaluate(table(450, 300)[0], 0.5, method=replace(searching(), sample=4000), trainer=where)
    return [modelled.value, counted.value]


def single_decisions(accelerator, devices):
    where = {"accelerator": accelerator, **({"devices": devices} if devices > 1 else {})}
    random = np.random.default_rng(0)
    x, action = random.normal(size=300), random.integers(2, size=300)
    log = {"state": np.exp(2 * x), "action": action, "reward": np.sin(3 * x) + action + random.normal(0, 0.3, 300)}
    result = evaluate(log, 0, 1, by="action", trainer=where)
    return [result.value, *result.difference.interval, *result.groups.difference, result.values[0]]


def paper():
    behavior, critic = MixtureBehavior(hidden=4, epochs=2), ConditionalMeanModule(hidden=4, epochs=2, batch_size=16)
    return PaperEstimator(
        behavior=behavior, critic=critic, solver="exact", selection="studentized", ridge=0.1, published=True
    )


def modules_page(accelerator, devices):
    code = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/modules.md").read_text(), re.DOTALL))
    names = {"__name__": "example"}
    code = code.replace('accelerator="cpu"', f'accelerator="{accelerator}", devices=1')
    exec(compile(code, ROOT / "docs/modules.md", "exec"), names)
    return [float(names[name](names["data"].queries.state).mean()) for name in ("value", "model")]


def default_mixed_ac(accelerator, devices):
    critic = ConditionalMeanModule(hidden=4, epochs=2)
    method = PaperEstimator(critic=critic, solver=AdamWSolver(0.1, 20, eps=0.1))
    return estimate(ending_chain, accelerator, devices, method=method)


def under_other_defaults(accelerator, devices):
    """A notebook's first lines. The numbers to compare with are those under the usual defaults."""
    log = unlogged_chain()
    try:
        if accelerator != "cpu":
            torch.set_default_device(accelerator)
            torch.set_default_dtype(torch.float64)
        result = evaluate(log, 0.7, method=networks(), distribution=True)
        model = MixedAC(0.7, LearnedFeatures(hidden=4, steps=5), critic=ConditionalMeanModule(epochs=2), solver="exact")
        data = InMemoryDataModule(log)
        Trainer(accelerator=accelerator, devices=1, barebones=True).fit(model, data)
        return [result.value, result.distribution.cvar(0.2).value, model.mean_value(data)]
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)


def stages(steps, accelerator, devices):
    """Each stage that takes optimizer steps, for so many in one epoch or many."""
    data = InMemoryDataModule(ending_chain())
    runner = StageRunner(Ranks.launch(accelerator=accelerator))
    value = MixedACValueModule(RandomFeatures(4, 2), solver=AdamWSolver(iterations=steps))
    runner.fit("features", FeatureLearner(LearnedFeatures(hidden=4, steps=steps)), data)
    runner.fit("critic", ConditionalMeanModule(value.features, epochs=steps), data)
    runner.fit("dynamics", DynamicsModule(hidden=4, steps=steps), data)
    runner.fit("value", value, data)
    return [value.estimate.value]


def mistakes(accelerator, devices):
    there = torch.ones(3, device=accelerator)
    torch.ones(3) + there
    torch.ones(3)[there > 0]
    return [float((there * torch.tensor(2.0)).sum())]


CASES = {
    "fit paper": partial(fit, "env1", "--model.critic.epochs=3", "--model.solver=exact"),
    "fit auto": partial(fit, "auto"),
    "evaluate auto": partial(estimate, unlogged_chain),
    "evaluate paper": partial(estimate, unlogged_vectors, method=paper()),
    "evaluate fqe": partial(estimate, ending_chain, method=FQE(hidden=8, iterations=3, steps=3, batch_size=16)),
    "evaluate dice": partial(estimate, ending_chain, method=BestDICE(updates=5, batch_size=16)),
    "networks and risks": risks,
    "models and counts": refined,
    "single decisions": single_decisions,
    "modules page": modules_page,
    "default MixedAC": default_mixed_ac,
    "other defaults": under_other_defaults,
    "5 steps": partial(stages, 5),
    "25 steps": partial(stages, 25),
    "mistakes": mistakes,
}


def run(names, devices):
    if os.environ.get("ACCELERATOR") == "cuda":
        return {name: {"numbers": CASES[name](accelerator="cuda", devices=devices)} for name in names}
    from tests.devices.second_device import LEDGER, NAME

    found = {}
    for name in names:
        try:
            found[name] = {"numbers": CASES[name](accelerator=NAME, devices=devices)}
        except Exception:
            if devices > 1:
                raise
            found[name] = {"error": traceback.format_exc()}
        found[name] |= LEDGER.close()
    return found


if __name__ == "__main__":
    results = run(sys.argv[2:] or CASES, int(sys.argv[1]))
    Path(f"rank{os.environ.get('LOCAL_RANK', 0)}.json").write_text(json.dumps(results, indent=1))
    if torch.distributed.is_initialized():
        torch.distributed.barrier()
