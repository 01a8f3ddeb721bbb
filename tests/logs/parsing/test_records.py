import gzip

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.logs import LogOptions, limits, read_log


def with_cell(frame, row, column, value):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("reward", None, "reward is empty"),
        ("reward", "inf", "reward is inf"),
        ("reward", "lots", "reward is 'lots'. Write a number"),
        ("reward", "1,5", "decimal mark is taken to be '.'"),
        ("state_x", "NaN", "state_x is empty or NaN. Fill it in, or set --impute"),
        ("state_x", "-inf", "state_x is -inf"),
        ("state_x", "1.2.3", "state_x is '1.2.3'"),
        ("action", None, "action is empty"),
        ("action", "left", "action is 'left'"),
        ("episode", None, "episode is empty"),
        ("step", None, "step is empty"),
        ("step", 0, "step is repeated: line 6 has the same step"),
        ("terminal", 2, "terminal is 2"),
        ("behavior_prob", -0.69, "behavior_prob is -0.69. For log-probabilities, name the column behavior_logprob"),
        ("behavior_prob", 0, "by behavior_prob, the logged action had probability 0"),
        ("behavior_prob", None, "behavior_prob is empty"),
        ("target_prob", 45, "target_prob is 45. A probability lies between 0 and 1"),
    ],
)
def test_a_bad_cell_is_named_with_its_file_and_line(column, value, message, frame, save, refusal):
    found = refusal(save(with_cell(frame, 5, column, value)))
    assert "log.csv, line 7: " in found
    assert message in found


def test_a_step_after_a_terminal_one_is_refused(frame, save, refusal):
    assert "line 8: this step follows one that terminal marks" in refusal(save(with_cell(frame, 5, "terminal", 1)))


def test_a_closing_row_inside_an_episode_is_refused(frame, refusal):
    assert "the episode goes on" in refusal(with_cell(with_cell(frame, 5, "action", None), 5, "reward", None))


def test_too_little_data_is_refused(frame, refusal):
    assert "too little data: 8 steps" in refusal(frame[:8])


@pytest.mark.parametrize(
    ("name", "slip", "message"),
    [
        ("reward", "rewrad", "no column reward. Did you mean rewrad?"),
        ("action", "acton", "no column action. Did you mean acton?"),
        ("terminal", "terminl", "no column terminal, but it has terminl"),
        ("terminal", "done", "--terminal done"),
        ("behavior_prob", "behavor_prob", "no column behavior_prob, but it has behavor_prob"),
        ("state_y", "State_X", "twice"),
    ],
)
def test_a_slip_in_a_name_is_not_passed_over(name, slip, message, frame, refusal):
    assert message in refusal(frame.rename(columns={name: slip}))


def test_columns_can_be_named_and_ignored(frame, same, refusal):
    names = {"episode": "user", "step": "t", "state_x": "x1", "state_y": "x2", "reward": "gain", "terminal": "end"}
    options = {"episode": "USER", "step": "t", "state": "x*", "reward": "gain", "terminal": "end", "ignore": "x3"}
    renamed = frame.rename(columns=names).assign(x3=1, propensity=0.5)
    log = read_log(renamed, LogOptions(**options))
    same(log, read_log(frame))
    assert log.summary[1].endswith("Ignored: x3, propensity.")
    assert "no column gian. Did you mean gain?" in refusal(renamed, **options | {"reward": "gian"})


def test_next_states_never_leak_into_the_state(frame, refusal):
    twins = frame.assign(state_x_next=frame.state_x.shift(-1), state_y_next=frame.state_y.shift(-1))
    assert read_log(twins).encoder.names == ("state_x", "state_y")
    assert "no column next_state_y" in refusal(frame.assign(next_state_x=0))


def test_categories_and_booleans_are_encoded(frame, save):
    frame = frame.assign(
        state_x=["b", "B ", "NA", "a"] * 8, state_y=["yes", "no"] * 16, state_10=7, state_2=[3, 20] * 16
    )
    log = read_log(save(frame), LogOptions(categorical="state_2"))
    labels = ("state_2=3", "state_2=20", "state_10", "state_x=a", "state_x=b", "state_x=NA", "state_y")
    assert log.encoder.names == labels
    assert log.episodes.starts.unique(dim=0).tolist() == [[1, 0, 7, 0, 1, 0, 1]]
    assert len(read_log(frame, LogOptions(match_case=True)).encoder.columns[2].categories) == 4


def test_actions_that_differ_by_a_mark_are_refused_and_such_categories_pointed_out(frame, refusal):
    labels = ["left", "left.", "A+", "A-"]
    assert "'left' and 'left.'" in refusal(frame.assign(action=labels * 8))
    assert read_log(frame.assign(action=labels * 8), LogOptions(actions=labels)).encoder.action_labels == tuple(labels)
    assert [warning.code for warning in read_log(frame.assign(state_x=labels * 8)).warnings] == ["similar_labels"]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_any_scale_is_read_exactly(scale, frame, save):
    frame = frame.assign(state_x=frame.state_x * scale, terminal=frame.step == 3)
    assert sorted(read_log(save(frame)).episodes.state[:, 0].tolist()) == sorted(frame.state_x)


