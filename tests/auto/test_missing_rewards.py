from dataclasses import replace

import pytest
import torch

from mixedac_pl import InputError, Task
from tests.auto.test_questions import FAMILIES, assert_holds, by_family, logged
from tests.chains import GAMMA, Chain


def holed(log, chance):
    """Noisy rewards, each recorded with its ``chance``."""
    generator = torch.Generator().manual_seed(0)
    reward = log.reward + torch.randn(log.steps, generator=generator)
    return replace(log, reward=reward.masked_fill(torch.rand(log.steps, generator=generator) >= chance, torch.nan))


@by_family
def test_rewards_that_are_missing_where_they_are_high_do_not_pull_the_value_down(estimator):
    chain = Chain(ending=0.2)
    log = logged(chain, 600, 8)
    whole, partial = (
        estimator.estimate(Task(holed(log, chance), GAMMA, missing_reward="model"))
        for chance in (1, torch.where(log.reward > log.reward.median(), 0.2, 0.9))
    )
    assert_holds(partial, float(chain.value().mean()), 0.2)
    assert partial.uncertainty.half_width() > 1.2 * whole.uncertainty.half_width()
    assert partial.answerable


def test_an_action_whose_rewards_are_never_recorded_gets_no_verdict():
    log = logged(Chain(), 100, 8)
    found = FAMILIES["states"].estimate(Task(holed(log, 1 - log.action), GAMMA, missing_reward="model"))
    assert not found.answerable
    assert found.warnings[0].code == "rewards_unrecorded"


@pytest.mark.parametrize(
    ("asked", "words"), [({}, "missing_reward"), ({"missing_reward": "model", "distribution": True}, "spread")]
)
def test_what_missing_rewards_rule_out_is_refused(asked, words):
    with pytest.raises(InputError, match=words):
        FAMILIES["states"].estimate(Task(holed(logged(Chain(), 20, 4), 0.5), GAMMA, **asked))
