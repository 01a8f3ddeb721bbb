import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

from mixedac_pl.cli import main
from mixedac_pl.errors import InputError
from mixedac_pl.studies import load_plan, report_study, run_study

OWN = """
import os, pathlib, time
import torch
from mixedac_pl.estimates import Estimate
from mixedac_pl.studies import Study, Table

class Constant:
    def __init__(self, value: float = 1.0, fails_on: int = -1):
        self.value, self.fails_on = value, fails_on

    def estimate(self, task):
        if task.seed == self.fails_on and "MENDED" not in os.environ:
            raise RuntimeError("=no luck")
        return Estimate(self.value)

class Rewards(Study):
    def run(self, trial, method):
        while trial.seed == 1002 and "STALL" in os.environ:
            time.sleep(0.1)
        yield {"reward": trial.episodes.reward.sum(), "noise": torch.rand(()), "process": os.getpid()}

    def report(self, rows):
        yield Table("rewards", "Rewards", rows[["seed", "reward"]])
"""
TINY = {"episodes": 3, "options": {"horizon": 4, "reference_states": 3, "rollouts": 2}}


@pytest.fixture
def config(tmp_path, monkeypatch):
    (tmp_path / "own_methods.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    content = {
        "study": "mixedac_pl.studies.comparisons.Scalar",
        "problems": {"env1": TINY},
        "repetitions": 3,
        "methods": {"constant": "own_methods.Constant"},
    }
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(content))
    return tmp_path / "mine.yaml"


def run(config, *overrides, out="out", **options):
    return run_study(load_plan(config, overrides), out, workers=1, **options)


def measured(rows):
    return rows.drop(columns=["seconds", "process"], errors="ignore")


def test_the_command_adds_a_users_estimator_and_writes_tidy_files(config, capsys):
    arguments = ["--estimator", "zero=own_methods.Constant", "--set", "methods.zero.init_args.value=0e0"]
    assert main(["study", str(config), "--workers", "1", "--out", "out", "--repetitions", "2", *arguments]) == 0
    rows = pd.read_csv("out/mine/rows.csv")
    assert rows[["method", "seed", "value"]].to_numpy().tolist() == [
        ["constant", 1000, 1],
        ["constant", 1001, 1],
        ["zero", 1000, 0],
        ["zero", 1001, 0],
    ]
    assert capsys.readouterr().out.strip() == (config.parent / "out/mine/report.md").read_text().strip()


def test_the_examples_in_the_docs_run(config):
    page = (Path(__file__).parents[2] / "docs/studies.md").read_text(encoding="utf-8")
    Path("mine.py").write_text("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)))
    config.write_text(re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)[0])
    small = ["repetitions=2", f"problems.env1={json.dumps(TINY)}", "problems.large.episodes=3"]
    for table, changes in (("paired_mse", []), ("bias", ["study=mine.Bias", "settings={}", "methods.snpdis=null"])):
        findings = run(config, *small, *changes, out=table)
        assert findings.failures.empty
        assert set(pd.read_csv(findings.folder / f"{table}.csv")["problem"]) == {"env1", "large"}


def test_methods_see_the_same_logs_and_repetitions_do_not(config):
    rows = run(config, "study=own_methods.Rewards", "methods.other={}").rows
    assert rows.groupby("seed")["reward"].nunique().tolist() == [1, 1, 1]
    assert rows["reward"].nunique() == 3


def test_more_may_be_added_and_finished_units_are_not_run_again(config):
    before = run(config).rows
    more = ["repetitions=4", f"problems.env2={json.dumps(TINY)}", "methods.other=own_methods.Constant"]
    after = run(config, *more).rows
    assert len(after) == 16
    pd.testing.assert_frame_equal(after.head(3), before)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("methods.constant.init_args.value=2", "method constant on env1 with value = 1.0, not 2"),
        ("methods.constant.options.behavior=logged", "options"),
        ("problems.env1.episodes=4", "problem env1 with episodes = 3, not 4"),
        ("settings.other_starts=[]", "study with other_starts"),
    ],
)
def test_rows_of_different_settings_never_mix(config, change, named):
    run(config)
    run(config, change, out="other")
    with pytest.raises(InputError, match=named):
        run(config, change)
    with pytest.raises(InputError, match=named):
        report_study(load_plan(config), "out", merge=["other"])


