import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl import InputError, evaluate
from mixedac_pl.logs import LogOptions, open_log
from mixedac_pl.policies import WhereAvailable
from mixedac_pl.policies.scoring.scored import score_log
from mixedac_pl.ranks import Ranks


def trial(planned, column="free", obeyed=True):
    """Actions are drawn with the planned chances, but whoever is busy gets action 0, and earns more."""
    random = np.random.default_rng(0)
    free = random.random(3000) < 0.7
    action = random.choice(len(planned), 3000, p=planned) * (free | (not obeyed))
    reward = 0.3 * (action == 1) + ~free + 0.2 * random.normal(size=3000)
    return pd.DataFrame({"state_x": random.integers(2, size=3000), column: free, "action": action, "reward": reward})


@pytest.mark.parametrize(
    ("planned", "logged", "column", "stream"),
    [
        ([0.4, 0.6], {"1": 0.6}, "free", False),
        ([0.5, 0.5], 0.5, "state_free", True),
        ([0.2, 0.5, 0.3], {"0": 0.2, "1": 0.5, "2": 0.3}, "free", True),
        ([1 / 3] * 3, "1/3", "free", False),
    ],
)
def test_the_logger_is_certain_where_nothing_else_was_available(planned, logged, column, stream):
    log = open_log(trial(planned, column), LogOptions(behavior_prob=logged), gamma=0, stream=stream)
    episodes, _, cautions, _ = score_log(log, WhereAvailable(1, 0, "free"), Ranks())
    index = torch.arange(len(episodes))
    episodes, free = episodes.select(index), log.column(column).select(index)[0] == 1
    assert episodes.behavior_logprob.exp().tolist() == pytest.approx(
        np.where(free, np.take(planned, episodes.action), 1)
    )
    assert cautions == ()


def test_a_column_that_the_logger_did_not_obey_leaves_its_chances():
    log = open_log(trial([0.4, 0.6], obeyed=False), LogOptions(behavior_prob={"1": 0.6}), gamma=0)
    scored = score_log(log, WhereAvailable(1, 0, "free"), Ranks())
    assert torch.equal(scored.episodes.behavior_logprob, log.episodes.behavior_logprob)


def test_chances_that_are_wrong_elsewhere_are_still_refused():
    log = open_log(trial([0.4, 0.6]), LogOptions(behavior_prob={"1": 0.3}), gamma=0)
    with pytest.raises(InputError, match="does not match behavior_prob"):
        score_log(log, WhereAvailable(1, 0, "free"), Ranks())


def test_the_gain_is_that_of_the_prompts_alone():
    result = evaluate(trial([0.4, 0.6]), gamma=0, behavior_prob={"1": 0.6}, target=WhereAvailable(1, 0, "free"))
    assert result.difference.value == pytest.approx(0.7 * 0.4 * 0.3, abs=0.015)
