import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import evaluate
from mixedac_pl.logs import open_log, read_log, write_log
from mixedac_pl.logs.assembly.hot_deck import Neighbors, deal
from mixedac_pl.policies.scoring.scored import score_log
from mixedac_pl.ranks import Ranks

# By plan and action. After a month in which a customer stays, a discount makes the plan "loyal" with chance 0.6.
REWARD, STAYS, TO_LOYAL = np.array([[5, 3], [8, 7.0]]), np.array([[0.5, 0.7], [0.8, 0.9]]), np.array([0.1, 0.6])


def cohort(months, seed=0):
    """One bare row for each of a customer's first ``months``, unless they leave before."""
    random, rows = np.random.default_rng(seed), []
    customer, plan = np.arange(len(months)), np.zeros(len(months), int)
    for month in range(max(months)):
        action = random.integers(2, size=len(plan))
        leaves = random.random(len(plan)) > STAYS[plan, action]
        columns = {"state_plan": np.array(["new", "loyal"])[plan], "action": action, "reward": REWARD[plan, action]}
        rows.append(pd.DataFrame({"episode": customer, "step": month, **columns, "terminal": leaves}))
        plan = np.maximum(plan, random.random(len(plan)) < TO_LOYAL[action])
        seen = ~leaves & (months[customer] > month + 1)
        customer, plan = customer[seen], plan[seen]
    return pd.concat(rows).assign(behavior_prob=0.5)


def value_of_discounts(gamma, horizon=500):
    moves = gamma * STAYS[:, 1:] * np.array([[1 - TO_LOYAL[1], TO_LOYAL[1]], [0, 1]])
    return sum(np.linalg.matrix_power(moves, step) @ REWARD[:, 1] for step in range(horizon))[0]


@pytest.mark.parametrize(
    ("method", "ragged", "columns"),
    [("auto", False, True), ("auto", True, False), ("paper", False, False), ("paper", True, True), ("fqe", True, True)],
)
def test_a_cohort_that_is_cut_off_has_its_exact_value(method, ragged, columns):
    log = cohort(1 + np.arange(4000) % 4 if ragged else np.full(4000, 3))
    target = {"log": log.assign(target_action=1)} if columns else {"log": log, "target": 1}
    assert evaluate(**target, gamma=0.7, method=method).value == pytest.approx(value_of_discounts(0.7), rel=0.06)


def test_importance_sampling_counts_the_reward_of_every_last_row():
    log = cohort(np.full(4000, 3))
    weight = (2 * log.action).groupby(log.episode).cumprod()
    literal = (weight * 0.1**log.step * log.reward).sum() / 4000
    assert evaluate(log, gamma=0.1, target=1, method="pdis").value == pytest.approx(literal, rel=1e-9)
    assert literal == pytest.approx(value_of_discounts(0.1, 3), rel=0.05)


def test_borrowed_states_have_the_chances_of_the_process_and_name_their_donors():
    episodes = read_log(cohort(np.full(6000, 2))).episodes
    last = episodes.is_last & episodes.censored[episodes.episode]
    was_new, is_loyal = episodes.state[:, 1] == 1, episodes.next_state[:, 0]
    for action, chance in enumerate(TO_LOYAL):
        assert is_loyal[last & was_new & (episodes.action == action)].mean() == pytest.approx(chance, abs=0.04)
    assert torch.equal(episodes.donor >= 0, episodes.censored)
    donors, own = episodes.donor[episodes.censored], last.nonzero()[:, 0]
    assert torch.equal(episodes.action[episodes.offset[donors]], episodes.action[own])


def test_traits_stay_a_clock_goes_on_and_other_columns_move_by_their_persistence():
    random, rows = np.random.default_rng(0), []
    x, age, site = random.normal(size=300), random.uniform(20, 80, 300), random.choice(list("abcdefgh"), 300)
    for step in range(4):
        state = {"state_x": x, "state_age": age, "state_site": site, "state_visit": step, "state_up": x > 1}
        rows.append(pd.DataFrame({"episode": range(300), "step": step, **state, "action": "a", "reward": 0}))
        x = 0.8 * x + 0.5 + 0.02 * random.normal(size=300)
    log = read_log(pd.concat(rows))
    before, after = map(log.encoder.decode, (log.episodes.state[log.episodes.is_last], log.episodes.last_state))
    pd.testing.assert_frame_equal(before[["state_age", "state_site"]], after[["state_age", "state_site"]])
    assert (set(after.state_visit), set(after.state_up)) == ({4}, {0, 1})
    assert (after.state_x - 0.8 * before.state_x - 0.5).std() < 0.04


def test_the_same_is_borrowed_for_any_order_of_rows_outcome_or_way_of_saving(make_frame, same, tmp_path):
    frame = make_frame(episodes=60).round({"state_x": 0, "state_y": -3})
    log = read_log(frame)
    same(log, open_log(frame.sample(frac=1, random_state=0), stream=True))
    same(log, read_log(frame.assign(reward=-frame.reward)), but=["reward"])
    write_log(log.episodes, tmp_path / "log.csv")
    assert len(pd.read_csv(tmp_path / "log.csv")) == len(frame)
    same(log, read_log(tmp_path / "log.csv"))


@pytest.mark.parametrize("width", [2, 12])
def test_the_nearest_point_of_the_same_kind_is_found(width):
    random = np.random.default_rng(0)
    known, asked = random.normal(size=(2, 200, width)) * 10.0 ** random.integers(-3, 4, width)
    kind, wanted = random.integers(2, size=200), random.integers(3, size=200)
    neighbors = Neighbors(known, kind, np.zeros(200), 200)
    distance = np.square((asked[:, None] - known) / known.std(0)).sum(-1) + 1e6 * (wanted[:, None] != kind)
    assert (neighbors.nearest(asked, wanted) == neighbors.cell[distance.argmin(1)]).all()


def test_equal_donors_take_turns_the_latest_first():
    assert deal(np.array([0, 1, 0, 0, 0]), np.array([0, 0, 1, 1, 0]), np.arange(5)).tolist() == [4, 3, 1, 0, 4]


@pytest.mark.parametrize("action", ["action", "action_0"])
def test_a_target_in_columns_chooses_at_last_states_as_it_does_at_equal_logged_ones(make_frame, same, action):
    frame = make_frame(episodes=40).drop(columns=["action", "target_prob", "behavior_prob", "state_y"])
    frame["state_x"] = frame.state_x.round().clip(-1, 1)
    frame[action] = frame.reward if action == "action_0" else frame.reward.round().clip(-1, 1)
    frame[f"target_{action}"] = frame.state_x
    whole, streamed = (score_log(open_log(frame, stream=stream), None, Ranks()).episodes for stream in (False, True))
    chosen = whole.last_target_probs.argmax(1) - 1.0 if whole.discrete else whole.last_target_draws.flatten()
    assert chosen[~whole.terminal].tolist() == whole.last_state[~whole.terminal, 0].tolist()
    same(whole, type(whole).concatenate([streamed.select(part) for part in torch.arange(40).split(7)]))
