import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from mixedac_pl import InputError, Proposal, Result, evaluate, improve, load
from mixedac_pl.cli import main
from mixedac_pl.improvement import choice
from mixedac_pl.improvement.policy import NetworkScores

# Importance sampling, where the estimator is not what is tested.
QUICK = {"gamma": 0, "behavior_prob": 0.5, "method": "pdis"}


def trial(rows=1500, seed=0, effect=1.0):
    """Mail earns +1 from the young in town and -1 from all others. The best rule gains 0.5 over the fair coin."""
    random = np.random.default_rng(seed)
    log = pd.DataFrame(
        {"state_age": random.integers(20, 80, rows), "state_home": random.choice(["town", "=farm"], rows)}
    )
    mailed = random.random(rows) < 0.5
    reward = effect * mailed * np.where(best(log) == "mail", 1, -1) + random.normal(0, 0.5, rows)
    return log.assign(action=np.where(mailed, "mail", "none"), reward=reward)


def best(states):
    return np.where((states.state_age <= 49) & (states.state_home == "town"), "mail", "none")


@pytest.fixture(scope="module")
def ruled():
    return improve(trial(), gamma=0, depth=2, behavior_prob=0.5)


def test_a_rule_reads_in_the_users_terms_with_each_lines_share_and_gain(ruled):
    (mail,) = [leaf for leaf in ruled.rule.leaves if leaf.action == "mail"]
    assert sorted(mail.conditions) in ([f"state_age <= {age}", 'state_home is "town"'] for age in range(47, 52))
    assert mail.share == pytest.approx(0.25, abs=0.06)
    lines = ruled.rule.to_frame()
    assert lines.share.sum() == pytest.approx(1)
    assert ((lines.low > 0) & (lines.low < 0.5) & (lines.high > 0.5)).all()
    assert all(
        line.startswith("if state_") and "% of decisions; gain +" in line for line in str(ruled.rule).split("\n")
    )
    assert ruled.rule.loss.interval[0] <= 0.01
    assert ruled.summary().startswith("The proposed rule is better than the present policy.")
    assert "unrestricted policy" in ruled.to_html()


def test_the_result_is_that_of_the_policy(ruled):
    later = trial(seed=1)
    assert type(ruled.result) is Result
    assert (ruled.result.episodes, ruled.learning.episodes) == (450, 1050)
    assert ruled.result.difference.interval[0] < 0.5 < ruled.result.difference.interval[1]
    assert (ruled.act(later) == best(later)).mean() > 0.97


def test_a_policy_finds_its_labels_by_name_on_another_log(ruled):
    """There the one label of the column is the first, and here the second."""
    later = trial(seed=1).query("state_home == 'town' and not 45 < state_age < 55")
    expected = evaluate(later.assign(target_action=best(later)), **QUICK)
    assert evaluate(later.iloc[:, ::-1], target=ruled.policy, **QUICK).value == pytest.approx(expected.value)
    with pytest.raises(InputError, match="'city'"):
        evaluate(later.assign(state_home="city"), target=ruled.policy, **QUICK)


def test_a_rule_is_saved_with_all_its_figures(ruled, tmp_path):
    ruled.save(tmp_path / "rule.npz")
    loaded = load(tmp_path / "rule.npz")
    figures = ruled.to_dict() | {"values": [], "intervals": [], "support": [], "episode_ids": None}
    assert (loaded.summary(), loaded.rule, loaded.to_dict()) == (ruled.summary(), ruled.rule, figures)
    assert (loaded.act(trial()) == ruled.act(trial())).all()


def test_a_line_that_episodes_reach_only_later_has_its_gain_too(monkeypatch):
    """Each action pays 1 at one of two steps, so the rule gains 0.5 at the second, and twice that from the first."""
    monkeypatch.delitem(choice.LEARNERS, "network")
    random = np.random.default_rng(0)
    (episode, step), action = np.divmod(np.arange(800), 2), random.integers(2, size=800)
    log = pd.DataFrame({"episode": episode, "step": step, "state_late": step, "action": action, "terminal": step})
    log["reward"] = (action == step) + random.normal(0, 0.1, 800)
    lines = improve(log, gamma=1, depth=1, behavior_prob=0.5).rule.to_frame()
    assert lines.condition.tolist() == ["state_late is 0", "state_late is not 0"]
    assert lines.gain.tolist() == pytest.approx([1, 0.5], abs=0.15)
    assert ((lines.low > 0) & (lines.low < [1, 0.5]) & (lines.high > [1, 0.5])).all()


