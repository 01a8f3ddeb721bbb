"""``evaluate``, ``compare`` and ``predict`` from the command line."""

import csv
import io
import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from mixedac_pl.cli import main
from mixedac_pl.evaluation import load, methods
from tests.samples import Myopic, Weighted, shop

EVALUATE = ["evaluate", "log.csv", "--gamma", "0"]


@pytest.fixture(autouse=True)
def method(tmp_path, monkeypatch):
    """A log in an empty working directory, and a quick method in place of the default."""
    monkeypatch.chdir(tmp_path)
    shop().to_csv("log.csv", index=False)
    known, method = methods.named_methods(), Myopic(("few", "Few episodes.", "Log more."))
    monkeypatch.setattr(methods, "named_methods", lambda: known | {"auto": lambda: method})
    return method


@pytest.fixture
def run(capfd):
    def run(*argv, code=0):
        assert main(argv) == code
        return capfd.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def files():
    return sorted(path.name for path in Path().iterdir())


def test_the_summary_goes_to_standard_output_and_the_rest_to_standard_error(run):
    out, err = run(*EVALUATE)
    assert out.startswith("The target is better than the logger.")
    assert "Treat this with caution" in out
    assert err.startswith("Read log.csv: 40 episodes")
    assert err.endswith("warning (few): Few episodes. Log more.\n")
    assert files() == ["log.csv"]


def test_json_is_alone_on_standard_output_even_if_the_policy_prints(run):
    Path("noisy.py").write_text("def act(state):\n    print('hello')\n    return state[:, :2] * 0 + 0.5\n")
    record = strict(run(*EVALUATE, "--json", "--target", "noisy.py:act,actions=call/wait").out)
    assert record["interval"][0] < record["value"] < record["interval"][1]
    assert len(record["values"]) == len(record["intervals"]) == record["episodes"] == 40
    assert record["steps"] == 200
    assert record["verdict"] == "no difference"
    assert record["warnings"] == [{"code": "few", "message": "Few episodes.", "remedy": "Log more."}]


def test_every_question_has_a_flag_and_only_some_need_gamma(run, monkeypatch, capfd):
    monkeypatch.setattr(methods, "named_methods", lambda: {"auto": Weighted})
    flags = "--horizon 3 --over decisions --by state_plan --distribution --confounding 2 --json"
    record = strict(run("evaluate", "log.csv", *flags.split()).out)
    asked = [record["settings"][name] for name in ("gamma", "horizon", "over", "by", "distribution", "confounding")]
    assert asked == [1, 3, "decisions", "state_plan", True, 2]
    assert {"groups", "distribution", "bounds", "breaking_point"} <= set(record)
    assert "in the long run" in run("evaluate", "log.csv", "--per-step").out
    assert "CVaR 10%" in run("compare", "log.csv", "--gamma", "0", "--target", "call", "--rank-by", "cvar").out
    assert "do not go together" in run(*EVALUATE, "--per-step", code=2).err
    with pytest.raises(SystemExit, match="2"):
        main(["evaluate", "log.csv"])
    assert "--gamma is required" in capfd.readouterr().err


def test_a_baseline_runs_by_name(run):
    record = strict(run(*EVALUATE, "--json", "--method", "pdis").out)
    first = shop().query("step == 0")
    assert record["value"] == pytest.approx((first.reward * first.target_prob / 0.5).mean())
    assert record["logger"]["value"] == pytest.approx(first.reward.mean())


def test_help_names_every_method(capsys):
    with pytest.raises(SystemExit):
        main(["evaluate", "--help"])
    assert set(methods.named_methods()) <= set(capsys.readouterr().out.replace(",", " ").split())


def test_hardware_flags_reach_the_task(run, method):
    run(*EVALUATE, "--accelerator", "cpu", "--devices", "1")
    assert method.tasks[0].trainer == {"accelerator": "cpu", "devices": 1}


