from dataclasses import replace

import pytest
import torch

from mixedac_pl.baselines import PlainNetwork
from mixedac_pl.estimates import Task
from mixedac_pl.logs import Episodes

BRIEF = PlainNetwork(hidden=16, updates=300, batch_size=64, lr=0.02, follow=0.3)


def test_it_finds_the_targets_value_and_not_the_loggers(solved):
    error = BRIEF.estimate(solved.task).value - solved.start_value
    assert abs(error) < 0.2 * abs(solved.start_value - solved.logger_value)


def test_it_sees_the_step_number_only_where_all_episodes_end_after_as_many_steps():
    # The state and the action never change, so only the step number tells when the reward comes.
    count, zeros = torch.arange(10), torch.zeros(30, 1, dtype=torch.float64)
    reward = torch.tensor([0.0, 0.0, 1.0], dtype=torch.float64).repeat(10)
    log = Episodes(zeros, zeros[:, 0].long(), reward, 0 * count + 3, zeros[:10], count >= 0, count, 0 * count, ("go",))
    log = replace(log, target_probs=zeros + 1, last_target_probs=zeros[:10] + 1)
    assert BRIEF.estimate(Task(log, 0.5)).value == pytest.approx(0.25, abs=0.03)
    cut = replace(log, terminal=count > 0)
    assert not replace(BRIEF, updates=1).estimate(Task(cut, 0.5)).diagnostics.chosen["sees_time"]
