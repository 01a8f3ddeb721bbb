import numpy as np
import pandas as pd
import pytest

from mixedac_pl.logs import Shard, open_log, read_log


def codes(frame):
    return {warning.code for warning in read_log(frame, gamma=0.9).warnings} - {"single_start"}


def walks(lengths, seed=0):
    """Smooth paths that drift away from their starts, under a fair coin."""
    random, parts = np.random.default_rng(seed), []
    for episode, length in enumerate(lengths):
        x, y = 0.2 * random.normal(size=(2, 1)) + random.normal(0.1, 0.03, (2, length)).cumsum(1)
        last = np.arange(length) == length - 1
        step = {"action": random.integers(2, size=length), "reward": random.normal(size=length), "terminal": last}
        parts.append(pd.DataFrame({"episode": episode, "state_x": x, "state_y": y, **step}))
    return pd.concat(parts, ignore_index=True)


def run(state, **columns):
    action = np.random.default_rng(0).integers(2, size=len(state))
    return pd.DataFrame({"state": state, "action": action, "reward": state, **columns})


def lengths(low, high, count=30):
    return np.random.default_rng(1).integers(low, high, count)


def test_resets_at_a_time_limit_are_found_with_or_without_ids():
    speed = run(np.minimum(np.arange(600) % 25, 10))
    (warning,) = (warning for warning in read_log(speed).warnings if warning.code == "unflagged_resets")
    assert "position 25: the state jumps as at a reset, here and every 25 steps" in warning.message
    assert codes(speed.assign(episode=speed.index // 100)) == {"unflagged_resets"}


def test_resets_of_a_smooth_process_are_found_at_any_time():
    frame = walks(lengths(20, 60))
    assert codes(frame.drop(columns=["episode", "terminal"])) == {"unflagged_resets"}
    assert codes(frame) == codes(frame.drop(columns="episode")) == set()


def test_clocks_repairs_and_failures_are_no_resets():
    time, random = np.arange(1200), np.random.default_rng(0)
    daily = random.random((50, 24)).cumsum(1).ravel()
    wear = np.concatenate([np.arange(length) for length in random.geometric(0.05, 60)])
    for frame in (
        run(time % 24),
        run(daily, state_sin=np.sin(time * np.pi / 12), state_cos=np.cos(time * np.pi / 12)),
        run(np.minimum(time % 25, 10), action=time % 25 == 24),
        run(wear),
        run(random.standard_cauchy(1200), state_b=random.standard_cauchy(1200)),
        run(np.where(time % 12 < 6, 0, 9) + random.random(1200), episode=time // 12),
    ):
        assert codes(frame) == set()


def padded(frame, size, fill):
    parts = [own.reset_index(drop=True).reindex(range(size)) for _, own in frame.groupby("episode")]
    filled = [part.ffill() if fill is None else part.fillna({"episode": part.episode[0]} | fill) for part in parts]
    return pd.concat(filled, ignore_index=True).astype(float)


ZEROS = dict.fromkeys(["state_x", "state_y", "action", "reward", "terminal"], 0)


@pytest.mark.parametrize("fill", [None, ZEROS | {"terminal": 1}])
def test_a_terminal_flag_that_stays_on_is_found(fill, refusal):
    frame = padded(walks(lengths(5, 12)), 11, fill)
    assert "If the flag stays on" in refusal(frame)
    frame = frame.drop(columns="episode")
    for columns in ({}, {"timeout": frame.index % 11 == 10}):
        assert codes(frame.assign(**columns)) == {"terminal_stays_on"}
    assert "terminal_stays_on" in {warning.code for warning in open_log(frame, shard=Shard(1, 2)).warnings}


def test_true_episodes_of_one_step_are_not_a_stuck_flag():
    countdowns = np.concatenate([np.arange(length, 0, -1) for length in lengths(1, 4, 200)])
    assert codes(run(countdowns, terminal=countdowns == 1)) == set()
    assert codes(walks(lengths(1, 4, 200)).drop(columns="episode")) == set()


@pytest.mark.parametrize("fill", [None, ZEROS, ZEROS | {"state_x": -1, "state_y": -1}])
def test_padding_with_no_flag_is_found(fill):
    assert codes(padded(walks(lengths(5, 12)), 14, fill).drop(columns="terminal")) == {"padding_rows"}


def test_padding_between_flagged_episodes_is_found():
    assert "padding_rows" in codes(padded(walks(lengths(5, 12)), 14, ZEROS).drop(columns="episode"))


def test_an_absorbing_state_is_not_padding():
    left = np.concatenate([np.maximum(length - np.arange(14), 0) for length in lengths(3, 10)])
    chosen = run(left, episode=np.arange(len(left)) // 14, behavior_prob=0.5)
    forced = chosen.assign(state=left + 5, action=chosen.action * (left > 0), behavior_prob=np.where(left, 0.5, 1))
    for frame in (chosen, chosen.drop(columns="behavior_prob"), forced, chosen.assign(action=0, behavior_prob=1)):
        assert codes(frame) == set()
