import json

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions, StateEncoder, read_log, read_query

NAN = float("nan")


@pytest.fixture
def encoder(frame):
    frame = frame.assign(state_x=[NAN, 1, 2, 6] * 8, state_y=["left", "right"] * 16).iloc[:, ::-1]
    return StateEncoder.from_json(read_log(frame, LogOptions(impute=True)).encoder.to_json())


def test_a_query_is_encoded_as_the_log_was_and_decodes_again(encoder, save):
    query = read_query(save("id,State X,STATE_Y,value\n007,5,RIGHT,1.5\n008,,left,2\n"), encoder)
    assert query.states.tolist() == [[5, 0, 0, 1], [3, 1, 1, 0]]
    assert {name: list(cells) for name, cells in query.extras.items()} == {"id": ["007", "008"], "value": [1.5, 2]}
    expected = pd.DataFrame({"state_y": ["right", "left"], "state_x": [5, NAN]})
    pd.testing.assert_frame_equal(encoder.decode(query.states), expected)


@pytest.mark.parametrize(
    "query", [[["right", 5]], ["right", 5], {"state_x": 5, "state_y": "right"}, np.array([["right", "5"]])]
)
def test_a_bare_state_has_its_columns_in_the_logs_order(query, encoder):
    assert read_query(query, encoder).states.tolist() == [[5, 0, 0, 1]]


def test_arrays_tensors_and_their_files_are_queries(tmp_path):
    states = np.arange(24.0).reshape(2, 12)
    np.save(tmp_path / "query.npy", states)
    for source in (states, torch.tensor(states).float(), tmp_path / "query.npy", {"observations": states}):
        assert read_query(source, StateEncoder.numeric(12)).states.tolist() == states.tolist()


def test_a_file_of_one_column_keeps_its_decimal_commas(save):
    assert read_query(save("state_0\n1,5\n2\n"), StateEncoder.numeric(1)).states.tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("state_x,state_y\n1,left\n1,rihgt\n", "line 3: state_y is 'rihgt'. .* Did you mean right"),
        ("state_x,state_y\n1,\n", "line 2: state_y is empty"),
        ("state_x,state_y\ninf,left\n", "line 2: state_x is inf"),
        ("state_x,stat_y\n1,left\n", "no column state_y. Did you mean stat_y"),
        ("state_x,state_y\n", "no rows"),
        ("state_x,state_y,history_2_action\n1,left,0\n", "no column history_1_action"),
        ("state_x,state_y,history_2_action,previous_action\n1,left,0,\n", "previous_action is empty"),
    ],
)
def test_a_bad_query_is_refused(content, message, encoder, save):
    with pytest.raises(InputError, match=message):
        read_query(save(content), encoder)


def test_an_array_of_the_wrong_shape_or_with_nan_is_refused():
    with pytest.raises(InputError, match="in this order: state_0, state_1"):
        read_query(np.zeros((4, 3)), StateEncoder.numeric(2))
    with pytest.raises(InputError, match="position 1: state_0 is nan"):
        read_query(np.array([[1, 1], [NAN, NAN]]), StateEncoder.numeric(2))


def test_history_is_oldest_first_and_nan_before_the_start(encoder, frame):
    query = {"state_x": [0, 0], "state_y": ["left"] * 2, "previous_action": [1, 0], "history_2_action": [0, None]}
    expected = torch.tensor([[[1, 0], [0, 1]], [[NAN, NAN], [1, 0]]]).double()
    torch.testing.assert_close(read_query(query, encoder).history, expected, equal_nan=True)

    encoder = read_log(frame.drop(columns="action").assign(action_b=frame.reward, action_a=0.5)).encoder
    query = {"state_x": 0, "state_y": 0, "previous_action_b": 2, "previous_action_a": 1}
    assert read_query(query, encoder).history.tolist() == [[[1, 2]]]


def test_an_encoding_of_another_version_is_refused(encoder):
    with pytest.raises(InputError, match="version 2"):
        StateEncoder.from_json(json.dumps(json.loads(encoder.to_json()) | {"version": 2}))
    with pytest.raises(InputError, match="damaged"):
        StateEncoder.from_json("{}")


def test_no_state_of_a_one_column_file_is_taken_for_a_blank_row(frame, save):
    encoder = read_log(frame.drop(columns="state_y").assign(state_x=["none", "some"] * 16)).encoder
    assert read_query(save("state_x\nnone\n\nsome\n"), encoder).states.tolist() == [[1, 0], [0, 1]]
    with pytest.raises(InputError, match="line 3: state_0 is NaN"):
        read_query(save("state_0\n1\nNaN\n"), StateEncoder.numeric(1))
