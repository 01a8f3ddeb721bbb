"""The answer beside the log: sums that are written out, and logs whose state leaves out what the logger knew."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import AutoEstimator, Search, Task, evaluate
from mixedac_pl.auto import constants
from mixedac_pl.modules import ActionFeatures
from tests.auto.test_auto import codes, drifting, on_policy, single

ACTIONS_ALONE = AutoEstimator(Search([], [], [], [], action_features=[ActionFeatures()]))


def table(episodes, steps, seed=0):
    random, rows = np.random.default_rng(seed), episodes * steps
    columns = {"episode": np.repeat(range(episodes), steps), "step": np.tile(range(steps), episodes)}
    return random, pd.DataFrame(
        columns | {"state_x": random.integers(2, size=rows), "action": random.integers(2, size=rows)}
    )


def two_sites(episodes, steps, gap=1.0):
    """One site gives action 1 more often, and its rewards are higher by ``gap``. Action 1 costs 0.2."""
    random, log = table(episodes, steps)
    site = log.episode % 2
    chance = np.where(site, 0.75, 0.25)
    log["action"] = (random.random(len(log)) < chance) * 1
    log["behavior_prob"] = np.where(log.action, chance, 1 - chance)
    return log.assign(reward=gap * site - 0.2 * log.action + random.normal(size=len(log)))


def holds(interval, true):
    return interval[0] < true < interval[1]


def test_the_loggers_check_is_the_mean_of_the_logged_returns():
    state = drifting(200, 4)
    reward = state[:, :-1, 0] + 3
    (check,) = single().estimate(Task(on_policy(state, reward), 0.8)).checks
    assert check.name == "sum of logged rewards"
    assert check.expected == pytest.approx(float((reward * 0.8 ** torch.arange(4)).sum(1).mean()), abs=0.01)
    assert check.holds


def test_episodes_that_are_cut_off_hand_their_weight_to_the_others():
    """Half of the episodes end with each step, and half of the rest are logged for one step only."""
    episodes = [{"state": [0], "action": [0], "reward": [1], "terminal": [1]}] * 200
    episodes += [{"state": [0], "action": [0], "reward": [1], "terminal": [0]}] * 100
    episodes += [{"state": [0, 0], "action": [0, 0], "reward": [1, 1], "terminal": [0, end]} for end in (0, 1)] * 50
    check = evaluate(episodes, horizon=2, target=0, behavior_prob=1).checks[-1]
    assert check.expected == pytest.approx(1.5, abs=0.01)


def test_a_precise_sum_overrules_a_fit_that_the_loggers_site_has_confounded():
    log = two_sites(4000, 1)
    result = evaluate(log, gamma=0, target=1, method=ACTIONS_ALONE)
    (check, *_), weight = result.checks, log.action / log.behavior_prob
    assert (check.name, check.holds, codes(result)) == ("target: doubly robust sum", False, ["log_overrules"])
    assert check.found == pytest.approx(log.reward[log.action == 1].mean(), abs=0.01)
    assert result.value == check.expected == pytest.approx(np.average(log.reward, weights=weight), abs=0.01)
    assert holds(result.interval, 0.3)
    assert not holds(result.interval, check.found)


def test_a_contradiction_that_cannot_replace_the_fit_widens_it_and_leaves_no_verdict():
    result = evaluate(two_sites(600, 30), gamma=0.95, target=1, method=ACTIONS_ALONE)
    assert "poor_fit" in codes(result)
    assert result.value > 9
    assert holds(result.interval, 0.3 / 0.05)
    assert max(result.error_parts, key=result.error_parts.get) == "check"
    assert not result.answerable


def test_checks_that_hold_add_nothing():
    result = evaluate(two_sites(600, 6, gap=0), gamma=0.8, target=1)
    assert [check.holds for check in result.checks] == [True] * 3
    assert not result.error_parts.get("check")
    assert holds(result.interval, -1)


@pytest.mark.parametrize("asked", [{"gamma": 0}, {"horizon": 2}])
def test_first_decisions_are_valued_from_what_holds_for_them(asked):
    random, log = table(300, 6)
    log["reward"] = np.where(log.step == 0, 1, -1) * log.action + 0.1 * random.normal(size=len(log))
    result = evaluate(log, target=1, behavior_prob=0.5, **asked)
    assert result.value == pytest.approx(2 - asked.get("horizon", 1), abs=0.05)
    assert not result.warnings


def test_time_is_no_feature_where_it_does_not_matter():
    random, log = table(300, 6)
    result = evaluate(log.assign(reward=log.action + random.normal(size=len(log))), 0, 1, behavior_prob=0.5)
    assert result.diagnostics.chosen["time"] == 0


def test_drifting_rewards_are_taken_to_stay_as_they_last_were_with_a_warning():
    random, log = table(300, 5)
    result = evaluate(log.assign(reward=log.step + 0.1 * random.normal(size=len(log))), 0.8, 1, behavior_prob=0.5)
    assert codes(result) == ["beyond_the_log"]
    assert result.value == pytest.approx(sum(0.8**step * min(step, 4) for step in range(200)), rel=0.01)


def test_a_long_run_mean_names_a_clock_and_does_without_it():
    random, log = table(100, 10)
    log = log.assign(state_week=log.step, reward=log.action + 0.3 * random.normal(size=len(log)))
    result = evaluate(log, per_step=True, target=1, behavior_prob=0.5)
    assert "state_week is a clock" in result.warnings[0].message
    assert result.value == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("lacking", ["logger_too_narrow", "rewards_unrecorded"])
def test_a_small_group_that_lacks_the_targets_action_or_its_rewards_gets_no_verdict(lacking):
    random, log = table(3000, 1)
    log["state_kind"] = np.where(random.random(len(log)) < 0.04, "rare", "usual")
    is_rare, asked = log.state_kind == "rare", {}
    if lacking == "logger_too_narrow":
        log.loc[is_rare, "action"] = 0
    log["reward"] = log.action + random.normal(size=len(log))
    if lacking == "rewards_unrecorded":
        log.loc[is_rare & (log.action == 1), "reward"], asked = np.nan, {"missing_reward": "model"}
    result = evaluate(log, gamma=0, target=1, by="state_kind", **asked)
    assert {row["group"]: row["verdict"] for row in result.to_dict()["groups"]} == {
        "rare": "cannot tell",
        "usual": "better",
    }
    assert lacking in codes(result)


@pytest.mark.parametrize("terminal", [False, True])
def test_an_interval_stops_at_what_the_last_step_can_pay(terminal):
    state, reward = drifting(8, 12), torch.zeros(8, 12)
    reward[::2, -1] = 1
    found = single().estimate(Task(on_policy(state, reward, terminal), 1.0, horizon=None if terminal else 12))
    assert found.limits == (0, 1)


def test_a_value_that_rests_on_a_few_steps_is_warned_of():
    """Five episodes in 3,000 start in the state that is asked about."""
    state = drifting(3000, 1) * 0
    state[:5] = 1
    log = on_policy(state, torch.randn(3000, 1, generator=torch.Generator().manual_seed(0)), terminal=True)
    log = replace(log, first_step=(torch.arange(3000) >= 5).long())
    assert "rare_states" in codes(single().estimate(Task(log, 0.0)))


def test_rare_rewards_that_happen_to_come_late_set_no_lower_limit_on_the_value():
    reward = torch.zeros(20, 40)
    reward[:2, 25] = reward[8:10, 30] = 1
    assert single().estimate(Task(on_policy(drifting(20, 40), reward), 0.5)).limits == (0, 2)


def test_true_chances_of_the_logged_action_alone_are_not_taken_for_miscalibrated():
    random, log = table(500, 6)
    log["state_x"] = random.integers(9, size=len(log))
    chance = random.uniform(0.2, 0.8, 9)[log.state_x]
    log["action"] = (random.random(len(log)) < chance) * 1
    log = log.assign(behavior_prob=np.where(log.action, chance, 1 - chance), reward=random.normal(size=len(log)))
    rows = evaluate(log, gamma=0, target=1).diagnostics.behavior["calibration"]
    assert max(abs(row["observed"] - row["predicted"]) for row in rows) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_target_that_suits_each_state_too_finely_for_the_fit_is_no_surer_than_its_own_rows(seed):
    """Each of 40 items doubles the rare clicks of its own scattered visitors, whom the target finds."""
    random, rows = np.random.default_rng(seed), 3000
    log = pd.DataFrame({"state_x": random.random(rows), "action": random.integers(40, size=rows)})

    def liked(state):
        return (np.asarray(state, float)[:, 0] * 40_000).astype(int) % 40

    is_liked = log.action == liked(log[["state_x"]])
    log["reward"] = 1.0 * (random.random(rows) < np.where(is_liked, 0.1, 0.05))
    result = evaluate(log, 0, liked, behavior_prob=1 / 40)
    assert holds(result.interval, 0.1)
    assert result.interval[1] - result.value > 1.96 * np.sqrt(0.05 * 0.95 / is_liked.sum())


@pytest.mark.parametrize("seed", range(4))
def test_the_luck_of_the_part_that_is_checked_neither_moves_nor_doubts_the_answer(seed, monkeypatch):
    random, log = table(6000, 1, seed)
    log["reward"] = log.state_x + log.action + random.normal(size=len(log))
    whole = evaluate(log, 0, 1, behavior_prob=0.5, method=ACTIONS_ALONE)
    monkeypatch.setattr(constants, "CHECKED_STEPS", 300)
    part = evaluate(log, 0, 1, behavior_prob=0.5, method=ACTIONS_ALONE)
    assert codes(part) == []
    assert abs(part.value - whole.value) < (whole.interval[1] - whole.value) / 2
