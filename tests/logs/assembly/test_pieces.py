import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.logs import LogOptions, open_log, read_log
from tests.logs.walks import start_ids


def chain(episodes=6, steps=4, **columns):
    """The state names its own row, and the reward is its negative."""
    episode, step = np.divmod(np.arange(episodes * steps), steps)
    state = 100.0 * episode + step
    return pd.DataFrame({"episode": episode, "step": step, "state": state, "action": 0, "reward": -state, **columns})


def transitions(log):
    episodes = log.episodes
    assert torch.equal(episodes.reward, -episodes.state[:, 0])
    following = torch.where(episodes.is_terminal, -1, episodes.next_state[:, 0])
    return dict(zip(episodes.state[:, 0].tolist(), following.tolist(), strict=True))


def test_a_cut_episode_is_not_terminal_and_its_last_row_is_a_step():
    log = read_log(chain(terminal=0))
    assert transitions(log) == {100 * e + t: 100 * e + t + 1 for e in range(6) for t in range(4)}
    assert "6 episodes (0 terminal, 6 cut off), 24 steps. What followed 6 last rows is borrowed" in log.summary[0]


def test_the_reward_of_a_terminal_step_is_kept_and_terminal_wins_over_timeout():
    last = np.tile([0, 0, 0, 1], 6)
    found = transitions(read_log(chain(terminal=last, timeout=last)))
    assert (len(found), found[502], found[503]) == (24, 503, -1)


def test_episodes_of_any_length_keep_every_step():
    rows = [(e, t, 100.0 * e + t, t == e) for e in range(6) for t in range(e + 1)]
    frame = pd.DataFrame(rows, columns=["episode", "step", "state", "terminal"])
    log = read_log(frame.assign(action=0, reward=-frame.state))
    assert sorted(log.episodes.length.tolist()) == [1, 2, 3, 4, 5, 6]
    assert transitions(log)[0] == -1


def test_closing_rows_and_next_state_columns_say_the_same(same):
    closed = chain(steps=5).astype({"action": float})
    closed.loc[closed.step == 4, ["action", "reward"]] = np.nan
    explicit = chain().assign(next_state=lambda rows: rows.state + 1)
    same(read_log(closed), read_log(explicit))
    assert transitions(read_log(explicit))[3] == 4


@pytest.mark.parametrize("flagged", [3, 4])
@pytest.mark.parametrize("flag", ["terminal", "timeout"])
@pytest.mark.parametrize("dropped", [[], ["episode"], ["episode", "step"]])
def test_a_flag_may_sit_on_the_closing_row_or_the_step_before(flag, flagged, dropped):
    frame = chain(steps=5).astype({"action": float})
    frame.loc[frame.step == 4, ["action", "reward"]] = np.nan
    frame[flag] = frame.step == flagged
    log = read_log(frame.drop(columns=dropped))
    assert log.episodes.length.tolist() == [4] * 6
    assert transitions(log)[103] == (-1 if flag == "terminal" else 104)


def test_without_ids_the_flags_cut_rows_that_a_running_step_orders(same):
    frame = chain(timeout=np.tile([0, 0, 0, 1], 6))
    running = frame.drop(columns="episode").assign(step=range(24)).sample(frac=1, random_state=0)
    same(read_log(running), read_log(frame))


def test_a_gap_cuts_an_episode_but_makes_no_new_start():
    log = read_log(chain(steps=8).query("state != 103"))
    found, episodes = transitions(log), log.episodes
    assert (found[101], found[102], found[104]) == (102, 103, 105)
    later = episodes.first_step > 0
    assert episodes.first_step[later].tolist() == [4]
    assert episodes.first_state[episodes.group == episodes.group[later]].flatten().tolist() == [100, 104]
    assert len(episodes.starts) == 6


def test_no_step_crosses_a_timeout_inside_an_episode():
    frame = chain(steps=6)
    frame.loc[frame.state.between(103, 105), ["state", "reward"]] *= 7
    assert transitions(read_log(frame.assign(timeout=frame.state == 102)))[102] < 700


