"""Faults that are easy to make with a log, each on a problem whose value is known, through the default method."""

import numpy as np
import pandas as pd
import pytest

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation import evaluate

CERTAIN = {"action": 0, "behavior_prob": 1.0, "target_prob": 1.0}


def countdown(lengths, reward):
    """Episodes that end when ``state_left`` runs out."""
    rows = [
        {"episode": episode, "step": length - left, "state_left": left, "reward": reward(left), "terminal": left == 1}
        for episode, length in enumerate(lengths)
        for left in range(length, 0, -1)
    ]
    return pd.DataFrame(rows).assign(**CERTAIN)


def paid_at_the_end():
    return countdown([3] * 20, lambda left: float(left == 1))


def matching():
    """A coin picks the action. The target matches the side, which earns 1."""
    step, action = np.tile(np.arange(12), 20), np.random.default_rng(0).integers(2, size=240)
    matched = (action == step % 2).astype(float)
    frame = {"episode": np.arange(240) // 12, "step": step, "state_side": step % 2, "action": action}
    return pd.DataFrame(frame).assign(reward=matched, behavior_prob=0.5, target_prob=matched)


def cut_off():
    step = np.tile(np.arange(5), 20)
    return pd.DataFrame(
        {"episode": np.arange(100) // 5, "step": step, "state_side": step % 2, "reward": 1.0, **CERTAIN}
    )


@pytest.mark.parametrize(
    ("log", "value"),
    [
        pytest.param(cut_off(), 10, id="a cut is not a terminal"),
        pytest.param(paid_at_the_end(), 0.81, id="the reward is on the last step"),
        pytest.param(countdown([1, 2, 1, 4] * 10, lambda _: 1.0), (1 + 1.9 + 1 + 3.439) / 4, id="short episodes"),
        pytest.param(matching(), 10, id="the target depends on the state"),
        pytest.param(paid_at_the_end().sample(frac=1, random_state=0), 0.81, id="shuffled rows"),
        pytest.param(paid_at_the_end().eval("state_left = state_left * 1e20"), 0.81, id="a huge column"),
        pytest.param(matching().drop(columns="behavior_prob"), 10, id="no behavior column"),
    ],
)
def test_the_value_is_right(log, value, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    assert evaluate(tmp_path / "log.csv", gamma=0.9).value == pytest.approx(value, rel=0.02)


@pytest.mark.parametrize(
    ("log", "column"),
    [
        pytest.param(matching().assign(behavior_prob=-0.693), "behavior_prob", id="logarithms as probabilities"),
        pytest.param(matching().assign(reward=lambda log: log.reward.mask(log.index == 29)), "reward", id="no reward"),
        pytest.param(matching().assign(target_prob=0.0), "target_prob", id="no overlap"),
    ],
)
def test_the_refusal_names_the_column(log, column, tmp_path):
    log.to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(InputError, match=column):
        evaluate(tmp_path / "log.csv", gamma=0.9)


def test_the_logger_is_valued_without_its_probabilities():
    log = matching().drop(columns="behavior_prob")
    result = evaluate(log, gamma=0.9)
    assert result.logger.value == pytest.approx(10 * log.reward.mean(), rel=0.05)
    assert result.verdict == "better"
