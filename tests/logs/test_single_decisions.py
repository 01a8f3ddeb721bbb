from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, read_log
from tests.logs.walks import start_ids


@pytest.fixture
def rows():
    random = np.random.default_rng(0)
    return pd.DataFrame({"state": random.normal(size=60), "action": [0, 1, 2] * 20, "reward": random.normal(size=60)})


@pytest.mark.parametrize(
    ("columns", "groups"),
    [
        ({}, 60),
        ({"terminal": 0}, 60),
        ({"terminal": 1}, 60),
        ({"step": [0, 1, 2] * 20}, 60),
        ({"step": "2024-01-01", "episode_offset": 3, "next_state": 0}, 60),
        ({"step": [0, 1, 2] * 20, "timeout": [0, 0, 1] * 20}, 20),
        ({"step": 0, "episode_cluster": list("abcdef") * 10}, 6),
    ],
)
def test_with_gamma_0_and_no_ids_every_row_is_a_start(columns, groups, rows):
    log = read_log(rows.assign(**columns), gamma=0)
    episodes = log.episodes
    assert episodes.starts[log.start_order, 0].tolist() == rows.state.tolist()
    assert (episodes.length == 1).all()
    assert episodes.terminal.all()
    assert (len(episodes.group.unique()), start_ids(log)[-1], log.warnings) == (groups, "59", ())


def test_a_closing_row_is_no_decision(rows):
    closed = rows.assign(action=rows.action.mask(rows.action == 2), reward=rows.reward.mask(rows.action == 2))
    assert len(read_log(closed, gamma=0).episodes.starts) == 40


def test_a_column_of_people_ties_their_decisions_and_times_are_not_missed(rows):
    log = read_log(rows.assign(user_id=rows.index % 10, timestamp=-rows.index), gamma=0)
    assert (len(log.episodes.group.unique()), log.warnings) == (10, ())
    assert "Rows with the same user_id are not taken to be independent" in log.summary[2]


def test_a_single_start_draws_a_warning_on_how_to_mark_episodes(rows):
    (warning,) = read_log(rows, gamma=0.9).warnings
    assert (warning.code, "--episode" in warning.remedy) == ("single_start", True)


@pytest.mark.parametrize("chance", [1 / 3, "1/3", "0.333333333", {0: "1/3", 1: 1 / 3, 2: 1 / 3}])
def test_one_chance_serves_every_row(chance, rows):
    log = read_log(rows.assign(behavior_prob=0.9), LogOptions(behavior_prob=chance), gamma=0)
    torch.testing.assert_close(log.episodes.behavior_logprob.exp(), torch.full((60,), 1 / 3).double())
    assert "behavior = always 0.3333" in log.summary[1]


@pytest.mark.parametrize("chance", [0, 1.5, -0.5, float("nan"), "1/0"])
def test_a_chance_that_is_none_is_refused(chance, rows, refusal):
    assert "behavior_prob" in refusal(rows, behavior_prob=chance)


@pytest.mark.parametrize("name", [field.name for field in fields(LogOptions)])
@pytest.mark.parametrize("value", [len, b"x", [None], {"a": None}, np.zeros((2, 2))])
def test_an_option_of_the_wrong_type_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"^{name} is"):
        LogOptions(**{name: value})


@pytest.mark.parametrize("given", [{"episode": 0}, {"terminal": True}, {"impute": "no"}, {"behavior_logprob": -0.7}])
def test_a_plausible_value_of_the_wrong_type_is_refused_too(given):
    with pytest.raises(InputError, match=f"^{next(iter(given))} is"):
        LogOptions(**given)
