"""What saved files and pages keep to themselves, and labels that come back as they went in."""

import numpy as np
import pandas as pd
import pytest

from mixedac_pl import evaluate, improve, load
from mixedac_pl.cli import main
from mixedac_pl.improvement import choice
from tests.report.test_page import Page
from tests.results.test_segments import Keeping
from tests.samples import Myopic, Weighted, shop


def inside(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    return arrays.pop("manifest").tobytes().decode() + repr([array.tolist() for array in arrays.values()])


def test_a_saved_result_holds_no_ids_unused_columns_or_folders(tmp_path, monkeypatch):
    folder = tmp_path / "secret folder"
    folder.mkdir()
    log = shop().assign(episode=lambda log: "secret " + log.episode)
    log.assign(state_plan=log.state_plan.mask(log.index < 3, "pro.")).to_csv(folder / "log.csv")
    log[:3].assign(ssn="secret", reference_value=1.5).to_csv(folder / "query.csv")
    (folder / "policy.py").write_text("def act(state): return ['call'] * len(state)")
    monkeypatch.setattr("mixedac_pl.evaluation.methods.named_methods", lambda: {"auto": Myopic})
    monkeypatch.setattr("mixedac_pl.report.page.render", lambda *_, **__: b"")
    command = ["evaluate", f"{folder}//log.csv", "--gamma=0", f"--target={folder}/policy.py:act", "--match-case"]
    for out, more in (("starts", []), ("query", [f"--query={folder}/query.csv"])):
        assert main([*command, *more, f"--out={tmp_path / out}"]) == 0
    assert "secret" not in inside(tmp_path / "starts/model.npz") + inside(tmp_path / "query/model.npz")
    assert "secret" not in (tmp_path / "query/report.html").read_text(encoding="utf-8")
    assert "secret c0" in (tmp_path / "starts/values.csv").read_text()
    saved = load(tmp_path / "query")
    assert (saved.settings.log, saved.settings.target) == ("log.csv", "policy.py:act")
    assert saved.reference.tolist() == [1.5] * 3


def trial(labels=("call", "wait"), rows=1200):
    """The first action pays from an income of 50,000. One person has a rare name and diagnosis, and a high income."""
    random = np.random.default_rng(0)
    income, first = random.normal(50_000, 9_000, rows).round() + 0.5, random.random(rows) < 0.5
    log = pd.DataFrame({"state_income": income, "state_dx": random.choice(["flu", "cold"], rows)})
    log.loc[:8, "state_dx"], log.loc[0, "state_income"] = "huntingtons", 987654.5
    return log.assign(action=np.where(first, *labels), reward=first * np.sign(income - 50_000), behavior_prob=0.5)


def test_a_page_shows_no_small_segment_and_no_ones_own_value(monkeypatch):
    log = trial()
    result = evaluate(log, 0, "call", method=Keeping())
    names = {column: [row.name for row in groups.rows] for column, groups in result.context.segments.items()}
    assert names == {
        "state_income": ["up to 44000", "44000 to 50000", "50000 to 56000", "over 56000"],
        "state_dx": ["cold", "flu"],
    }
    assert result.context.segments["state_income"].rows[-1].count == (log.state_income > 56000).sum()
    page = Page(result.to_html())
    assert not {word for word in ("987654", "huntingtons") if word in page.text + "".join(page.plots)}


@pytest.fixture
def _quick_learner(monkeypatch):
    monkeypatch.setattr(choice, "LEARNERS", {"linear model": choice.LEARNERS["linear model"]})


@pytest.mark.usefixtures("_quick_learner")
def test_a_saved_rule_holds_the_rule_and_its_figures(tmp_path):
    log = trial().drop(index=0)
    proposal = improve(log, 0, depth=1, method=Weighted())
    proposal.save(tmp_path)
    saved, text = load(tmp_path), inside(tmp_path / "model.npz")
    assert "huntingtons" not in text
    assert not [income for income in log.state_income if str(income) in text]
    assert len(saved.policy.choose.bins.edges[0]) == 1
    assert (str(saved.rule), saved.summary()) == (str(proposal.rule), proposal.summary())
    assert saved.act(log).tolist() == proposal.act(log).tolist()
    assert saved.act([[60_000, "flu"], [40_000, "gout"]]).tolist() == ["call", "wait"]
    table = saved.predict_frame(log[["reward", "state_dx", "state_income"]])
    assert list(table)[:4] == ["reward", "state_income", "state_dx", "action"]
    assert table.state_dx.tolist() == log.state_dx.tolist()
    assert evaluate(log.assign(state_income=log.state_income + 1), 0, saved.policy, method=Weighted()).value > 0.4
    assert saved.to_frame().empty


@pytest.mark.parametrize(
    ("labels", "proposed"), [(("007", "010"), "007"), (("1e3", "2e3"), "1e3"), (("7", "10"), 7), (("0.5", "2"), 0.5)]
)
def test_proposed_labels_are_the_logs_own(labels, proposed):
    log = trial(labels, 200)
    proposal = improve(log, 0, learner=lambda rows: labels[0], method=Weighted(), action_type="discrete")
    assert proposal.act(log[:1]).tolist() == [proposed]


def test_a_querys_other_columns_come_back_as_they_were_written(tmp_path):
    (tmp_path / "query.csv").write_text(
        "version,code,age,state_plan,state_need\n2.10,12E3,41,pro,0\n2.1,15E2,7,pro,1\n"
    )
    frame = evaluate(shop(), 0, method=Myopic()).predict_frame(tmp_path / "query.csv")
    assert frame[["version", "code", "age"]].to_numpy().tolist() == [["2.10", "12E3", 41], ["2.1", "15E2", 7]]


def test_groups_keep_the_zeros_of_their_codes():
    log = shop().assign(store=lambda log: log.state_plan.map({"basic": "007", "pro": "010"}))
    assert evaluate(log, 0, method=Weighted(), by="store").groups.group.tolist() == ["007", "010"]