def test_shards_merge_into_the_whole(config):
    parts = [run(config, "study=own_methods.Rewards", out=f"part{i}", shard=(i, 2)).rows for i in (1, 2)]
    assert [part["seed"].tolist() for part in parts] == [[1000, 1002], [1001]]
    merged = report_study(load_plan(config, ["study=own_methods.Rewards"]), "merged", merge=["part1", "part2"])
    pd.testing.assert_frame_equal(measured(merged.rows), measured(run(config, "study=own_methods.Rewards").rows))


def test_a_failure_is_counted_shown_and_can_be_retried(config, monkeypatch, capsys):
    command = ["study", str(config), "--workers", "1", "--out", "out"]
    command += ["--set", "methods.constant.init_args.fails_on=1001"]
    monkeypatch.delenv("MENDED", raising=False)
    with pytest.raises(SystemExit, match="Failed repetitions: 1"):
        main(command)
    assert "| env1 | constant | 1001 | RuntimeError: =no luck |" in capsys.readouterr().out
    assert pd.read_csv("out/mine/budget.csv")[["run", "failed"]].to_numpy().tolist() == [[3, 1]]
    monkeypatch.setenv("MENDED", "1")
    assert main([*command, "--retry-failed"]) == 0
    assert not (config.parent / "out/mine/failures.csv").exists()


def test_an_estimate_that_is_not_finite_is_a_failure(config):
    findings = run(config, "methods.constant.init_args.value=.nan")
    assert len(findings.failures) == 3
    assert findings.rows.empty


def test_a_killed_study_on_two_workers_resumes_to_the_same_rows(config):
    command = [sys.executable, "-m", "mixedac_pl", "study", str(config), "--out", "out", "--workers", "2"]
    environment = os.environ | {"STALL": "1"}
    with subprocess.Popen([*command, "--set", "study=own_methods.Rewards"], env=environment) as process:
        while process.poll() is None and len(list(config.parent.glob("out/mine/units/*/*/*.json"))) < 2:
            time.sleep(0.1)
        process.kill()
    resumed = run(config, "study=own_methods.Rewards").rows
    assert (resumed["process"] == os.getpid()).tolist() == [False, False, True]
    assert process.pid not in resumed["process"].tolist()
    whole = run(config, "study=own_methods.Rewards", out="whole").rows
    pd.testing.assert_frame_equal(measured(resumed), measured(whole))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "repetition=2"], "Did you mean repetitions"),
        (["--set", "repetitions"], "key=value"),
        (["--repetitions", "0"], "at least 1"),
        (["--methods", "constnat"], "Did you mean constant"),
        (["--problems", "env9"], "env9"),
        (["--problems", "../up"], "cannot name a problem"),
        (["--estimator", "nowhere.Thing"], "Cannot import nowhere.Thing"),
        (["--set", "methods.constant.init_args.valeu=2"], "It takes value, fails_on"),
        (["--set", "methods.constant.init_args.value=high"], "refuses"),
        (["--set", "study=own_methods.Constant"], "is not a study"),
        (["--shard", "3/2"], "no shard 3 of 2"),
        (["--report"], "holds no study"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(config, capsys, arguments, message):
    assert main(["study", str(config), "--out", "out", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert not (config.parent / "out").exists()


def test_a_folder_of_other_files_or_of_a_later_format_is_refused(config):
    (config.parent / "notes/mine").mkdir(parents=True)
    (config.parent / "notes/mine/report.md").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        run(config, out="notes")
    manifest = run(config).folder / "study.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 2}))
    with pytest.raises(InputError, match="format 2"):
        run(config)
