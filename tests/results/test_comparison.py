import numpy as np
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Uncertainty
from mixedac_pl.evaluation import compare, evaluate, question
from mixedac_pl.findings import quantities as pairing
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.findings.standings import rank
from tests.samples import MeanOnly, Myopic, Weighted, shop


def calling(chance):
    return {"call": chance, "wait": 1 - chance}


def independent(values, level):
    ruler, named = Pairing(level), zip(values.items(), torch.eye(len(values)), strict=True)
    return {name: ruler(Estimate(value, Uncertainty(row, 1e9))) for (name, value), row in named}


def test_tiers_part_only_where_all_above_beat_all_below():
    # With unit errors, a gap of about 3.9 separates two of five.
    ranking, _ = rank(independent({"e": 0.0, "a": 30.0, "c": 17.0, "b": 20.0, "d": 14.0}, 0.95))
    assert [(place.name, place.ranks, place.tier) for place in ranking] == [
        ("a", (1, 1), 1),
        ("b", (2, 3), 2),
        ("c", (2, 4), 2),
        ("d", (3, 4), 2),
        ("e", (5, 5), 3),
    ]


def test_equal_policies_are_seldom_separated_however_many_there_are(monkeypatch):
    monkeypatch.setattr(pairing, "_DRAWS", 2000)
    generator, alarms = torch.Generator().manual_seed(0), 0
    for values in torch.randn(200, 6, generator=generator).tolist():
        _, pairs = rank(independent(dict(zip("abcdef", values, strict=True)), 0.9))
        alarms += any(pair.verdict == "better" for pair in pairs)
    # 20 are expected. Without the allowance for 15 comparisons, there would be about 110.
    assert 8 <= alarms <= 32


def test_policies_are_ranked_with_the_logger_and_valued_as_evaluate_does():
    targets = {"never": "wait", "always": "call", "mostly": calling(0.8)}
    comparison = compare(shop(200), targets, gamma=0, method=Myopic())
    assert [place.name for place in comparison.ranking] == ["always", "mostly", "logger", "never"]
    assert comparison.contenders == [comparison.best] == ["always"]
    alone = evaluate(shop(200), 0, "wait", method=Myopic())
    assert comparison.results["never"].interval == alone.interval
    low, high = comparison.difference("never", "logger").interval
    assert low < alone.difference.interval[0] < alone.difference.interval[1] < high < 0


def test_the_log_is_read_once_and_each_policy_is_fitted_once_with_the_same_seed(monkeypatch):
    reads, method, open_log = [], Myopic(), question.open_log
    monkeypatch.setattr(question, "open_log", lambda *given, **named: reads.append(1) or open_log(*given, **named))
    targets = {"a": "call", "twin": calling(1.0), "coin": calling(0.5), "b": "wait"}
    comparison = compare(shop(), targets, gamma=0, method=method, seed=7)
    comparison.to_dict()
    assert len(reads) == 1
    assert [task.seed for task in method.tasks] == [7, 7, 7]
    assert comparison.difference("a", "twin").interval == comparison.difference("coin", "logger").interval == (0, 0)
    assert comparison.contenders == ["a", "twin"]


def test_the_headline_names_a_pick_where_no_pair_is_separated():
    comparison = compare(shop(6), {"most": calling(0.7), "some": calling(0.6)}, gamma=0, method=Weighted())
    frame = comparison.to_frame().set_index("policy")
    assert len(comparison.contenders) == 3
    assert comparison.pick == frame.regret.idxmin() == comparison.to_dict()["pick"]
    assert frame.chance_best.sum() == pytest.approx(1)
    assert comparison.summary().startswith(f'"{comparison.pick}" is the best bet')


def test_without_intervals_nothing_is_separated():
    comparison = compare(shop(), ["call", "wait"], gamma=0, method=MeanOnly())
    assert {(place.ranks, place.tier) for place in comparison.ranking} == {((1, 3), 1)}
    assert comparison.summary().startswith("Cannot tell which policy is best")


def test_a_policy_that_the_log_cannot_speak_for_is_never_separated():
    comparison = compare(shop(400), ["call", "wait"], gamma=0, over="decisions", method=Weighted(answerable=False))
    assert comparison.pairs[0].difference.interval[0] > 0
    assert {pair.verdict for pair in comparison.pairs} == {"cannot tell"}
    assert len(comparison.contenders) == 3
    assert (comparison.best, comparison.pick) == ("always call", "logger")
    assert "says too little" in comparison.summary()


def test_of_two_policies_with_one_mean_the_safer_ranks_first_by_cvar():
    log = shop(2000, 1)
    log["reward"] = np.random.default_rng(1).normal(size=2000) * np.where(log.action == "call", 3, 1)
    targets, asked = {"bold": "call", "safe": "wait", "twin": calling(0.0)}, {"gamma": 0, "method": Weighted()}
    assert len(compare(log, targets, **asked).contenders) == 4
    comparison = compare(log, targets, rank_by="cvar:0.2", **asked)
    assert [place.name for place in comparison.ranking] == ["safe", "twin", "logger", "bold"]
    assert comparison.contenders == ["safe", "twin"]
    assert comparison.difference("safe", "twin").verdict == "no difference"
    assert comparison.ranking[0].estimate == comparison.results["safe"].distribution.cvar(0.2)
    assert "by the worst 20% of returns" in comparison.summary()
    with pytest.raises(InputError, match="rank_by is 'cvar:2'"):
        compare(log, targets, rank_by="cvar:2", **asked)


def test_each_outcome_has_its_own_ranking():
    log = shop(400).assign(loss=lambda log: -log.reward)
    comparison = compare(log, {"all": "call", "none": "wait"}, 0, method=Weighted(), reward=["reward", "loss"])
    assert {name: one.best for name, one in comparison.outcomes.items()} == {"reward": "all", "loss": "none"}
    assert comparison.to_dict()["outcomes"]["loss"]["ranking"][0]["name"] == "none"
    assert "Ranking on loss" in comparison.summary()


def test_a_warning_about_all_policies_is_given_once():
    comparison = compare(shop(), ["call", "wait"], gamma=0, method=Myopic(("few", "Few episodes.", "Log more.")))
    assert [caution.message for caution in comparison.warnings] == ["Few episodes."]


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({}, "at least one"),
        ("call", "in a dict"),
        ({"logger": "call"}, "Choose another"),
        (["call", "call"], "Two policies"),
        ({"fine": "call", "odd": "shout"}, "Policy 'odd'"),
    ],
)
def test_bad_targets_are_refused_before_any_fit(targets, message):
    method = Myopic()
    with pytest.raises(InputError, match=message):
        compare(shop(), targets, gamma=0, method=method)
    assert not method.tasks