def test_missing_states_can_be_imputed_and_marked(frame):
    frame = frame.assign(state_x=[np.nan, 1, 2, 6] * 8, state_y=[None, "a", "b", "a"] * 8)
    log = read_log(frame, LogOptions(impute=True))
    assert log.encoder.names == ("state_x", "state_x is missing", "state_y=a", "state_y=b", "state_y is missing")
    assert log.episodes.state[:2].tolist() == [[3, 1, 0, 0, 1], [1, 0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("actions", "labels"),
    [
        ([10, -1, 2, 2], ("-1", "2", "10")),
        (["none", "push", "Push", "e-mail"], ("e-mail", "none", "push")),
        ([True, False, True, True], ("false", "true")),
        ([0.5, 1.0, 1.5, 0.5], ("0.5", "1", "1.5")),
    ],
)
def test_discrete_actions_take_any_labels(actions, labels, frame, save):
    frame = frame.assign(action=actions * 8)
    for episodes in (read_log(frame).episodes, read_log(save(frame)).episodes):
        assert episodes.action_labels == labels
        assert labels[episodes.action[0]] == str(actions[0]).lower()


def test_continuous_actions_may_have_densities_above_1(frame):
    single = frame.assign(action=frame.state_x, behavior_prob=2.5, target_prob=2.5)
    assert read_log(single).episodes.action.shape == (32, 1)
    episodes = read_log(single.rename(columns={"action": "action_b"}).assign(action_a=frame.state_y)).episodes
    assert torch.equal(episodes.action, episodes.state.flip(1))


def test_the_kind_of_action_can_be_overridden(frame):
    assert not read_log(frame, LogOptions(action_type="continuous")).episodes.discrete
    parts = frame.rename(columns={"action": "action_a"}).assign(action_b=[1, 5] * 16)
    assert read_log(parts, LogOptions(action_type="discrete")).episodes.action_labels == ("0|1", "0|5", "1|1", "1|5")


def test_sizes_past_the_limits_are_refused(make_frame, frame, save, refusal, monkeypatch):
    many = make_frame(episodes=300)
    assert "more than 1,000 labels" in refusal(many.assign(state_x=[f"id{row}" for row in many.index]))
    assert "limit is 20,000" in refusal(save(",".join(f"state_{n}" for n in range(20_001)) + "\n"))
    assert "limit is 20,000" in refusal({"state": np.zeros((2, 200, 200)), "action": [0, 0], "reward": [0, 0]})
    assert "line of over 4 MiB" in refusal(save(b"a" * 2**23))
    monkeypatch.setattr(limits, "PACKING_SPARED_BYTES", 2**20)
    assert "more than 300 times" in refusal(save(gzip.compress(b"0\n" * 2**21)))
    monkeypatch.setattr(limits, "MAX_STATE_WIDTH", 4)
    assert "takes 5 columns" in refusal(frame.assign(state_x=list("abcd") * 8))


def test_a_date_is_no_state(frame, save, refusal):
    dated = frame.assign(state_x=pd.Timestamp("2024-01-31"))
    assert all("cannot be a date" in refusal(source) for source in (dated, save(dated)))


@pytest.mark.parametrize("levels", [["N", "F"], ["1", "2", "1", "3+"], ["yes", "none"]])
def test_labels_that_look_like_booleans_or_numbers_stay_apart(levels, frame):
    log = read_log(frame.assign(state_x=np.resize(levels, 32), action=np.resize(levels, 32)))
    assert set(log.encoder.columns[0].categories) == set(log.episodes.action_labels) == set(levels)


def test_a_state_pattern_takes_no_other_part_but_a_name_may_play_two(frame):
    renamed = frame.rename(columns={"state_x": "x", "state_y": "y"})
    assert read_log(renamed.assign(next_x=np.nan, next_y=np.nan), LogOptions(state="*")).encoder.names == ("x", "y")
    episodes = read_log(renamed[::-1], LogOptions(state=("step", "x"))).episodes
    assert torch.equal(episodes.state[:, 0].long(), episodes.position)


def test_a_slip_in_the_state_prefix_is_pointed_out_and_other_targets_are_not(frame):
    log = read_log(frame.rename(columns={"state_y": "stat_y", "target_prob": "target_b"}).assign(start_time=0))
    assert ["stat_y" in warning.message for warning in log.warnings] == [True]


def test_whole_numbers_in_one_part_are_choices_and_in_several_are_refused(frame, refusal):
    parts = frame.rename(columns={"action": "action_0"}).drop(columns="behavior_prob")
    assert read_log(parts).episodes.action_labels == ("0", "1")
    assert "--action-type discrete" in refusal(parts.assign(action_1=1))
