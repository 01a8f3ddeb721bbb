import numpy as np
import pytest
import torch

from mixedac_pl.logs import LogOptions, open_log, read_log, write_log


def read(source, **options):
    return read_log(source, LogOptions(**options))


@pytest.mark.parametrize("reward", [["reward", "cost"], "reward,cost", ("Reward", "COST")])
def test_further_rewards_become_outcomes_and_change_nothing_else(reward, frame, same):
    log = read(frame.assign(cost=frame.state_x * 2), reward=reward)
    same(log, read_log(frame), but=["outcomes"])
    assert log.outcome_names == ("reward", "cost")
    assert torch.equal(log.episodes.outcomes, 2 * log.episodes.state[:, :1])


def test_a_reward_may_have_a_comma_in_its_name_but_not_be_named_twice(frame, refusal):
    assert read(frame.rename(columns={"reward": "gain, net"}), reward="gain, net").outcome_names == ("gain, net",)
    assert "twice" in refusal(frame, reward=["reward", "Reward"])


def test_missing_rewards_are_refused_unless_they_are_to_be_modelled(frame, save, refusal):
    holed = save(frame.assign(cost=frame.reward.mask(frame.step == 1)))
    assert "line 3: cost is empty or NaN. Fill it in, or set --missing" in refusal(holed, reward="reward,cost")
    log = read(holed, reward="cost,reward", missing_reward="model")
    assert torch.equal(log.episodes.reward.isnan(), log.episodes.position == 1)
    assert log.missing_rewards == (8 / 32, 0)
    assert "cost in 8 steps (25%)" in log.summary[2]
    assert "recorded for 0 of 32" in refusal(frame.assign(reward=np.nan), missing_reward="model")


def test_an_action_called_null_with_no_reward_is_a_step(frame):
    frame = frame.assign(action=["null", "null", "go", "go"] * 8, reward=frame.reward.mask(frame.step == 1))
    assert read(frame, missing_reward="model").episodes.steps == 32


def test_groups_may_come_from_any_column_and_leave_the_state_alone(frame, same):
    frame = frame.assign(site=np.where(frame.state_x > 0, "yes", "no"), age=frame.state_y)
    for by, labels in [("site", ("no", "yes")), ("age", None), ("state_y", None)]:
        log = read(frame, by=by)
        same(log, read_log(frame), but=["by"])
        state = log.episodes.state
        assert log.by_labels == labels
        assert torch.equal(log.episodes.by, (state[:, 0] > 0).double() if labels else state[:, 1])
    assert read(frame, state="*", ignore="site", by="age").encoder.given == ("state_x", "state_y", "age")


def test_rows_without_a_group_form_one_or_are_refused(frame, refusal):
    frame = frame.assign(site=[None, "b", "a", "a"] * 8, age=[1, 2, np.nan, 2] * 8)
    log = read(frame, by="site")
    assert (log.by_labels, log.episodes.by[:3].tolist()) == (("a", "b", "(missing)"), [2, 1, 0])
    assert "position 2: age is empty. Fill it in, or set --categorical age" in refusal(frame, by="age")
    assert read(frame, by="age", categorical="age").by_labels == ("1", "2", "(missing)")


def test_row_order_does_not_move_episodes_that_differ_only_in_a_group_or_an_outcome(make_frame, same):
    frame = make_frame(episodes=40, steps=1, tabular=True).assign(terminal=1, behavior_prob=0.5, target_prob=0.5)
    frame = frame.assign(cost=frame.reward > 0, reward=0, site=list("abcd") * 10)
    same(*(read(rows, by="site", reward="reward,cost") for rows in (frame, frame[::-1])))


def test_one_more_column_lines_up_with_the_episodes(frame):
    log = open_log(frame.assign(copy=frame.state_x), stream=True)
    index = torch.tensor([5, 0, 3, 2])
    episodes, (steps, ends) = log.source.select(index), log.column("copy").select(index)
    assert torch.equal(steps, episodes.state[:, 0])
    assert ends.isnan().all()


def test_of_several_by_columns_the_first_is_read_and_the_others_are_known(frame, refusal):
    log = read(frame.assign(site="a", user_id=1), by="site,user_id", categorical="user_id")
    assert (log.by_columns, log.column("user_id").labels) == (("site", "user_id"), ("1",))
    assert "Ignored" not in log.summary[1]
    assert "no column town" in refusal(frame, by=["step", "town"])


@pytest.mark.parametrize("parts", [{"": "state_x"}, {"_a": "state_x", "_b": "state_y"}])
def test_a_deterministic_continuous_target_gives_one_draw(parts, frame, tmp_path, same):
    frame = frame.drop(columns=["action", "target_prob"])
    for part, column in parts.items():
        frame[f"action{part}"], frame[f"target_action{part}"] = frame.reward, frame[column]
    frame.loc[(frame.step == 3) & (frame.terminal == 0), frame.filter(regex="^action|reward").columns] = np.nan
    episodes = read_log(frame).episodes
    cut = ~episodes.terminal
    assert episodes.target_logprob is None
    assert torch.equal(episodes.target_draws[:, 0], episodes.state[:, : len(parts)])
    assert torch.equal(episodes.last_target_draws[cut, 0], episodes.last_state[cut, : len(parts)])
    assert episodes.last_target_draws[~cut].isnan().all()
    write_log(episodes, tmp_path / "log.parquet")
    same(read_log(tmp_path / "log.parquet"), episodes)
