import json

import numpy as np
import pandas as pd
import pytest

from mixedac_pl import improve, load
from mixedac_pl.cli import main
from mixedac_pl.logs import LogOptions, open_log, read_log, table

STAGES = ["L1:A1", "L2,site:A2"]


@pytest.fixture
def trial():
    """A1 works through L2, and gains 2. A2 gains 1."""
    random, size = np.random.default_rng(0), 400
    first, (one, two) = random.normal(size=size), random.integers(2, size=(2, size))
    second = first + one + random.normal(0, 0.3, size)
    columns = {"L1": first, "A1": one, "L2": second, "site": ["north", "south"] * (size // 2), "A2": two}
    return pd.DataFrame(columns | {"Y": 2 * second + two + random.normal(0, 0.3, size)})


def read(rows, **options):
    return read_log(rows, LogOptions(stages=STAGES, reward="Y", **options))


def test_a_stage_sees_what_came_before_it_and_the_last_is_paid(trial):
    log = read(trial)
    rows, person = log.to_frame(), trial.iloc[0]
    assert rows.loc[0, ["stage", "L1", "A1/A2"]].tolist() == [1, person.L1, person.A1]
    assert rows.loc[0, ["A1", "L2", "site"]].isna().all()
    assert rows.loc[1, ["stage", "L1", "A1", "L2", "site", "A1/A2"]].tolist() == [2, *person[:5]]
    reward = log.episodes.reward.reshape(-1, 2)
    assert (sorted(reward[:, 1].tolist()), reward[:, 0].any(), log.episodes.terminal.all()) == (sorted(trial.Y), 0, 1)


def test_a_file_that_is_streamed_gives_the_same(trial, save, same, monkeypatch):
    clean = read(trial)
    same(read(save("A trial\n" + trial.to_csv(index=False, sep=";", decimal=","))), clean)
    monkeypatch.setattr(table, "BATCH_CELLS", 16 * 70)
    same(open_log(trial, clean.options, stream=True), clean)


def test_a_person_without_a_second_action_has_one_stage(trial):
    trial.loc[:99, ["L2", "site", "A2"]] = None
    episodes = read(trial).episodes
    assert sorted(episodes.reward[episodes.offset[episodes.length == 1]].tolist()) == sorted(trial.Y[:100])


def test_each_stage_may_have_its_own_chances(trial):
    episodes = read(trial.assign(p2=0.5001), behavior_prob="1/2,p2").episodes
    assert np.allclose(episodes.behavior_logprob.exp().reshape(-1, 2), [0.5, 0.5001])


@pytest.mark.parametrize(
    ("blank", "options", "message"),
    [
        (["L2"], {}, "line 5: L2 is empty"),
        (["Y"], {}, "line 5: Y is empty"),
        (["A1", "A2"], {}, "line 5: A1 is empty"),
        ([], {"stages": ["L1:A1", "L2"]}, "L2,M2:A2"),
        ([], {"stages": ["L1,A2:A1", "L2:A2"]}, "A2 before the stage"),
        ([], {"stages": ["L1:A1", "L3:A2"]}, "no column L3"),
        ([], {"behavior_prob": "0.5,0.5,0.5"}, "3 columns for 2 stages"),
        ([], {"state": "L1"}, "Leave out state"),
    ],
)
def test_bad_input_is_refused_by_name(blank, options, message, trial, save, refusal):
    trial.loc[3, blank] = None
    assert message in refusal(save(trial), **{"stages": STAGES, "reward": "Y"} | options)


def test_the_command_needs_no_gamma_and_saves_the_stages(trial, save, tmp_path, capsys):
    flags = "--stage L1:A1 --stage L2,site:A2 --reward Y --target 1 --baseline 0 --method snpdis --json --out"
    main(["evaluate", str(save(trial)), *flags.split(), str(tmp_path / "run")])
    assert json.loads(capsys.readouterr().out)["settings"]["options"]["stages"] == STAGES
    result = load(tmp_path / "run")
    assert (result.settings.gamma, result.difference.value) == (1, pytest.approx(3, abs=0.8))
    assert "L2,site:A2" in (tmp_path / "run/report.html").read_text("utf-8")


def test_a_learner_gets_a_row_for_each_decision(trial):
    def learner(rows):
        assert rows.stage.tolist() == [1, 2] * 280
        return 1

    proposal = improve(read(trial), learner=learner, baseline=0, method="snpdis")
    assert proposal.difference.value == pytest.approx(3, abs=1.2)
