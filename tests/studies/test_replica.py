from dataclasses import replace
from importlib.resources import files

import pytest
import torch

from mixedac_pl import InputError
from mixedac_pl.cli import main
from mixedac_pl.envs import make_problem
from mixedac_pl.studies import Method, Trial, load_plan, run_study
from mixedac_pl.studies.config import read_yaml
from mixedac_pl.studies.protocol import task_for
from mixedac_pl.studies.study import Setup

TASKS = ["door_open", "drawer_open", "button_press", "faucet_open"]


@pytest.mark.parametrize("task", TASKS)
def test_a_config_has_the_set_up_and_the_settings_of_the_studies(task):
    config = read_yaml(files("mixedac_pl.configs") / "replica" / f"{task}.yaml")
    model, data = config["model"]["init_args"], config["data"]["init_args"]
    unit = load_plan("alpha", problems=[task], replica=True).units[0]
    own = {name: data[name] for name in ("fixed_goal", "random_map", "reference_states", "rollouts", "episodes")}
    assert make_problem(data["task"], **own) == make_problem(unit.setup.name, **unit.setup.options)
    assert model["behavior"]["init_args"] == unit.setup.behavior
    rest = {"ridge": model["ridge"], "tuples_per_episode": data["tuples_per_episode"]}
    assert model["features"]["init_args"] | model["critic"]["init_args"] | rest == unit.method.init_args


@pytest.mark.parametrize("task", TASKS)
def test_a_config_runs_by_name_and_has_one_state_to_value(task, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = ["--data.episodes=4", "--data.horizon=8", "--data.rollouts=2", "--data.workers=1"]
    model = ["--model.gamma=0.3", "--model.critic.epochs=2", "--model.behavior.epochs=2", "--model.solver=exact"]
    assert main(["fit", "--config", f"replica/{task}", *data, *model]) == 0
    lines = dict(map(str.strip, line.partition(": ")[::2]) for line in capsys.readouterr().out.splitlines())
    assert float(lines["pointwise MSE"]) == pytest.approx(float(lines["error of J"]) ** 2, rel=0.02)


def test_the_replica_has_a_folder_of_its_own_and_takes_no_other_problem(tmp_path):
    findings = run_study(load_plan("alpha", replica=True, smoke=True), tmp_path, workers=1)
    assert findings.folder.name == "alpha-replica-smoke"
    assert set(findings.rows["problem"]) == {"door_open"}
    with pytest.raises(InputError, match="The replica has no entry env1"):
        load_plan("alpha", problems=["env1"], replica=True)


@pytest.mark.parametrize("study", ["pilot", "pointwise", "scalar"])
def test_the_reduced_replica_is_a_part_of_the_full_one(study):
    full, reduced = (load_plan(study, replica=True, reduced=reduced).units for reduced in (False, True))
    assert {unit.problem for unit in reduced} == set(TASKS)
    assert {unit.method.name for unit in reduced} < {unit.method.name for unit in full}
    assert all(unit.setup.options["fixed_goal"] for unit in (*full, *reduced))


def test_a_set_ups_behavior_settings_reach_the_model_and_its_stored_fit(tmp_path):
    setup = Setup("env1", {"horizon": 10, "reference_states": 5, "rollouts": 4}, 7)
    usual, blind = (
        task_for(Trial("env1", own, 3, tmp_path), Method("m", options={"behavior": "paper"})).episodes
        for own in (setup, replace(setup, behavior={"columns": []}))
    )
    # A model that sees no column can only give each action its frequency.
    frequency = blind.action.bincount() / blind.steps
    torch.testing.assert_close(blind.behavior_logprob.exp(), frequency[blind.action].double(), atol=1e-3, rtol=0)
    assert not torch.allclose(usual.behavior_logprob, blind.behavior_logprob, atol=0.01)
