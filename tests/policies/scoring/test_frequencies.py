import numpy as np
import pytest

from mixedac_pl.logs import read_log
from mixedac_pl.policies.scoring.attach import TargetScorer


def codes(chances, stated, seed=0, *, each=False):
    """The warnings on a log whose actions are drawn by one table of chances, and which states another."""
    random = np.random.default_rng(seed)
    action = (random.random((len(chances), 1)) > chances.cumsum(1)[:, :-1]).sum(1)
    log = {"state": random.normal(size=len(action)), "action": action, "reward": random.normal(size=len(action))}
    if each:
        log |= {f"behavior_prob_{place}": column for place, column in enumerate(stated.T)}
    else:
        log["behavior_prob"] = stated[np.arange(len(action)), action]
    log = read_log(log | {"target_prob": stated[np.arange(len(action)), action]}, gamma=0)
    scorer = TargetScorer(log)
    scorer(log.episodes)
    return [warning.code for warning in scorer.check()]


@pytest.mark.parametrize("each", [False, True])
@pytest.mark.parametrize("rare", [0.0149, 0.0055])
def test_a_rare_action_with_a_rounded_chance_is_found(rare, each):
    chances = np.tile([1 - rare, rare], (15_000, 1))
    assert codes(chances, chances.round(2), each=each) == ["behavior_frequency"]
    assert codes(chances, chances, each=each) == []


@pytest.mark.parametrize("actions", [70, 150])
def test_many_rare_actions_are_judged_together(actions):
    chances = np.full((2000, actions), 1 / actions)
    assert codes(chances, chances.round(2)) == ["behavior_frequency"]


@pytest.mark.parametrize("seed", range(4))
def test_right_chances_draw_none_however_uneven_and_whatever_is_unavailable(seed):
    random = np.random.default_rng(seed)
    uneven = random.dirichlet(np.full(20, 0.2), 3000)
    available = np.c_[np.ones(3000), random.random((3000, 3)) < 0.4]
    for chances in (uneven, available / available.sum(1, keepdims=True), np.full((300, 1000), 0.001)):
        assert codes(chances, chances, seed) == []
    assert codes(uneven, uneven, seed, each=True) == []
