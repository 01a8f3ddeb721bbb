import pytest
import torch

from mixedac_pl import InputError
from mixedac_pl.modules.features.history import ActionHistory
from tests.chains import Chain


@pytest.fixture
def log():
    return Chain().record(6, 5)


@pytest.fixture
def history(log):
    history = ActionHistory((0.0, 0.5))
    history.fit(log.action, log.action_labels)
    return history


def test_the_memory_is_a_decaying_average_of_earlier_centered_actions(log, history):
    extended, marks = history.extend(log), torch.eye(2).double()[log.action]
    marks -= marks.mean(0)
    for row in range(log.steps):
        if log.position[row] == 0:
            memory = torch.zeros(2, 2).double()
        torch.testing.assert_close(extended.state[row, 4:], memory.flatten())
        memory = torch.stack([marks[row], (memory[1] + marks[row]) / 2])
        torch.testing.assert_close(extended.next_state[row, 4:], memory.flatten())


def test_a_query_with_its_history_gets_the_memory_that_the_log_has(log, history):
    row = int((log.position == 2).nonzero()[0])
    before = torch.cat([torch.full((3, 2), torch.nan), torch.eye(2)[log.action[row - 2 : row]]]).double()
    torch.testing.assert_close(history(log.state[row][None], before[None])[0], history.extend(log).state[row])
    assert not history(log.state)[:, 4:].any()
    with pytest.raises(InputError, match="history has shape"):
        history(log.state, before[None])
