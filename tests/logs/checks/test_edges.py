import numpy as np
import pandas as pd
import pytest

from mixedac_pl.logs import LogOptions, open_log, read_log
from mixedac_pl.logs.assembly import store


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


def test_resets_at_a_time_limit_are_refused_with_or_without_ids(refusal):
    speed = run(np.minimum(np.arange(600) % 25, 10))
    assert "position 25: the state jumps as at a reset, here and every 25 steps" in refusal(speed)
    assert "as at a reset" in refusal(speed.assign(episode=speed.index // 100))
    assert read_log(speed, LogOptions(episode_length=25)).start_count == 24
    assert read_log(speed, LogOptions(literal=True)).start_count == 1


def test_resets_of_a_smooth_process_are_refused_at_any_time(refusal):
    frame = walks(lengths(20, 60))
    assert "as at a reset" in refusal(frame.drop(columns=["episode", "terminal"]))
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


@pytest.mark.parametrize("dropped", [[], ["episode"]])
@pytest.mark.parametrize("fill", [None, ZEROS, ZEROS | {"terminal": 1}, ZEROS | {"action": -1}, {"terminal": 0}])
def test_padding_after_a_flag_is_left_out(fill, dropped, same):
    frame = walks(lengths(5, 12))
    same(read_log(padded(frame, 14, fill).drop(columns=dropped)), read_log(frame))


def test_padding_is_left_out_of_every_part_of_a_stream(same, monkeypatch):
    monkeypatch.setattr(store, "PART_BYTES", 2**14)
    frame = walks(lengths(5, 12, 90))
    same(open_log(padded(frame, 14, ZEROS), stream=True), read_log(frame))


def test_a_flag_that_stays_on_for_no_fixed_length_is_refused(refusal):
    frame = walks(lengths(5, 12)).drop(columns="episode")
    assert "terminal stays on" in refusal(frame.loc[frame.index.repeat(1 + frame.terminal * (1 + frame.index % 3))])


def test_true_episodes_of_one_step_are_not_a_stuck_flag():
    countdowns = np.concatenate([np.arange(length, 0, -1) for length in lengths(1, 4, 200)])
    assert codes(run(countdowns, terminal=countdowns == 1)) == set()
    assert codes(walks(lengths(1, 4, 200)).drop(columns="episode")) == set()


@pytest.mark.parametrize("fill", [None, ZEROS, ZEROS | {"state_x": -1, "state_y": -1}])
def test_padding_with_no_flag_is_refused_and_yields_to_the_flag(fill, refusal, same):
    frame = walks(lengths(5, 12))
    filled = padded(frame, 14, fill).drop(columns="terminal")
    assert "set --padding" in refusal(filled)
    same(read_log(filled, LogOptions(padding=True)), read_log(frame.drop(columns="terminal")))
    assert read_log(filled, LogOptions(padding=False, closing_rows=False)).episodes.steps == len(filled)


def test_an_absorbing_state_is_not_padding():
    left = np.concatenate([np.maximum(length - np.arange(14), 0) for length in lengths(3, 10)])
    chosen = run(left, episode=np.arange(len(left)) // 14, behavior_prob=0.5)
    forced = chosen.assign(state=left + 5, action=chosen.action * (left > 0), behavior_prob=np.where(left, 0.5, 1))
    for frame in (chosen, chosen.drop(columns="behavior_prob"), forced, chosen.assign(action=0, behavior_prob=1)):
        assert codes(frame) == set()


def closed(count=60):
    """Walks that are cut off, with a closing row. The action earns 1."""
    frame = walks(lengths(4, 9, count))
    frame["reward"] += 3 * frame.action
    return frame.assign(action=frame.action.mask(frame.terminal), reward=frame.reward.mask(frame.terminal))


@pytest.mark.parametrize("action", [0, -1])
def test_fillers_in_the_last_row_close_the_episode(action, same, refusal):
    frame = closed()
    filled, cut = frame.fillna({"action": action, "reward": 0}), {"terminal": "timeout"}
    same(read_log(filled.rename(columns=cut)), read_log(frame.rename(columns=cut)))
    # An action may be what ends an episode, unless the library says otherwise.
    assert "--closing-rows" in refusal(filled)
    same(read_log(filled, LogOptions(closing_rows=True)), read_log(frame))
    rlds = filled.rename(columns={"terminal": "is_terminal"}).assign(is_first=False, is_last=frame.terminal)
    same(read_log(rlds), read_log(frame))


def test_an_action_that_ends_the_episode_is_no_filler():
    action = np.concatenate([np.arange(length, 0, -1) > 1 for length in lengths(2, 6, 80)]) * 1
    frame = run(np.arange(len(action)) % 3, action=action, reward=action, terminal=action == 0)
    assert read_log(frame).episodes.steps == len(frame)


@pytest.mark.parametrize("filler", [0, np.nan])
@pytest.mark.parametrize("lagged", ["action", "reward", "both"])
def test_what_is_stored_a_row_late_is_refused_and_yields_to_the_flag(lagged, filler, refusal, same):
    frame = closed().drop(columns="terminal")
    full = frame.fillna({"action": 1, "reward": 7})
    late = full.groupby("episode")[["action", "reward"] if lagged == "both" else [lagged]].shift(1).fillna(filler)
    assert f"--lagged {lagged}" in refusal(full.assign(**late))
    same(read_log(full.assign(**late), LogOptions(lagged=lagged)), read_log(frame))


def test_a_first_step_that_pays_nothing_is_no_late_reward():
    frame = walks(lengths(4, 9, 60))
    first = frame.episode.diff() != 0
    assert codes(frame.assign(reward=(frame.reward + frame.action).mask(first, 0))) == set()


@pytest.mark.parametrize("dropped", [[], ["episode"]])
def test_rows_in_reverse_are_turned_where_the_next_states_prove_it(dropped, refusal, same):
    frame = walks(lengths(4, 9))
    following = frame.groupby("episode")[["state_x", "state_y"]].shift(-1).fillna(9).add_prefix("next_")
    same(read_log(frame.join(following).drop(columns=dropped)[::-1]), read_log(frame))
    same(read_log(frame.drop(columns=dropped)[::-1], LogOptions(reverse=True)), read_log(frame))
    assert "--reverse" in refusal(frame[::-1].rename(columns={"terminal": "timeout"}))


@pytest.mark.parametrize("kind", ["blank", "repeated", "in a closing row"])
def test_one_final_outcome_is_paid_once_and_ends_the_episode(kind, refusal, same):
    frame = walks(lengths(3, 6))
    clean, outcome = frame.assign(reward=frame.reward * frame.terminal), frame.reward.where(frame.terminal)
    rows = frame.assign(reward=outcome.bfill() if kind == "repeated" else outcome).drop(columns="terminal")
    if kind == "in a closing row":
        rows = pd.concat([rows.assign(reward=np.nan), rows[frame.terminal].assign(action=np.nan)])
    assert "set --final-reward" in refusal(rows)
    same(read_log(rows, LogOptions(final_reward=True)), read_log(clean), but=["last_state"])
    assert "leave out --final-reward" in refusal(frame, final_reward=True)


def test_an_episode_without_its_outcome_is_cut_off_or_lacks_a_reward(refusal):
    frame = walks(lengths(3, 6))
    ends = frame.terminal & (frame.episode > 2)
    frame = frame.assign(reward=frame.reward.where(ends), terminal=ends)
    assert read_log(frame, LogOptions(final_reward=True)).episodes.censored.sum() == 3
    assert "--missing-reward" in refusal(frame.drop(columns="terminal"), final_reward=True)


def test_a_reward_that_a_lasting_trait_decides_is_no_repeated_outcome():
    frame = walks(lengths(3, 6, 60))
    assert codes(frame.assign(state_plan=frame.episode % 3, reward=frame.episode % 3 * 9.5)) == set()


def played(move, chance, episodes=150, limit=12):
    """Episodes from the state 0. ``move`` gives the next state, the reward and whether that is the end."""
    random, rows = np.random.default_rng(0), []
    for episode in range(episodes):
        state = 0
        for step in range(limit):
            action = int(random.random() < chance)
            following, reward, ends = move(state, action, random)
            rows.append((episode, state, action, reward, ends, step == limit - 1, chance if action else 1 - chance))
            state = following
            if ends:
                break
    return pd.DataFrame(rows, columns=["episode", "state", "action", "reward", "terminal", "timeout", "behavior_prob"])


@pytest.mark.parametrize("dropped", [[], ["episode"], ["behavior_prob"]])
@pytest.mark.parametrize(
    ("move", "chance"),
    [
        (lambda state, action, random: (state + action, state + action == 3, state + action == 3), 0.5),
        (lambda state, action, random: ((state + 1) * action, state > 1, False), 0.1),
        (lambda state, action, random: (random.integers(5), action, not action), 0.6),
    ],
    ids=["corridor", "seldom leaves the start", "stops"],
)
def test_decisions_that_are_all_zeros_are_no_fillers(move, chance, dropped):
    frame = played(move, chance).drop(columns=dropped)
    log = read_log(frame)
    assert (log.settled, log.episodes.steps) == (log.options, len(frame))


def test_a_goal_whose_row_has_fillers_is_no_decision(same):
    frame = played(lambda state, action, random: (state + action, -1.0, state == 3), 0.6, limit=40)
    filled, closed = frame.copy(), frame.astype({"action": float})
    filled.loc[frame.terminal, ["action", "reward"]], closed.loc[frame.terminal, ["action", "reward"]] = 0, np.nan
    same(read_log(filled), read_log(closed))


def test_a_run_that_is_back_at_its_start_at_a_fixed_period_is_refused(refusal):
    frame = played(lambda state, action, random: (min(4, max(0, state + 2 * action - 1)), state, False), 0.7)
    assert "every 12 steps" in refusal(frame[["state", "action", "reward"]])


def test_rows_in_reverse_without_ids_are_known_by_the_first_flag(refusal):
    assert "--reverse" in refusal(walks(lengths(4, 9)).drop(columns="episode")[::-1])