def test_out_holds_all_that_is_needed_to_show_repeat_and_predict(run):
    shop().replace({"c0": "=cmd()", "pro": "@pro"}).rename(columns={"reward": "my gain"}).to_csv("log.csv", index=False)
    printed = strict(run(*EVALUATE, "--out=run", "--reward", "my gain", "--target", "call", "--json").out)
    written = {"report.html", "result.json", "values.csv", "model.npz", "settings.json", "tensorboard"}
    assert {path.name for path in Path("run").iterdir()} == written
    assert strict(Path("run/result.json").read_text()) == printed

    rows = list(csv.DictReader(io.StringIO(Path("run/values.csv").read_text())))
    assert [[float(row["low"]), float(row["high"])] for row in rows] == printed["intervals"]
    assert rows[0]["episode"] == "'=cmd()"
    assert {row["state_plan"] for row in rows} == {"basic", "'@pro"}

    (event,) = EventAccumulator("run/tensorboard/result").Reload().Scalars("target/value")
    assert event.value == pytest.approx(printed["value"])

    assert strict(run(*shlex.split(strict(Path("run/settings.json").read_text())["command"])[1:]).out) == printed

    Path("states.csv").write_text(
        f"state_plan,state_need\n{rows[3]['state_plan'].lstrip(chr(39))},{rows[3]['state_need']}\n"
    )
    assert strict(run("predict", "run", "states.csv", "--json").out)["values"] == pytest.approx([printed["values"][3]])
    table = run("predict", "run/model.npz", "states.csv").out
    assert table.startswith("state_need,state_plan,value,low,high,support\n")
    assert run("predict", "run", "states.csv", "--out", "new.csv").out == ""
    assert Path("new.csv").read_text() == table
    assert "already exists" in run("predict", "run", "states.csv", "--out", "new.csv", code=2).err


def test_an_occupied_folder_is_refused_before_the_work_and_overwriting_spares_other_files(run, method):
    Path("run").mkdir()
    Path("run/notes.txt").write_text("mine")
    assert "already exists" in run(*EVALUATE, "--out", "run", code=2).err
    assert not method.tasks
    run(*EVALUATE, "--out", "run", "--overwrite")
    assert Path("run/notes.txt").read_text() == "mine"
    assert load("run").episodes == 40


def test_a_failed_run_leaves_nothing_behind(run):
    out, err = run(*EVALUATE, "--out", "run", "--target", "shout", code=2)
    assert not out
    assert "shout" in err
    assert files() == ["log.csv"]


def test_compare_ranks_columns_and_constants_and_writes_its_own_report(run):
    shop().assign(shy_prob=lambda log: 1 - log.target_prob).to_csv("log.csv", index=False)
    command = ["compare", "log.csv", "--gamma", "0", "--target", "shy=column:shy_prob", "--target", "../all=call"]
    assert run(*command).out.startswith('"../all" is the best of the 3 policies.')
    record = strict(run(*command, "--json", "--out", "run").out)
    assert [row["name"] for row in record["ranking"]] == ["../all", "logger", "shy"]
    assert [row["verdict"] for row in record["differences"]] == ["better"] * 3
    for name, model in strict(Path("run/settings.json").read_text())["models"].items():
        assert load(Path("run", model)).value == record["results"][name]["value"]
    assert "Every pair" in Path("run/report.html").read_text()
    assert "holds a comparison" in run("predict", "run", "log.csv", code=2).err
    assert files() == ["log.csv", "run"]


def test_help_has_examples_and_imports_no_torch():
    script = """if True:
        import contextlib, sys
        from mixedac_pl.cli import main
        for command in ("evaluate", "compare", "predict"):
            with contextlib.suppress(SystemExit):
                main([command, "--help"])
        print({"torch", "numpy", "pandas"} & set(sys.modules))
    """
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert out.count("examples:") == 3
    assert out.endswith("set()\n")
