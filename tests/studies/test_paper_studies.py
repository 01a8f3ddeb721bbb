import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from mixedac_pl import InputError
from mixedac_pl.modules import MixedACValueModule
from mixedac_pl.studies import Method, Trial, load_plan, run_study
from mixedac_pl.studies.config import shipped_studies
from mixedac_pl.studies.pilot import Pilot
from mixedac_pl.studies.protocol import answer, squared_error, task_for
from mixedac_pl.studies.study import Setup
from mixedac_pl.studies.summaries import paired

RECIPE = Method("m", "mixedac_pl.studies.PaperRecipe", {"epochs": 2, "fourier": 8}, {"behavior": "paper"})


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    out = tmp_path_factory.mktemp("studies")
    return lambda name: run_study(load_plan(name, smoke=True), out, workers=1)


@pytest.fixture
def trial(tmp_path):
    return Trial("env1", Setup("env1", {"horizon": 10, "reference_states": 5, "rollouts": 4}, 7), 3, tmp_path)


def table(findings, name):
    return pd.read_csv(findings.folder / f"{name}.csv")


@pytest.mark.parametrize("name", shipped_studies())
def test_every_config_runs_at_a_tiny_size(name, smoke):
    findings = smoke(name)
    assert findings.failures["error"].tolist() == []
    assert set(findings.rows["method"]) == {unit.method.name for unit in load_plan(name, smoke=True).units}
    assert len(load_plan(name, reduced=True).units) <= len(load_plan(name).units)


def test_the_sweep_splits_its_mse_into_bias_and_variance(smoke):
    split = table(smoke("alpha"), "bias_variance")
    parts = split["squared_bias"] + split["variance"] * (1 - 1 / split["repetitions"])
    np.testing.assert_allclose(parts, split["mse"])


def test_the_studies_agree_on_the_fit_that_they_share(smoke):
    sweep, gain = table(smoke("alpha"), "mse"), table(smoke("critic"), "gain")
    compared = table(smoke("pointwise"), "mse").set_index("method")["mean"]
    assert compared[["mixed_ac", "mixed_ac_best_alpha"]].tolist() == pytest.approx(
        [sweep["mean"][0], sweep["mean"].min()]
    )
    np.testing.assert_allclose(gain["mean"], 100 * (1 - sweep["mean"] / gain["current"]))


def test_selection_follows_the_scores_and_never_beats_the_oracle(trial, smoke):
    found = answer(trial, RECIPE, selection="critic_scaled", solver="exact")
    assert found.selected == np.argmin(found.scores)
    rows = smoke("selection").rows
    assert ((rows["excess"] == 0) == (rows["agreement"] == 1)).all()
    assert (rows["excess"] >= 0).all()


def test_ratio_variants_equal_separate_fits(smoke, tmp_path):
    unit = load_plan("ratios", smoke=True).units[0]
    trial = Trial(unit.problem, unit.setup, unit.seed, tmp_path)
    found = smoke("ratios").rows.query("seed == @unit.seed").set_index("variant")["mse"]
    for variant, normalize in (("normalized_exact", True), ("plain_exact", False)):
        estimator = unit.method.build(alphas=[0.5]).estimator(unit.seed)
        estimator.settings["self_normalize"] = normalize
        values = estimator.estimate(task_for(trial, unit.method)).prediction.values
        assert found[variant] == pytest.approx(float(squared_error(values, trial)))


@pytest.mark.parametrize(
    "settings",
    [{}, {"solver": "adamw", "tuples_per_episode": 8, "tanh_bias": False}, {"adaptive": False}],
    ids=["exact", "adamw", "current"],
)
def test_the_pilots_shared_work_equals_separate_fits(trial, settings):
    critics = {"weight_decay": [0.0, 0.1], "hidden": [4, 16]} if settings.get("adaptive", True) else {}
    grid = {"ridge": [1e-3, 1.0], "eta": [0, 0.5, 3], **critics}
    method = replace(RECIPE, init_args={"epochs": 10, "fourier": 8, "solver": "exact"} | settings)
    rows = list(Pilot().run(trial, replace(method, options=RECIPE.options | {"grid": grid})))
    assert len({row["mse"] for row in rows}) == (24 if critics else 6)
    for row in rows[::5]:
        separate = answer(trial, method, **json.loads(row["candidate"])).values[0]
        assert row["mse"] == pytest.approx(float(squared_error(separate, trial)), rel=1e-4)