def test_the_commands_propose_act_and_evaluate_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    later, flags = trial(seed=1), ["--gamma=0", "--behavior-prob=0.5", "--method=pdis", "--json"]
    trial().to_csv("log.csv", index=False)
    later.to_csv("later.csv", index=False)
    assert main(["improve", "log.csv", *flags, "--baseline=none", "--out=run"]) == 0
    printed = capsys.readouterr()
    assert "Evaluating boosted trees" in printed.err
    assert set(json.loads(printed.out)["learning"]["trials"]) == {"network", "boosted trees", "linear model", "blend"}
    assert "is better than &#34;always none&#34;" in (tmp_path / "run/report.html").read_text()
    with zipfile.ZipFile("run/model.npz") as archive:
        assert not any(b"'|O'" in archive.read(name)[:128] for name in archive.namelist())

    assert main(["predict", "run", "later.csv", "--out=acted.csv"]) == 0
    acted = pd.read_csv("acted.csv")
    assert (acted.action_ == later.action).all()
    assert (acted.action == best(later)).mean() > 0.95
    assert main(["evaluate", "later.csv", *flags, "--target=run", "--out=again"]) == 0
    expected = evaluate(later.assign(target_action=acted.action), **QUICK).value
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(expected)
    assert main(["evaluate", "later.csv", *flags, "--target=again"]) == 2
    assert "again holds no policy" in capsys.readouterr().err


def memorize(rows):
    """The action that paid best for each age and home: all luck, where nothing matters."""
    means = rows.groupby(["state_age", "state_home", "action"]).reward.mean().unstack().idxmax(axis=1)
    return lambda state: (
        means.reindex(zip(state["state_age"], state["state_home"], strict=True)).fillna("none").to_numpy()
    )


def test_a_learner_that_overfits_is_not_flattered():
    logs = [trial(500, seed, effect=0) for seed in range(12)]
    assert evaluate(logs[0], target=memorize(logs[0]), **QUICK).verdict == "better"
    proposals = [improve(log, learner=memorize, **QUICK) for log in logs]
    assert sum(one.verdict == "better" for one in proposals) <= 1
    assert abs(np.mean([one.difference.value for one in proposals])) < 0.03
    assert next(one for one in proposals if one.verdict != "better").summary().startswith("Keep the present policy")


def test_the_report_too_says_to_keep_the_present_policy():
    proposal = improve(trial(200, effect=0), learner=lambda rows: "mail", **QUICK)
    assert "<h1>Keep the present policy" in proposal.to_html()


