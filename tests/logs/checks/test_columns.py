"""Columns that play a part under another name, and columns that only sound as if they did."""

import numpy as np
import pandas as pd
import pytest

from mixedac_pl import InputError, evaluate
from mixedac_pl.logs import LogOptions, read_log
from mixedac_pl.policies.scoring.scored import score_log
from mixedac_pl.ranks import Ranks
from tests.logs.walks import NEXT, walks


@pytest.fixture
def trial():
    """The logger saw something that is not logged, and gave action 1 the chance ``treated``."""
    random = np.random.default_rng(0)
    treated = random.choice([0.2, 0.7], 600)
    action = (random.random(600) < treated) * 1
    rows = pd.DataFrame({"age": random.normal(size=600), "action": action, "reward": random.normal(size=600)})
    return rows, treated, np.where(action, treated, 1 - treated)


def read(rows, **options):
    return read_log(rows, LogOptions(**{"state": "age"} | options), gamma=0)


def test_chances_that_name_and_values_prove_are_used(trial, same):
    rows, treated, logged = trial
    clean = read(rows.assign(behavior_prob=logged))
    for state, columns in (
        ("age", {"ps": treated}),
        ("*", {"propensity": logged}),
        ("*", {"logp": np.log(logged)}),
    ):
        same(log := read(rows.assign(**columns), state=state), clean, but=["behavior_probs", "behavior_logprob"])
        assert np.allclose(log.episodes.behavior_logprob, clean.episodes.behavior_logprob)
        assert f"{next(iter(columns))} holds the logger's chances" in log.summary[2]


def test_chances_that_only_their_values_show_are_refused(trial, refusal):
    rows, treated, logged = trial
    for values in (logged, treated, 100 * logged, 1 / logged):
        assert "set --behavior-prob e. If not, set --ignore e." in refusal(rows.assign(e=values), 0, state="age")
    assert "set --state '*,e'" in refusal(rows.assign(e=logged), 0, state="*")
    assert read(rows.assign(e=logged), state="*,e").encoder.names == ("age", "e")


def test_a_name_alone_refuses_nothing(trial):
    rows, random = trial[0], np.random.default_rng(1)
    others = {"propensity": random.beta(2, 5, 600), "weight": random.normal(75, 12, 600), "id": range(600)}
    log = read(rows.assign(**others, time=random.random(600)), state="*")
    assert (len(log.encoder.names), log.warnings) == (5, ())
    assert [one.code for one in read(rows.assign(**others)).warnings] == ["unused_column"] * 2


@pytest.mark.parametrize("name", ["sample_weight", "weight", "count"])
def test_weights_are_refused_until_they_are_spoken_of(name, trial, refusal):
    rows = trial[0].assign(**{name: [1, 10] * 300})
    assert f"set --weight {name}" in refusal(rows, 0, state="age")
    assert read(rows, ignore=name).episodes.weight is None


@pytest.mark.parametrize(("name", "state"), [("user_id", ()), ("kunde", ()), ("Patient ID", "*"), ("kunde", "*")])
def test_people_whose_rows_would_be_joined_are_refused(name, state, refusal):
    rows = walks().drop(columns=["step", "terminal", "timeout", *NEXT]).rename(columns={"episode": name})
    assert f"set --episode {name}" in refusal(rows, state=state)


def test_ids_and_times_that_agree_with_the_table_change_nothing(same):
    clean = walks().drop(columns=NEXT)
    same(log := read_log(clean.rename(columns={"episode": "user_id", "step": "day"})), read_log(clean))
    assert log.warnings == ()


@pytest.mark.parametrize("name", ["timestamp", "datum", "besuch"])
def test_times_in_another_order_than_the_rows_are_refused(name, refusal):
    rows = walks().drop(columns=NEXT).sample(frac=1, random_state=0)
    times = pd.Timestamp("2024-03-10") + pd.to_timedelta(rows.step, "D")
    rows[name] = rows.step if name == "besuch" else times.dt.strftime("%d/%m/%Y")
    assert f"set --step {name}" in refusal(rows.drop(columns=["step", "terminal", "timeout"]))


def test_a_state_column_that_follows_the_action_is_refused(trial):
    rows, _, logged = trial
    opened = np.random.default_rng(1).random(600) < 0.2 + 0.6 * rows.action
    with pytest.raises(InputError, match="The state column opened tells more about the action"):
        evaluate(rows.assign(opened=opened, behavior_prob=logged), gamma=0, target=1, state="*")


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"behavior_prob": 0.3, "target_action": 1}, "behavior_prob"),
        ({"target_prob": 0.9}, "favors each logged action"),
        ({"behavior_prob": 0.5, "target_prob": [0.5, 0.9] * 300}, "where it should average 1"),
    ],
)
def test_chances_that_cannot_be_those_of_the_actions_are_refused(columns, words, trial):
    with pytest.raises(InputError, match=f"{words}.*--literal"):
        evaluate(trial[0].assign(action=[0, 1, 1, 0] * 150, **columns), gamma=0, state="age")


def test_an_action_that_was_drawn_once_for_a_cluster_counts_once():
    site = np.repeat(range(12), 100)
    rows = pd.DataFrame({"age": site % 4, "site": site, "action": site < 4, "reward": np.sin(range(1200))})
    assert score_log(read(rows, cluster="site", behavior_prob=0.5), True, Ranks()).cautions == ()


def test_shuffled_transitions_have_no_starts_to_value():
    rows = walks().drop(columns=["episode", "step", "timeout"]).sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="supply a query"):
        evaluate(rows, target=1)


def test_a_duration_or_a_calendar_is_no_step(same):
    clean = walks().drop(columns=["step", *NEXT])
    random = np.random.default_rng(0)
    others = {"time": random.exponential(30, len(clean)), "month": (clean.index + 7) % 12}
    same(read_log(clean.assign(**others)), read_log(clean))
    bare = clean.drop(columns=["terminal", "timeout"])
    same(read_log(bare.assign(month=others["month"])), read_log(bare))


@pytest.mark.parametrize("state", ["age", "*"])
def test_columns_that_fit_as_chances_only_by_luck_change_nothing(state):
    """One over a Beta(2, 5) averages 6, as one over the chance of one of six actions does."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.normal(size=(2000, 2)), columns=["age", "reward"]).assign(
        action=random.integers(6, size=2000)
    )
    log = read(rows.assign(propensity=random.beta(2, 5, 2000), share=random.random(2000)), state=state)
    assert log.settled == log.options


def test_the_state_tells_a_fixed_actions_chance_where_both_readings_are_calibrated():
    """Chances that are drawn in proportion to their size are calibrated either way."""
    random = np.random.default_rng(0)
    treated = random.beta(2, 1, 600)
    rows = pd.DataFrame({"age": treated, "action": random.random(600) < treated, "reward": random.normal(size=600)})
    logged = np.where(rows.action, treated, 1 - treated)
    for column in (treated, logged):
        episodes = read(rows.assign(behavior_prob=column)).episodes
        assert np.allclose(sorted(episodes.behavior_logprob.exp()), sorted(logged))


def test_one_of_several_actions_chance_in_every_row_is_refused(refusal):
    random = np.random.default_rng(0)
    first = random.uniform(0.55, 0.8, 600)
    action = (random.random(600) > first) * random.integers(1, 3, 600)
    rows = pd.DataFrame({"state": first, "action": action, "reward": 1.0, "behavior_prob": first})
    assert "behavior_prob is the chance of action 0" in refusal(rows, 0)
