"""What a release stored opens whole, and gives that release's numbers."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningModule

from mixedac_pl import MixedAC, SelfTuningMixedAC, load, modules, read_log
from mixedac_pl.cli import main
from mixedac_pl.logs import read_query
from mixedac_pl.studies.building import build
from tests.release import probes
from tests.release.pinned import FIRST, FOLDERS, SECOND, THIRD, assert_holds, entries, of_each_release, pinned

pytestmark = pytest.mark.usefixtures("_in_a_copy")


@pytest.mark.parametrize(("release", "name"), entries("results.json"))
def test_a_saved_result_has_its_numbers_and_predicts_what_it_did(release, name):
    released, result = pinned(release, "results.json")[name], load(name)
    assert_holds(result.to_dict(), released["record"])
    if name == "fqe.npz":
        result.model.target = probes.eager
    if released["predicted"] is None:
        assert result.model is None
    else:
        assert_holds(probes.columns(result.predict_frame(released["states"])), released["predicted"], rel=1e-5)


@of_each_release
def test_the_folder_of_an_evaluation_predicts_and_agrees_with_its_own_files(release):
    assert_holds(
        probes.table("predict", "run", "states.csv"), pinned(release, "results.json")["run/model.npz"]["predicted"]
    )
    result = load("run")
    assert_holds(result.to_dict(), pinned(release, "run/result.json"))
    assert_holds(
        probes.columns(result.to_frame()), probes.columns(pd.read_csv("run/values.csv", dtype={"episode": str}))
    )


@of_each_release
def test_a_saved_result_can_be_shown_and_saved_again(release):
    load("run").write("again")
    assert_holds(json.loads(Path("again/result.json").read_text()), pinned(release, "run/result.json"))
    assert probes.table("predict", "again", "states.csv") == probes.table("predict", "run", "states.csv")
    assert "log.csv" in Path("again/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_groups_outcomes_distributions_and_bounds_answer_as_they_did_also_when_saved_again(release):
    load("run").save("again.npz")
    for path in ("run", "again.npz"):
        found = {name: probes.answers(result) for name, result in load(path).outcomes.items()}
        assert_holds(found, pinned(release, "answers.json"), rel=1e-5)


@pytest.mark.parametrize(("release", "name"), entries("proposals.json"))
def test_a_saved_proposal_has_its_numbers_and_acts_as_it_did(release, name):
    assert_holds(probes.proposed(load(name)), pinned(release, "proposals.json")[name], rel=1e-5)


@pytest.mark.parametrize(("release", "name"), entries("stages.json"))
def test_the_checkpoint_of_a_single_stage_gives_what_it_did(release, name):
    stage = getattr(modules, name).load_from_checkpoint(f"{name}.ckpt")
    assert_holds(probes.outputs_of(stage), pinned(release, "stages.json")[name], rel=1e-5)


@of_each_release
def test_the_folder_of_a_comparison_holds_each_policys_result(release):
    models, released = (
        pinned(release, "comparison/settings.json")["models"],
        pinned(release, "comparison/result.json")["results"],
    )
    assert_holds({name: load(Path("comparison", path)).to_dict() for name, path in models.items()}, released)


@pytest.mark.parametrize(
    ("release", "name", "command"),
    [(*at, ran) for at in entries("checkpoints.json") for ran in pinned(at[0], "checkpoints.json")[at[1]]],
)
def test_a_checkpoint_runs_from_its_stored_config(release, name, command):
    found = (probes.table if "predict" in command else probes.scores)(*command.split(), f"--ckpt_path={name}")
    assert_holds(found, pinned(release, "checkpoints.json")[name][command], rel=2e-5)


@pytest.mark.parametrize(("kind", "name"), [(MixedAC, "paper.ckpt"), (SelfTuningMixedAC, "auto.ckpt")])
@of_each_release
def test_a_checkpoint_loads_in_python(release, kind, name):
    released, model = (
        pd.DataFrame(pinned(release, "checkpoints.json")[name]["predict"]),
        kind.load_from_checkpoint(name),
    )
    assert isinstance(model, LightningModule)
    assert model.gamma == 0.3
    states = torch.tensor(released.drop(columns="value").to_numpy())
    assert model(states).tolist() == pytest.approx(released["value"].tolist(), rel=1e-5)


@of_each_release
def test_a_fit_from_a_checkpoint_of_the_papers_method_gives_its_answer_again(release):
    released = pinned(release, "checkpoints.json")["paper.ckpt"]["test"]
    # The stored digest names the exact bits of a simulated log, which another kind of processor does not repeat.
    checkpoint = torch.load("paper.ckpt", weights_only=True)
    checkpoint["mixedac"].pop("conditions", None)
    torch.save(checkpoint, "paper.ckpt")
    assert_holds(probes.scores("fit", "--ckpt_path=paper.ckpt"), released, rel=2e-5)


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_a_fit_from_a_checkpoint_knows_its_file_and_refuses_an_edited_one(capsys):
    assert probes.scores("fit", "--ckpt_path=paper-file.ckpt")["J"] == pytest.approx(-2.41293)
    assert "last rows" not in capsys.readouterr().err
    pd.read_csv("recording/log.csv").eval("reward = reward + 1").to_csv("recording/log.csv", index=False)
    assert main(["fit", "--ckpt_path=paper-file.ckpt"]) == 2
    assert "other data" in capsys.readouterr().err


@pytest.mark.parametrize("release", [SECOND])
def test_a_fit_from_a_checkpoint_keeps_its_defaults_and_warns_that_the_log_is_now_read_whole(capsys):
    assert probes.scores("fit", "--ckpt_path=auto-risk.ckpt")["J"] == pytest.approx(4.53666)
    assert "left out the last rows" in capsys.readouterr().err
    assert main(["fit", "--ckpt_path=auto-risk.ckpt", "--model.horizon=2"]) == 2
    assert "other settings" in capsys.readouterr().err


@pytest.mark.parametrize("release", [SECOND, THIRD])
def test_a_checkpoint_holds_its_estimate(release):
    released = pinned(release, "estimates.json")
    assert_holds({name: probes.estimate_in(name) for name in released}, released)


@of_each_release
def test_a_recording_reads_as_the_problem_that_it_names(release):
    manifest, log = pinned(release, "recording/problem.json"), read_log("recording/log.csv")
    problem = build(**manifest["problem"])
    assert sorted(log.episodes.reward.tolist()) == pytest.approx(sorted(problem.record(seed=0).reward.tolist()))
    truth = read_query("recording/states.csv", log.encoder).extras["reference_value"]
    np.testing.assert_allclose(truth, problem.reference().values)


@of_each_release
def test_a_study_resumes_and_reports_what_it_did(release):
    folder = Path("studies/pointwise-smoke")
    for table in folder.glob("*.csv"):
        table.unlink()
    (folder / "units/env1/mixed_ac/1001.json").unlink()
    probes.printed(*probes.STUDY, "--out=studies")
    for table in ("mse.csv", "paired_mse.csv", "rows.csv"):
        found, released = (pd.read_csv(top / folder / table) for top in (Path(), FOLDERS[release]))
        released = released.drop(columns="seconds", errors="ignore")
        assert_holds(probes.columns(found), probes.columns(released), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        (MixedAC, "paper-v1.ckpt", [0.588091776070775, 0.050668882994383685]),
        (SelfTuningMixedAC, "auto-v1.ckpt", [-1.9036151302187805, -3.6213407334503525]),
    ],
)
@pytest.mark.parametrize("release", [FIRST])
def test_the_first_checkpoints_of_format_1_predict_what_they_did(kind, name, values):
    assert kind.load_from_checkpoint(name)(torch.eye(5).double()[:2]).tolist() == pytest.approx(values, rel=1e-6)


@pytest.mark.parametrize("name", ["auto-v1.npz", "paper-v1.npz"])
@pytest.mark.parametrize("release", [FIRST])
def test_the_first_results_of_format_1_predict_what_they_did(name):
    query = pd.DataFrame({"name": ["b", "a"], "state_plan": ["pro", "basic"], "state_need": [0.9, 0.1]})
    result = load(name)
    pd.testing.assert_frame_equal(result.predict_frame(query), result.to_frame(), rtol=1e-5)
    assert result.value == pytest.approx(result.predict(query).mean(), rel=1e-5)
    assert (result.episodes, result.steps, result.settings.gamma) == (20, 80, 0.5)
    assert result.difference.value == pytest.approx(result.value - result.logger.value)
    assert result.context.value_profiles[0].column.startswith("state_")
