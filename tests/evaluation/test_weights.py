"""Sampling weights: a log that was thinned by its own outcomes must give the population's answers."""

import numpy as np
import pandas as pd
import pytest

from mixedac_pl import InputError, evaluate, load, read_log
from mixedac_pl.logs import LogOptions
from tests.samples import shop


def thinned(log, chance, seed=1):
    """Keep each episode with the chance that its rows give, and weight it by one over that."""
    luck = np.random.default_rng(seed).random(log.episode.max() + 1)[log.episode]
    return log.assign(w=1 / chance)[luck < chance]


def clicks(seed=0, rows=30_000):
    """A banner gets 30% of clicks from the young and 10% from the old, and no banner 5%. Few rows without stay."""
    random = np.random.default_rng(seed)
    young = random.random(rows) < 0.25
    shown = random.random(rows) < np.where(young, 0.6, 0.3)
    log = pd.DataFrame({"episode": np.arange(rows), "state_young": 1 * young, "action": 1 * shown})
    log["reward"] = 1.0 * (random.random(rows) < np.where(shown, 0.1 + 0.2 * young, 0.05))
    log["behavior_prob"] = np.where(shown, 0.3 + 0.3 * young, 0.7 - 0.3 * young)
    return thinned(log, np.where(log.reward, 0.5, 0.02 + 0.04 * young + 0.04 * shown), seed + 1)


def churn(seed=0, customers=12_000):
    """Four months. Full price earns 10 and loses 30%, a discount earns 6 and loses 10%. Few who stay are kept."""
    random = np.random.default_rng(seed)
    cheap = random.random((customers, 4)) < 0.5
    ends = random.random(cheap.shape) < np.where(cheap, 0.1, 0.3)
    episode, step = (ends.cumsum(1) - ends == 0).nonzero()
    log = pd.DataFrame(
        {"episode": episode, "step": step, "state_plan": episode % 2, "action": 1 * cheap[episode, step]}
    )
    log = log.assign(reward=10.0 - 4 * log.action, terminal=ends[episode, step], behavior_prob=0.5)
    return thinned(log, np.where(ends.any(1), 0.2, 0.08)[episode], seed + 1)


def assert_near(found, truth, share):
    """Within the interval, which is narrower than that share of the truth."""
    low, high = found.interval
    assert low <= truth <= high
    assert high - low < 2 * share * abs(truth)


@pytest.mark.parametrize("logged", [True, False])
def test_rows_that_were_sampled_by_action_and_outcome_give_the_populations_answers(logged, tmp_path):
    log = clicks() if logged else clicks().drop(columns="behavior_prob")
    evaluate(log, 0, 1, weight="w", by="state_young", distribution=True, confounding=2, level=0.99).save(tmp_path)
    result = load(tmp_path)
    assert_near(result.target, 0.15, 0.2)
    assert_near(result.logger, 0.25 * (0.6 * 0.3 + 0.4 * 0.05) + 0.75 * (0.3 * 0.1 + 0.7 * 0.05), 0.2)
    assert_near(result.distribution.below(0), 0.85, 0.05)
    assert result.groups.value.tolist() == pytest.approx([0.1, 0.3], rel=0.15)
    # The chance of a click can fall to b + (1 - b) / 2 of itself.
    least = 0.25 * 0.3 * 0.8 + 0.75 * 0.1 * 0.65
    assert least - 0.035 < result.bounds[0] < least
    assert np.average(result.values, weights=log.w) == pytest.approx(result.value)
    assert not result.warnings
    assert all(check.holds for check in result.checks)
    assert "weighted by w" in " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("question", "target", "logger"),
    [({"gamma": 0.9}, 6 / (1 - 0.81), 8 / (1 - 0.72)), ({"horizon": 3}, 6 * 2.71, 8 * 2.44)],
)
def test_episodes_that_were_sampled_by_their_ending_give_the_populations_values(question, target, logger):
    result = evaluate(churn(), target=1, weight="w", level=0.99, **question)
    assert_near(result.target, target, 0.15)
    assert_near(result.logger, logger, 0.1)
    assert not result.warnings


def test_missing_rewards_are_modelled_for_the_population():
    log = clicks().assign(reward=lambda log: log.reward.mask(np.arange(len(log)) % 3 == 0))
    assert_near(evaluate(log, 0, 1, weight="w", missing_reward="model", level=0.99).target, 0.15, 0.25)


def test_equal_weights_change_nothing():
    log = shop(60).assign(w=250.0)
    weighted, plain = evaluate(log, 0.5, "call", weight="w"), evaluate(log, 0.5, "call")
    assert weighted.interval == pytest.approx(plain.interval)


@pytest.mark.parametrize(
    ("cell", "message"), [(0, "above 0"), (-1, "above 0"), (np.nan, "above 0"), (2, "w changes within an episode")]
)
def test_a_bad_weight_is_refused_with_its_row(cell, message, tmp_path):
    log = shop().assign(w=1.0)
    log.loc[7, "w"] = cell
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match=f"line 9.*{message}"):
        read_log(tmp_path / "log.csv", LogOptions(weight="w"))


@pytest.mark.parametrize("name", ["weight", "Sample Weight", "pweight", "wgt"])
def test_an_unused_column_that_is_named_like_a_weight_is_warned_of_and_not_used(name):
    log = read_log(shop().assign(**{name: 2.0}))
    assert log.episodes.weight is None
    assert [f"--weight {name}" in one.remedy for one in log.warnings] == [True]
    assert not read_log(shop().assign(**{name: 2.0}), LogOptions(state=["state_*", name])).warnings


def test_a_method_that_would_pass_over_weights_refuses_them():
    with pytest.raises(InputError, match="does not answer weight"):
        evaluate(shop().assign(w=1.0), 0, method="pdis", weight="w")
