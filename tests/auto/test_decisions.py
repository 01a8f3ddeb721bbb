import builtins

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from mixedac_pl import InputError, evaluate, load
from mixedac_pl.logs import log as reader


def holds(interval, truth):
    return interval[0] <= truth <= interval[1]


def table(x, **columns):
    return pd.DataFrame(x).add_prefix("state_").assign(**columns)


def trial(rows=1000, seed=0):
    """Action 1 adds 0.5."""
    random = np.random.default_rng(seed)
    x, action = random.normal(size=(rows, 2)), random.integers(2, size=rows)
    return table(x, action=action, reward=x[:, 0] + 0.5 * action + random.normal(size=rows), behavior_prob=0.5)


def test_a_trial_is_as_tight_as_least_squares_and_its_model_predicts(tmp_path):
    result = evaluate(trial(), 0, 1, baseline=0)
    assert holds(result.difference.interval, 0.5)
    assert np.ptp(result.difference.interval) / 2 == pytest.approx(1.96 * 2 / 1000**0.5, rel=0.1)
    assert result.values.mean() == pytest.approx(result.value)
    result.save(tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").predict([[1, 0], [-1, 0]]) == pytest.approx([1.5, -0.5], abs=0.2)


def test_exact_chances_mend_a_regression_that_cannot_see_the_confounder():
    random = np.random.default_rng(0)
    hidden = random.random(2000) < 0.5
    chance = np.where(hidden, 0.8, 0.2)
    action = random.random(2000) < chance
    log = table(random.normal(size=2000), action=1 * action, reward=2 * hidden - 0.4 * action)
    gain = evaluate(log.assign(behavior_prob=np.where(action, chance, 1 - chance)), 0, 1, baseline=0).difference
    assert holds(gain.interval, -0.4)
    assert gain.verdict == "worse"


def test_a_softmax_target_among_many_actions_needs_only_its_chance_of_the_logged_one():
    random = np.random.default_rng(0)
    x, action = random.normal(size=(4000, 5)), random.integers(100, size=4000)
    worth, rows = x @ random.normal(size=(5, 100)) / 5**0.5, np.arange(4000)
    target = softmax(worth, 1)
    log = table(x, action=action, reward=worth[rows, action], behavior_prob=0.01, target_prob=target[rows, action])
    result = evaluate(log, 0)
    assert holds(result.interval, (target * worth).sum(1).mean())
    assert np.ptp(result.interval) < 0.3


def test_a_confounder_is_found_in_its_long_tail():
    random = np.random.default_rng(1)
    z = random.normal(size=2000)
    action = random.random(2000) < expit(z)
    log = table(np.exp(4 + 2 * z), action=1 * action, reward=2 * z - 0.5 * action + random.normal(0, 0.3, 2000))
    assert evaluate(log, 0, 1, baseline=0).difference.value == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize(("scale", "offset"), [(1, 1e6), (1e-30, 0), (1e60, 0)])
def test_the_gain_follows_the_units_of_the_reward(scale, offset):
    log = trial(300)
    plain, moved = (evaluate(one, 0, 1).difference for one in (log, log.assign(reward=log.reward * scale + offset)))
    assert np.divide(moved.interval, scale) == pytest.approx(plain.interval, rel=1e-4)


def test_a_row_with_nearly_all_the_weight_widens_the_interval():
    log = trial(300).assign(w=[1e6] + [1] * 299)
    log.loc[0, ["action", "reward"]] = 1, 3
    assert holds(evaluate(log, 0, 1, weight="w").interval, 0.5)


def test_groups_of_the_logged_action_give_the_effect_on_the_treated_and_the_untreated():
    """The effect is 1 + x, and the mean of x is 0.41 among the treated."""
    random = np.random.default_rng(0)
    x = random.normal(size=2000)
    action = 1 * (random.random(2000) < expit(x))
    log = table(x, action=action, treated=action, reward=2 * x + action * (1 + x) + random.normal(size=2000))
    groups = evaluate(log, 0, 1, baseline=0, by="treated").groups
    assert ((groups.difference_low < [0.59, 1.41]) & (groups.difference_high > [0.59, 1.41])).all()
    assert (groups.difference_high - groups.difference_low).max() < 0.5


def test_a_column_of_groups_is_adjusted_for_in_the_total():
    random = np.random.default_rng(0)
    site = random.integers(2, size=1000)
    action = 1 * (random.random(1000) < 0.2 + 0.6 * site)
    log = table(random.normal(size=1000), site=site, action=action, reward=2 * site - 0.4 * action)
    assert evaluate(log, 0, 1, baseline=0, by="site").difference.value == pytest.approx(-0.4, abs=0.01)


def test_single_states_allow_for_what_the_fit_cannot_find_among_idle_columns():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 50))
    truth = x[:, 0] * x[:, 1]
    low, high = evaluate(table(x, action=np.arange(300) % 2, reward=truth), 0, 1, behavior_prob=0.5).intervals.T
    assert ((low < truth) & (truth < high)).mean() > 0.9


@pytest.mark.parametrize("gamma", [0, 0.5])
def test_the_interval_holds_what_an_unlogged_action_could_be_worth(gamma):
    """Had action 2 the least reward of the log, the target would earn that on 8% of its decisions."""
    log = trial(600).assign(episode=np.arange(600) // 3, step=np.arange(600) % 3)
    result = evaluate(log, gamma, {1: 0.92, 2: 0.08})
    assert result.interval[0] < result.value + 0.08 * (log.reward.min() - 0.5) / (1 - gamma)


def test_a_group_that_lacks_the_targets_action_has_no_narrow_interval():
    log = trial(600).drop(columns="behavior_prob").assign(site=np.arange(600) < 60)
    log.loc[log.site, "action"] = 0
    row = evaluate(log, 0, 1, by="site").groups.set_index("group").loc["true"]
    assert not row.high - row.low < 3


def test_a_streamed_log_gives_the_same_answer(tmp_path, monkeypatch):
    trial(400).drop(columns="behavior_prob").to_parquet(path := tmp_path / "log.parquet")
    whole = evaluate(path, 0, 1).difference
    monkeypatch.setattr(reader, "STREAM_BYTES", 0)
    assert evaluate(path, 0, 1).difference.interval == pytest.approx(whole.interval)


def test_with_both_chances_logged_the_actions_have_no_limit():
    item = np.arange(12_000)
    log = table(item % 3, action=[f"item {one}" for one in item], reward=item % 2, behavior_prob=1 / 12_000)
    assert evaluate(log.assign(target_prob=item % 2 / 6000), 0).value == pytest.approx(1)


def test_without_lightgbm_the_error_says_what_to_install(monkeypatch):
    real = builtins.__import__

    def failing(name, *arguments, **options):
        if name == "lightgbm":
            raise OSError("Library not loaded")
        return real(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(InputError, match="brew install libomp"):
        evaluate(trial(300), 0, 1)
