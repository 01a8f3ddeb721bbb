"""From the arguments of ``evaluate`` to the task, and from the estimate back to the answer."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation import compare, evaluate
from mixedac_pl.logs import LogOptions, read_log
from mixedac_pl.logs import log as reader
from mixedac_pl.report.records import csv_pieces, csv_text, json_pieces
from tests.samples import MeanOnly, Myopic, Weighted, shop


def ask(log, gamma=0, target="call", **question):
    method = Weighted()
    return evaluate(log, gamma, target, method=method, **question), method.tasks


def said(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("question", "gamma", "words"),
    [
        ({}, 0.9, "expected returns at gamma 0.9, averaged over 40 logged starts"),
        ({"horizon": 7}, 1, "totals of the next 7 rewards, undiscounted"),
        ({"horizon": 7, "gamma": 0.9}, 0.9, "totals of the next 7 rewards, discounted at gamma 0.9"),
        ({"per_step": True}, 1, "mean reward of a decision in the long run"),
        ({"gamma": 0, "over": "decisions"}, 0, "a single decision, averaged over 200 logged decisions"),
        ({"gamma": 0}, 0, "For the mean over all 200, set --over decisions"),
    ],
)
def test_the_task_and_the_summary_name_the_question(question, gamma, words):
    method = Weighted()
    assert words in said(evaluate(shop(), method=method, **question))
    assert len(method.tasks) == 2
    for task in method.tasks:
        assert all(getattr(task, name) == value for name, value in (question | {"gamma": gamma}).items())
        assert task.columns == {"state_need": slice(0, 1), "state_plan": slice(1, 3)}


@pytest.mark.parametrize(
    ("question", "name"),
    [
        ({"horizon": 3}, "horizon"),
        ({"per_step": True}, "per_step"),
        ({"over": "decisions"}, "over"),
        ({"by": "state_plan"}, "by"),
        ({"distribution": True}, "distribution"),
        ({"confounding": 1}, "confounding"),
        ({"missing_reward": "model"}, "missing_reward"),
    ],
)
def test_a_method_is_asked_only_what_it_answers(question, name):
    with pytest.raises(InputError, match=f"Myopic does not answer {name}"):
        evaluate(shop(), method=Myopic(), **question)


def test_a_method_that_promises_groups_and_gives_none_is_refused():
    with pytest.raises(InputError, match="gave no groups"):
        evaluate(shop(), method=type("Boastful", (MeanOnly,), {"answers": {"groups"}})(), by="state_plan")


@pytest.mark.parametrize(
    "question",
    [
        {"per_step": True, "gamma": 0.9},
        {"per_step": True, "horizon": 3},
        {"per_step": True, "distribution": True},
        {"per_step": True, "over": "decisions"},
        {"query": [[0.5, 0]], "over": "decisions"},
        {"query": [[0.5, 0]], "by": "state_plan"},
    ],
)
def test_questions_that_contradict_each_other_are_refused_before_the_file_is_opened(question):
    with pytest.raises(InputError, match="do not go together"):
        evaluate("no such file.csv", **question)


def test_options_for_a_log_that_was_read_without_them_are_refused():
    with pytest.raises(InputError, match="not with this by"):
        ask(read_log(shop()), by="state_plan")
    assert len(ask(read_log(shop(), LogOptions(by="state_plan")))[0].groups) == 2


def test_a_single_start_is_no_fault_in_a_question_about_all_decisions():
    def codes(**question):
        return [caution.code for caution in evaluate(shop(1, 200), method=Weighted(), **question).warnings]

    assert "single_start" in codes()
    assert "single_start" not in codes(per_step=True) + codes(over="decisions")


@pytest.mark.parametrize("stream_bytes", [2**28, 0])
def test_values_over_decisions_follow_the_rows_of_the_file(stream_bytes, monkeypatch):
    monkeypatch.setattr(reader, "STREAM_BYTES", stream_bytes)
    log = shop().sample(frac=1, random_state=0).reset_index(drop=True)
    result, _ = ask(log, over="decisions")
    # This estimator gives each decision its own reward.
    columns = ["episode", "state_need", "state_plan"]
    assert result.to_frame()[[*columns, "value"]].values.tolist() == log[[*columns, "reward"]].values.tolist()
    assert "".join(csv_pieces(result.frames(cells=100))) == csv_text(result.to_frame())
    assert json.loads("".join(json_pieces(result.record()))) == result.to_dict()


def test_groups_have_their_own_means_and_intervals_that_are_wider_for_holding_together():
    log = shop(600).assign(side=lambda log: np.where(log.state_need < 0.3, "low", "high"))
    result, _ = ask(log, by="side", over="decisions")
    groups, calls = result.groups.set_index("group"), log[log.action == "call"].groupby("side").reward.mean()
    assert list(groups) == ["value", "low", "high", "difference", "difference_low", "difference_high"]
    np.testing.assert_allclose(groups.value, calls[groups.index])
    np.testing.assert_allclose(groups.difference, (calls - log.groupby("side").reward.mean())[groups.index])
    assert groups.difference_low["high"] > 0 > groups.difference_high["low"]
    assert result.gains_differ
    assert 'The gains differ: greater in "high" than in "low"' in said(result)
    alone, _ = ask(log[log.side == "low"], over="decisions")
    assert 1.1 < (groups.high - groups.low)["low"] / np.diff(alone.interval)[0] < 1.45


@pytest.mark.parametrize("stream_bytes", [2**28, 0])
@pytest.mark.parametrize("over", ["starts", "decisions"])
def test_several_columns_give_a_group_for_each_combination_that_occurs(over, stream_bytes, monkeypatch):
    monkeypatch.setattr(reader, "STREAM_BYTES", stream_bytes)
    log = shop(300).sample(frac=1, random_state=0)
    log["tier"] = (log.state_need * 3).astype(int).clip(upper=1 + (log.state_plan == "pro"))
    result, _ = ask(log, by=["state_plan", "tier"], over=over)
    calls = log[(log.action == "call") & ((log.step == 0) | (over == "decisions"))]
    assert list(result.groups.group) == ["basic, 0", "basic, 1", "pro, 0", "pro, 1", "pro, 2"]
    np.testing.assert_allclose(result.groups.value, calls.groupby(["state_plan", "tier"]).reward.mean())
    assert "By state_plan, tier:" in result.summary()


def test_many_combinations_are_pooled_and_those_that_read_alike_stay_apart():
    row = np.arange(1000)
    rows = ask(shop(1000, 1).assign(a=row % 10, b=row // 100), by=["a", "b"])[0].to_dict()["groups"]
    assert [one["count"] for one in rows] == [10] * 63 + [370]
    alike = shop(200, 1).assign(a=["x, y", "x"] * 100, b=["z", "y, z"] * 100)
    assert list(ask(alike, by=["a", "b"])[0].groups.group) == ["x, y, z", "(x, y, z)"]


def test_groups_that_gain_alike_are_not_told_apart():
    assert ask(shop(600), by="state_plan", over="decisions")[0].gains_differ is False


@pytest.mark.parametrize("question", [{"gamma": 0}, {"gamma": 0.5, "over": "decisions"}])
def test_an_episode_belongs_to_the_group_of_its_first_row(question):
    result, tasks = ask(shop(), by="state_plan", **question)
    log = tasks[0].episodes
    assert torch.equal(log.by, log.first_state[log.episode, 2].long())
    assert list(result.groups.group) == ["basic", "pro"]


@pytest.mark.parametrize(
    ("column", "names", "counts"),
    [
        (np.arange(200), ["0 to 49", "50 to 99", "100 to 149", "150 to 199"], [50] * 4),
        (np.arange(200) % 2 + 2023, ["2023", "2024"], [100] * 2),
        (np.arange(200) % 2 * 1e-6 + 1, ["1", "1.000001"], [100] * 2),
        (np.arange(200).clip(180), ["180", "181 to 199"], [181, 19]),
        (np.arange(200).clip(0, 19), ["0 to 18", "19"], [19, 181]),
        (
            [f"g{min(row // 9, 21):02}" for row in range(200)],
            [*(f"g{g:02}" for g in [*range(18), 21]), "(others)"],
            None,
        ),
    ],
)
def test_numbers_are_cut_into_quantiles_and_many_labels_are_pooled(column, names, counts):
    rows = ask(shop(200, 1).assign(side=column), by="side")[0].to_dict()["groups"]
    assert [row["group"] for row in rows] == names
    assert [row["count"] for row in rows] == (counts or [9] * 18 + [11, 27])


def test_a_group_of_a_few_episodes_gets_no_verdict():
    log = shop(40, 200).assign(side=lambda log: np.where(log.episode.isin(["c1", "c2"]), "few", "many"))
    result, _ = ask(log, by="side", over="decisions")
    assert [row["verdict"] for row in result.to_dict()["groups"]] == ["cannot tell", "better"]
    assert result.groups.difference_low.isna().tolist() == [True, False]
    assert [caution.code for caution in result.warnings] == ["small_groups"]
    with pytest.raises(InputError, match="forms no groups"):
        ask(shop(), by="step")


def test_each_outcome_is_what_it_would_be_alone_and_is_fitted_anew():
    log = shop(200).assign(cost=lambda log: (log.action == "call") + log.state_need)
    result, tasks = ask(log, reward=["reward", "cost"])
    assert result.outcomes["reward"] is result
    for name, one in result.outcomes.items():
        alone, _ = ask(log, reward=name)
        assert (one.interval, one.difference) == (alone.interval, alone.difference)
        assert result.to_dict()["outcomes"][name]["value"] == alone.value
    assert len(tasks) == 4
    net, _ = ask(log.eval("reward = reward - 0.1 * cost"))
    paired = result.difference - 0.1 * result.outcomes["cost"].difference
    assert paired.interval == pytest.approx(net.difference.interval)


def test_a_warning_about_a_later_outcome_is_repeated_in_the_result():
    class Wary(Myopic):
        def estimate(self, task):
            estimate = super().estimate(task)
            return estimate if estimate.value < 0 else replace(estimate, warnings=())

    log, method = shop().assign(loss=-1.0), Wary(("odd", "It is odd.", "Look."))
    result = evaluate(log, 0, method=method, reward=["reward", "loss"])
    assert [caution.message for caution in result.warnings] == ["loss: It is odd."]


def test_the_share_of_missing_rewards_is_reported():
    result, _ = ask(shop().assign(reward=lambda log: log.reward.mask(log.index % 4 == 1)), missing_reward="model")
    assert result.missing_share == result.to_dict()["missing_share"] == 0.25
    assert "reward at 25.0% of steps" in said(result)


def test_a_small_log_is_warned_of_when_its_worst_cases_are_asked_for():
    for episodes, codes in ((30, ["thin_tail"]), (300, [])):
        result, _ = ask(shop(episodes), distribution=True, query={"state_need": [0.5], "state_plan": ["pro"]})
        assert [caution.code for caution in result.warnings] == codes
        assert result.distribution.below(-9).interval[1] == pytest.approx(3.6 / episodes, rel=0.05)


def test_cannot_tell_comes_with_what_it_would_take():
    result, _ = ask(shop(12), target={"call": 0.6, "wait": 0.4})
    assert result.verdict == "cannot tell"
    assert result.needs.episodes > 12
    assert f"could detect is about {result.needs.detectable_gain:.2g}" in said(result)


def test_where_the_log_cannot_speak_for_the_target_there_is_no_verdict_anywhere():
    asked = {"over": "decisions", "by": "state_plan", "confounding": 2, "distribution": True}
    result = evaluate(shop(400), 0, "call", method=Weighted(answerable=False), **asked)
    assert result.difference.interval[0] > 0
    assert result.verdict == result.distribution.difference.quantile(0.9).verdict == "cannot tell"
    assert {row["verdict"] for row in result.to_dict()["groups"]} == {"cannot tell"}
    assert (result.breaking_point, result.needs) == (1, None)


@pytest.mark.parametrize(("target", "side"), [("call", 0), ("wait", 1)])
def test_bounds_widen_the_interval_and_the_verdict_breaks_where_the_gain_reaches_0(target, side):
    result, tasks = ask(shop(400), target=target, over="decisions", confounding=2)
    (low, high), shift = result.bounds, 0.1 * math.log(2)
    assert (low + shift, high - shift) == pytest.approx(result.interval)
    assert np.add(result.bounds.difference, [shift, -shift]) == pytest.approx(result.difference.interval)
    assert result.breaking_point == pytest.approx(math.exp(10 * abs(result.difference.interval[side])))
    assert [task.confounding for task in tasks] == [2, None]
    assert "state_need 1.25" in said(result)


def test_bounds_start_at_the_usual_interval_and_never_narrow():
    class Wavering(Weighted):
        def estimate(self, task):
            estimate = super().estimate(task)
            ends = estimate.sensitivity
            return replace(estimate, sensitivity=ends and replace(ends, lower=ends.lower[::-1], upper=ends.upper[::-1]))

    result = evaluate(shop(), 0, "call", method=Wavering(), confounding=1)
    assert result.bounds == result.interval
    curve = result.bounds.to_frame()
    assert curve.low.is_monotonic_decreasing
    assert curve.difference_high.is_monotonic_increasing


def test_confounding_needs_discrete_actions_and_is_suggested_where_the_logger_is_unknown():
    with pytest.raises(InputError, match="continuous"):
        ask(shop().assign(action=np.linspace(0, 1, 200)), target=None, confounding=2)
    assert "--confounding" in said(ask(shop().drop(columns="behavior_prob"))[0])
    assert "--confounding" not in said(ask(shop())[0])


def test_policies_that_part_only_at_the_query_are_fitted_apart():
    def timid(state):
        calls = (state["state_need"] <= 1) * 1.0
        return {"call": calls, "wait": 1 - calls}

    for need, fits in ((0.5, 2), (5.0, 3)):
        method, query = Myopic(), pd.DataFrame({"state_need": [need], "state_plan": ["pro"]})
        compare(shop(), {"always": "call", "timid": timid}, 0, query=query, method=method)
        assert len(method.tasks) == fits


def test_deterministic_continuous_policies_are_fitted_apart_and_the_logger_has_none_of_their_actions():
    class Doses(Weighted):
        def estimate(self, task):
            self.tasks.append(task)
            return MeanOnly().estimate(replace(task, episodes=replace(task.episodes, **flat)))

    log = shop().assign(action=np.linspace(0, 1, 200)).drop(columns=["state_plan", "behavior_prob", "target_prob"])
    method, flat = Doses(), dict.fromkeys(["target_logprob", "behavior_logprob"], torch.zeros(200))
    compare(log, {"low": lambda state: 0.2 * state, "high": lambda state: 0.8 * state}, 0, method=method)
    assert [task.episodes.target_draws is None for task in method.tasks] == [False, False, True]
    assert not method.tasks[2].episodes.target_logprob.any()