def test_the_pilot_passes_over_the_tuples_once_for_each_pair_of_widths(trial, monkeypatch):
    passes, sums = [], MixedACValueModule.sums
    monkeypatch.setattr(MixedACValueModule, "sums", lambda self, batch: passes.append(batch) or sums(self, batch))
    grid = {
        "fourier": [4, 8],
        "tanh": [2, 3],
        "eta": [0.5, 3],
        "hidden": [4, 8],
        "ridge": [0.1, 1],
        "solver": ["exact"],
    }
    rows = list(Pilot().run(trial, replace(RECIPE, options=RECIPE.options | {"grid": grid})))
    assert (len({row["mse"] for row in rows}), len(passes)) == (32, 4)


def test_the_readings_of_the_feature_map_get_the_papers_etas_and_ridges_on_the_replica_and_are_ranked(smoke):
    pilot = {unit.problem: unit for unit in load_plan("pilot", methods=["mixed_ac"], replica=True).units}
    for unit in load_plan("features", problems=list(pilot)).units:
        whole = pilot[unit.problem].method.options["grid"]
        assert unit.setup == pilot[unit.problem].setup
        assert unit.method.options["grid"] == {axis: whole[axis] for axis in ("eta", "ridge")}
        assert math.prod(map(len, whole.values())) == 2520
    best = smoke("features").rows.groupby(["method", "problem"])["mse"].min().unstack()
    overall = table(smoke("features"), "overall").set_index("method")["mse"]
    assert overall.nunique() == 4
    assert overall.is_monotonic_increasing
    np.testing.assert_allclose(overall, stats.gmean(best.loc[overall.index], axis=1))


def test_the_pilot_holds_an_argument_on_the_named_problem_alone(trial):
    def candidates(held):
        options = {"grid": {"hidden": [4, 8], "ridge": [0.1, 1.0]}, "held": held}
        method = replace(RECIPE, init_args=RECIPE.init_args | {"solver": "exact"}, options=RECIPE.options | options)
        return [json.loads(row["candidate"]) for row in Pilot().run(trial, method)]

    assert [one.get("hidden") for one in candidates({"env1": ["hidden"]})] == [None, None]
    assert [one["hidden"] for one in candidates({"env2": ["hidden"]})] == [4, 4, 8, 8]
    with pytest.raises(InputError, match="holds eta"):
        candidates({"env1": ["eta"]})


def test_the_pilots_choice_is_its_lowest_error_and_reaches_other_studies(smoke):
    findings = smoke("pilot")
    plan = load_plan(
        "pointwise", [f"tuning={findings.folder / 'tuning.yaml'}"], problems=["env1"], methods=["kernel_brm"]
    )
    rows = findings.rows.query("method == 'kernel_brm'")
    assert rows.loc[rows["mse"].idxmin(), "candidate"] == f'{{"ridge": {plan.units[0].method.init_args["ridge"]}}}'


def test_the_pilot_gives_the_lowest_error_with_each_value_that_it_varies(smoke):
    findings = smoke("pilot")
    rows, lines = (
        findings.rows.query("method == 'mixed_ac'"),
        table(findings, "by_setting").query("method == 'mixed_ac'"),
    )
    assert lines["argument"].tolist() == ["ridge", "ridge"]
    assert lines["value"].astype(float).tolist() == [0.01, 1]
    np.testing.assert_allclose(lines["mse"], rows["mse"])


def test_a_baseline_on_the_fit_split_gets_the_episodes_that_mixed_ac_fits_on(trial):
    _, data = RECIPE.build().estimator(trial.seed).fit(trial.task())
    (expected,) = data.episodes("fit")
    task = task_for(trial, Method("m", options={"split": "fit"}))
    assert torch.equal(task.episodes.state, expected.state)
    assert task.episodes.behavior_logprob is None


def test_paired_intervals_use_the_logs_that_both_methods_have():
    first, second = [1.0, 4.0, 2.0, 9.0], [0.5, 1.0, 2.5, math.nan]
    rows = pd.DataFrame({"problem": "p", "method": list("aaaabbbb"), "seed": [0, 1, 2, 3] * 2, "mse": first + second})
    (line,) = paired(rows, "mse", "a").itertuples()
    assert (line.low, line.high) == pytest.approx(stats.ttest_rel(first[:3], second[:3]).confidence_interval())
    assert line.repetitions == 3
