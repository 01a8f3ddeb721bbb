import gymnasium
import numpy as np
import pandas as pd
import pytest

from mixedac_pl.logs import LogOptions, open_log, read_log, table
from tests.logs.walks import NEXT, STATE, walks


def codes(log):
    return [warning.code for warning in log.warnings]


def recorded(name, rows=1200, **options):
    """The usual loop over a vector environment. ``is_reset`` marks the rows that it spent on resets."""
    env, random = gymnasium.make_vec(name, 1, "sync", **options), np.random.default_rng(0)
    (now, _), steps, ended = env.reset(seed=0), [], False
    env.action_space.seed(int(random.integers(99)))
    for _ in range(rows):
        then, reward, terminal, timeout, _ = env.step(action := env.action_space.sample())
        steps.append((now[0], then[0], action[0], reward[0], terminal[0], timeout[0], ended))
        now, ended = then, terminal[0] or timeout[0]
    return pd.DataFrame(steps, columns=["state", "next_state", "action", "reward", "terminal", "timeout", "is_reset"])


@pytest.mark.parametrize("has_next", [False, True])
@pytest.mark.parametrize(("name", "limit"), [("CartPole-v1", 25), ("Pendulum-v1", 30), ("MountainCar-v0", 40)])
def test_the_row_that_a_vector_environment_spends_on_a_reset_is_left_out(name, limit, has_next, same, monkeypatch):
    rows = recorded(name, max_episode_steps=limit).drop(columns=[] if has_next else "next_state")
    clean = read_log(rows[~rows.is_reset])
    same(log := read_log(rows), clean)
    assert ("is a reset" in log.summary[2], "is a reset" in clean.summary[2], codes(log)) == (True, False, [])
    assert read_log(rows, LogOptions(autoreset=False, literal=True)).episodes.steps == len(rows)
    monkeypatch.setattr(table, "BATCH_CELLS", 16 * (limit + 1) * 25 - 16)
    same(open_log(rows, stream=True), clean)


def test_reset_rows_are_found_in_the_arrays_of_several_environments():
    rows = recorded("CartPole-v1", 600)
    arrays = {name: np.stack([np.stack(rows[name])] * 3, 1) for name in ("state", "action", "reward", "terminal")}
    episodes = read_log(arrays).episodes
    assert (episodes.steps, episodes.reward.min()) == (3 * (~rows.is_reset).sum(), 1)


def test_reset_rows_that_are_only_likely_are_refused_and_yield_to_the_flag(same, refusal):
    rows = recorded("FrozenLake-v1", desc=["SF", "FG"], is_slippery=False)
    clean, bare = read_log(rows[~rows.is_reset].drop(columns="next_state")), rows.drop(columns="next_state")
    assert "set --autoreset" in refusal(bare)
    same(read_log(bare, LogOptions(autoreset=True)), clean)


def test_a_timeout_across_which_the_state_goes_on_is_refused_unless_ids_agree(refusal):
    clean = walks(limit=8).drop(columns=["episode", "step"])
    rows = clean.assign(timeout=clean.timeout | ((clean.index % 5 == 0) & (clean.terminal == 0)))
    for frame in (rows, rows.drop(columns=NEXT)):
        assert "the state goes on across timeouts" in refusal(frame)
    starts = (rows.timeout | rows.terminal).shift(fill_value=False).cumsum()
    for log in (read_log(rows.assign(episode=starts)), read_log(rows, LogOptions(literal=True))):
        assert log.start_count == starts.nunique()


@pytest.mark.parametrize("sparse", [False, True])
def test_next_states_that_are_only_the_next_row_leave_timeouts_as_ends(sparse, same):
    clean = walks(sparse=sparse).drop(columns=["episode", "step"])
    shifted = clean.assign(**dict(zip(NEXT, clean[STATE].shift(-1).to_numpy().T, strict=True)))
    same(log := read_log(shifted), read_log(clean.drop(columns=NEXT)))
    assert "only repeat the following row" in log.summary[2]


@pytest.mark.parametrize("flags", ["early", "late", "drifting"])
def test_timeouts_that_are_out_of_step_with_the_resets_are_refused(flags, refusal):
    rows = walks(60, limit=4)[[*STATE, "action", "reward", "timeout"]]
    assert codes(read_log(rows)) == []
    wrong = {"early": np.roll(rows.timeout, -1), "late": np.roll(rows.timeout, 1), "drifting": rows.index % 7 == 6}
    cause = "If the flag marks starts" if flags == "late" else "goes on across timeouts"
    assert cause in refusal(rows.assign(timeout=wrong[flags]))