def test_a_next_state_that_contradicts_the_next_row_is_followed_and_reported():
    frame = chain().assign(next_state=lambda rows: rows.state + 1)
    frame.loc[5, "next_state"] = 77
    log = read_log(frame)
    assert (transitions(log)[101], log.episodes.steps, len(log.episodes.starts)) == (77, 24, 6)
    assert [(w.code, "position 5" in w.message) for w in log.warnings] == [("next_state_mismatch", True)]


def test_a_constant_stride_is_one_step_and_uneven_ones_are_refused(refusal, same):
    whole = chain(steps=8).query("state != 103")
    same(log := read_log(whole.assign(step=whole.step * 7 + whole.episode)), read_log(whole))
    assert "step counts in strides of 7" in log.summary[2]
    uneven = chain().assign(step=lambda rows: rows.step**2)
    assert "--step-type time" in refusal(uneven)
    same(read_log(uneven, LogOptions(step_type="time")), read_log(chain()))


def test_one_step_episodes_need_gamma_0_or_a_flag(refusal):
    frame = chain(episodes=12, steps=1)
    assert "--gamma 0" in refusal(frame)
    assert "0 steps with a known next state" in refusal(chain(30, 1, terminal=[0, 1] * 15))
    assert open_log(frame, gamma=0.9, horizon=1).episodes.steps == 12
    assert read_log(frame, gamma=0).episodes.steps == read_log(frame.assign(terminal=1), gamma=1).episodes.steps == 12


def test_a_log_is_read_again_where_gamma_changes_its_steps():
    log = read_log(chain())
    assert read_log(log, gamma=0.5) is log
    assert read_log(log, gamma=0).episodes.terminal.all()


def test_gamma_1_needs_episodes_that_terminate(refusal):
    assert "gamma 1" in refusal(chain(), gamma=1)
    assert "from 0 to 1" in refusal(chain(), gamma=float("nan"))


@pytest.mark.parametrize(("episodes", "steps"), [(1, 11), (1, 2001), (3, 90), (4, 4)])
def test_few_episodes_become_blocks_and_lose_no_step(episodes, steps):
    frame = chain(episodes, steps)
    log = read_log(frame)
    assert transitions(log) == {state: state + 1 for state in frame.state}
    assert len(log.episodes.group.unique()) == log.episodes.group.max() + 1 >= 8
    assert sorted(log.episodes.starts.flatten().tolist()) == [100 * e for e in range(episodes)]
    assert torch.equal(log.episodes.first_step % 100, log.episodes.first_state.flatten().long() % 100)
    assert "blocks" in log.summary[2]


def test_blocks_keep_gaps_and_the_terminal_step():
    frame = chain(1, 60, terminal=[0] * 59 + [1]).query("step not in (20, 22, 41)")
    expected = {t: t + 1 for t in frame.step} | {59: -1}
    assert transitions(read_log(frame)) == expected


def test_a_cluster_ties_episodes_whose_ids_repeat():
    frame = chain(12).assign(person=lambda rows: rows.episode // 2, episode=lambda rows: rows.episode % 2)
    episodes = read_log(frame, LogOptions(cluster="person")).episodes
    assert len(episodes.starts) == 12
    assert all(len((episodes.starts[episodes.group == group] // 200).unique()) == 1 for group in range(6))


def test_starts_and_rows_lead_back_to_the_file(save):
    frame = chain().sample(frac=1, random_state=1).assign(episode=lambda rows: "e" + rows.episode.astype(str))
    log = read_log(save(frame))
    assert start_ids(log) == tuple(frame.episode.unique())
    assert log.episodes.starts[log.start_order].flatten().tolist() == [100 * int(name[1]) for name in start_ids(log)]
    assert frame.state.iloc[log.source.step_rows].tolist() == log.episodes.state.flatten().tolist()
