import json
import shlex

import pytest
import torch

from mixedac_pl.cli import main
from mixedac_pl.envs import make_problem
from mixedac_pl.logs import read_log, read_query


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def sorted_steps(log):
    """One row for each step. The reader may reorder episodes, and split them into blocks."""
    following = log.next_state * ~log.is_terminal[:, None]
    step = log.position + log.first_step[log.episode]
    parts = [step, log.state, log.action, log.reward, following, log.behavior_logprob, log.target_logprob]
    return torch.tensor(sorted(torch.column_stack(parts).tolist()), dtype=torch.float64)


@pytest.mark.parametrize(
    ("name", "ending", "options"),
    [
        ("env2", "csv", {"rollouts": 2}),
        ("cartpole", "parquet", {"rollouts": 2, "gamma": 0.8}),
        ("lqr", "csv", {}),
        ("tabular", "csv", {}),
        ("door_open", "csv", {"rollouts": 2, "gamma": 0.5, "workers": 1, "fixed_goal": True}),
    ],
)
def test_the_files_read_back_as_the_problems_log_and_reference(name, ending, options):
    options = {"horizon": 20, "reference_states": 2, **options}
    flags = [f"--set={key}={value}" for key, value in options.items()]
    assert main(["record", name, "--out=run", "--episodes=4", "--seed=7", f"--format={ending}", *flags]) == 0

    problem = make_problem(name, **options)
    expected, truth = problem.record(4, seed=7), problem.reference()
    log = read_log(f"run/log.{ending}")
    torch.testing.assert_close(sorted_steps(log.episodes), sorted_steps(expected))
    query = read_query(f"run/states.{ending}", log.encoder)
    assert torch.equal(query.states, truth.states)
    assert query.extras["reference_value"].tolist() == truth.values.tolist()
    assert query.extras["reference_stderr"].tolist() == truth.stderr.tolist()


def test_the_printed_command_evaluates_the_recording(capsys):
    assert main(["record", "lqr", "--out", "my run", "--episodes=20", "--set=reference_states=5"]) == 0
    command = shlex.split(capsys.readouterr().out.partition("Evaluate with: mixedac ")[2])
    assert main([*command, "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["episodes"], result["steps"], len(result["values"])) == (20, 1200, 5)


def test_truncated_values_are_written_on_request_and_marked(tmp_path):
    assert main(["record", "lqr", "--out=run", "--set=horizon=2", "--truncated"]) == 0
    written = read_query("run/states.csv", read_log("run/log.csv").encoder).extras["reference_value"]
    assert written.tolist() == make_problem("lqr", horizon=2).reference(truncated=True).values.tolist()
    assert json.loads((tmp_path / "run/problem.json").read_text())["truncated"]


def test_overwriting_must_be_asked_for_and_removes_only_the_earlier_recording(tmp_path):
    assert main(["record", "lqr", "--out=run"]) == 0
    (tmp_path / "run/states.parquet").write_text("the user's own")
    again = ["record", "tabular", "--out=run", "--no-reference"]
    assert main(again) == 2
    assert "states.csv" in names_in(tmp_path / "run")
    assert main([*again, "--overwrite"]) == 0
    assert names_in(tmp_path / "run") == ["log.csv", "problem.json", "states.parquet"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tabluar"], "Did you mean tabular"),
        (["lqr", "--episodes=0"], "episodes is 0"),
        (["lqr", "--seed=-1"], "seed is -1"),
        (["lqr", "--set=name=x"], "no option 'name'"),
        (["door_open", "--set=fixed_goal=maybe"], "true or false"),
    ],
)
def test_bad_arguments_exit_with_2_and_write_nothing(arguments, message, tmp_path, capsys):
    assert main(["record", *arguments, "--out=run"]) == 2
    assert message in capsys.readouterr().err
    assert not names_in(tmp_path)