def test_a_learner_sees_no_cluster_that_is_valued(tmp_path):
    log = trial(600).assign(episode=np.arange(600) // 2, step=np.arange(600) % 2, shop=np.arange(600) // 20)
    log.to_csv(tmp_path / "log.csv", index=False)
    for source in (log, tmp_path / "log.csv"):
        given = []
        proposal = improve(
            source, learner=lambda rows, given=given: given.append(rows) or "mail", cluster="shop", **QUICK
        )
        (rows,), valued = given, log[log.episode.astype(str).isin(proposal.to_frame().episode)]
        pd.testing.assert_frame_equal(rows, log.drop(valued.index), check_dtype=False)
        assert set(rows.shop).isdisjoint(valued.shop)
        assert valued.shop.nunique() == 9


def test_continuous_actions_need_a_learner(tmp_path):
    random = np.random.default_rng(0)
    x, dose = random.normal(size=(2, 800))
    log = pd.DataFrame({"state_x": x, "action": dose, "reward": -((dose - 0.5 * x) ** 2)})
    with pytest.raises(InputError, match=r"continuous.*learner=f"):
        improve(log, gamma=0)
    proposal = improve(log, gamma=0, learner=lambda rows: lambda state: 0.5 * state["state_x"])
    assert proposal.verdict == "better"
    assert proposal.act({"state_x": [2, -4]}).tolist() == [1, -2]
    with pytest.warns(UserWarning, match="without its policy"):
        proposal.save(tmp_path / "own.npz")
    loaded = load(tmp_path / "own.npz")
    assert isinstance(loaded, Proposal)
    assert loaded.difference == proposal.difference
    with pytest.raises(InputError, match="your own learner"):
        loaded.act({"state_x": [2]})


def test_actions_come_back_in_the_logs_own_type():
    log = trial(100)
    for actions in (log.action == "mail", 10 * (log.action == "mail")):
        acted = improve(log.assign(action=actions), learner=lambda rows: rows.action.max(), **QUICK).act(log)
        assert acted.dtype == actions.dtype
        assert (acted == actions.max()).all()


def test_an_action_that_was_never_valued_is_not_handed_out():
    def learner(rows):
        return lambda state: np.where(state["state_age"] < 100, "mail", "visit")

    with pytest.raises(InputError, match=r"log lacks.*visit"):
        improve(trial(100), learner=learner, **QUICK).act({"state_age": [30, 101], "state_home": ["town"] * 2})


def test_a_learner_that_clearly_beats_the_blend_is_chosen(monkeypatch):
    def always(mail, none):
        return lambda steps, seed: NetworkScores(0, 0, [np.array([[[mail, none]] + [[0, 0]] * steps.state.shape[1]])])

    monkeypatch.setattr(choice, "LEARNERS", {"loud": always(9, 0), "right": always(0, 1)})
    proposal = improve(trial(), **QUICK)
    assert proposal.learning.learner == "right"
    assert set(proposal.act(trial())) == {"none"}


@pytest.mark.parametrize(("gamma", "chosen", "action"), [(0.9, "cautious blend", "wait"), (0, "blend", "call")])
def test_a_run_of_actions_that_the_logger_seldom_takes_is_not_proposed(monkeypatch, gamma, chosen, action):
    monkeypatch.setattr(choice, "LEARNERS", {"bold": lambda *_: NetworkScores(0, 0, [np.array([[[1, 0], [0, 0]]])])})
    random, (episode, step) = np.random.default_rng(0), np.divmod(np.arange(6000), 4)
    called = random.random(6000) < 0.025
    log = pd.DataFrame({"episode": episode, "step": step, "state_x": random.normal(size=6000), "reward": 1.0 * called})
    log = log.assign(action=np.where(called, "call", "wait"), behavior_prob=np.where(called, 0.025, 0.975))
    proposal = improve(log, gamma, method="pdis")
    assert proposal.learning.learner == chosen
    assert set(proposal.act(log)) == {action}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"depth": 0}, "depth is 0"),
        ({"depth": True}, "depth is True"),
        ({"holdout": 1}, "holdout is 1"),
        ({"learner": "trees"}, "learner is 'trees'"),
        ({"learner": memorize, "depth": 2}, "do not go together"),
        ({"learner": lambda rows: None}, "returned None"),
        ({"learner": lambda rows: rows.spend}, "learner <lambda> failed .AttributeError"),
        ({"target": "mail"}, "give it as baseline"),
        ({"dept": 2}, "no option 'dept'"),
        ({"baseline": "post"}, "baseline"),
        ({"trainer": {"devices": 2}}, "one process"),
        ({"log": trial(200).assign(shop=np.arange(200) % 8), "cluster": "shop"}, r"too few independent episodes \(8\)"),
        ({"log": trial(200).assign(action="mail"), "behavior_prob": 1}, "only one action"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        improve(**{"log": trial(200)} | QUICK | changes)


def test_single_decisions_are_learned_from_and_valued_on_all_rows_and_not_again(tmp_path):
    log, later = trial(600), trial(600, seed=1)
    proposal = improve(log, gamma=0, behavior_prob=0.5)
    assert (proposal.episodes, proposal.learning.episodes, proposal.learning.folds) == (600, 600, 5)
    assert proposal.difference.interval[0] < 0.5 < proposal.difference.interval[1]
    assert (proposal.act(later) == best(later)).mean() > 0.95
    proposal.save(tmp_path / "proposal.npz")
    policy = load(tmp_path / "proposal.npz").policy
    assert evaluate(later, target=policy, **QUICK).verdict == "better"
    for own in (log.iloc[::-1, ::-1], log[:300], pd.concat([log, later])):
        with pytest.raises(InputError, match="was learned from rows of"):
            evaluate(own, target=policy, **QUICK)


@pytest.mark.parametrize("holdout", [None, 0.3])
def test_learners_use_the_logged_chances(holdout):
    """The logger gives action 1 to those who do well anyway, and it costs 0.4."""
    random = np.random.default_rng(0)
    hidden = random.random(1000) < 0.5
    chance = np.where(hidden, 0.8, 0.2)
    action = random.random(1000) < chance
    log = pd.DataFrame({"state_x": random.integers(2, size=1000), "action": 1 * action})
    log = log.assign(reward=2 * hidden - 0.4 * action, behavior_prob=np.where(action, chance, 1 - chance))
    assert not improve(log, gamma=0, holdout=holdout).act(log).any()


def test_copies_of_a_row_count_once():
    log = trial(200, effect=0).assign(state_x=np.linspace(0, 1, 200))
    once, copied = (improve(one, 0, behavior_prob=0.5) for one in (log, log.loc[log.index.repeat(3)]))
    assert (copied.episodes, copied.verdict) == (once.episodes, "cannot tell")
