import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, open_log, read_log
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.policies import FunctionPolicy, TargetScorer, attach_target, parse_target
from mixedac_pl.policies.calling.inputs import OnLogStates


@pytest.fixture
def table():
    """The reward repeats the age, so that it tells the rows apart in any order."""
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 1, 60)
    return pd.DataFrame(
        {
            "episode": np.arange(60) // 3,
            "state_weight": rng.uniform(2, 3, 60),
            "state_age": age,
            "state_site": np.where(age > 0.5, "south", "north"),
            "action": np.arange(60) % 2,
            "reward": age,
            "terminal": np.arange(60) % 3 == 2,
            "behavior_prob": 0.5,
            "new_prob_1": age,
        }
    )


@pytest.mark.parametrize(
    "target",
    [
        lambda s: s[:, 1],
        lambda s: s["state_age"],
        lambda s: s.state_age,
        lambda s: {1: float(s["state_age"])},
        FunctionPolicy(lambda s: s[:, 0], columns=["AGE", "state_weight"]),
        FunctionPolicy(lambda s: s["age"], columns=["age"]),
        parse_target("column:new"),
    ],
)
def test_the_policy_finds_its_column(table, target):
    episodes, _ = attach_target(read_log(table), target)
    assert episodes.target_probs[:, 1].numpy() == pytest.approx(episodes.reward.numpy())


@pytest.mark.parametrize("target", [lambda s: s[:, 3], lambda s: 1 if s["state_site"] == "south" else 0])
def test_a_category_comes_as_indicators_or_by_name(table, target):
    episodes, _ = attach_target(read_log(table), target)
    assert torch.equal(episodes.target_probs[:, 1] == 1, episodes.reward > 0.5)


def test_numbered_columns_come_in_the_order_of_their_numbers(table):
    table = table.drop(columns="state_site").rename(columns={"state_weight": "state_10", "state_age": "state_2"})
    episodes, _ = attach_target(read_log(table), lambda s: s[:, 0])
    assert torch.allclose(episodes.target_probs[:, 1], episodes.reward)


def test_marks_of_imputed_values_are_not_passed_on(table):
    table.loc[4, "state_weight"] = np.nan
    episodes, _ = attach_target(read_log(table, LogOptions(impute=True)), lambda s: s[:, 1])
    assert torch.allclose(episodes.target_probs[:, 1], episodes.reward)


@pytest.mark.parametrize("target", [FunctionPolicy(torch.sigmoid, columns=["state_agee"]), lambda s: s["state_agee"]])
def test_a_wrong_column_gets_a_suggestion(table, target):
    with pytest.raises(InputError, match="Did you mean 'state_age'"):
        attach_target(read_log(table), target)


@pytest.mark.parametrize("target", [lambda s: s[:, 1], parse_target("column:new")])
def test_a_streamed_log_is_never_loaded_whole(table, target):
    with open_log(table, stream=True) as log:
        chunk = TargetScorer(log, target).select(torch.tensor([5, 2]))
        assert torch.allclose(chunk.target_probs[:, 1], chunk.reward)
        assert "episodes" not in vars(log)


def test_ratios_far_from_one_name_the_behavior_column(table):
    log = read_log(table.rename(columns={"behavior_prob": "p"}).assign(p=0.1), LogOptions(behavior_prob="p"))
    scorer = TargetScorer(log, [0.5, 0.5])
    scorer(log.episodes)
    (caution,) = scorer.check()
    assert "does not match p: the action 0 was taken 5.00 times" in caution.message


@pytest.mark.parametrize("function", [lambda s: s[:, 0] / 10, lambda s: s["cell"] / 10])
def test_a_category_that_was_a_number_in_the_users_arrays_comes_as_that_number(function):
    encoder = StateEncoder((StateColumn("cell", ("2", "7"), numbered=True),), ("cell",))
    assert OnLogStates(FunctionPolicy(function), encoder)(torch.eye(2).double()).tolist() == [0.2, 0.7]
