"""What the target does differently, and where that pays."""

import pickle

import numpy as np
import pytest

from mixedac_pl import evaluate, load
from tests.report.test_page import Page
from tests.samples import Weighted, shop


class Keeping(Weighted):
    def estimate(self, task):
        if task.memo is not None:
            task.memo["work"] = lambda: None
        return super().estimate(task)


def needy(state):
    return np.where(state["state_need"] > 0.7, "call", "wait")


def test_segments_have_the_gains_of_by_and_are_saved(tmp_path):
    log = shop(1200, 1).assign(state_idle=np.arange(1200) % 3, state_site=np.arange(1200) % 2)
    result = pickle.loads(pickle.dumps(evaluate(log, 0, "call", method=Keeping(), baseline="wait")))
    assert result.context.segments == {}
    result = evaluate(log, 0, "call", method=Keeping(), baseline="wait")
    result.save(tmp_path)
    ends = [float(row.name.split()[-1]) for row in result.context.segments["state_need"].rows[:-1]]
    assert ends == pytest.approx([0.25, 0.5, 0.75], abs=0.04)
    log["range"] = np.searchsorted(ends, log.state_need)
    groups = evaluate(log, 0, "call", method=Weighted(), baseline="wait", by="range").groups
    for found in (result, load(tmp_path)):
        (column, first), *others = found.context.segments.items()
        assert (column, len(others)) == ("state_need", 1)
        np.testing.assert_allclose(first.to_frame().difference, groups.difference)
        np.testing.assert_allclose(first.to_frame().difference_low, groups.difference_low, atol=0.005)
        assert [row.difference.verdict for row in first.rows] == ["worse", "better", "better", "better"]
    assert f'worse in "state_need: up to {ends[0]}"' in Page(load(tmp_path).to_html()).text


def test_a_method_that_would_have_to_fit_anew_is_not_asked_for_segments():
    method = Weighted()
    assert evaluate(shop(400), 0, "call", method=method).context.segments == {}
    assert len(method.tasks) <= 2


@pytest.mark.parametrize("baseline", [None, "wait"])
def test_actions_have_their_shares_and_the_column_that_the_target_goes_by(baseline, tmp_path):
    log = shop(300, 10)
    evaluate(log, 0, needy, method=Weighted(), baseline=baseline).save(tmp_path)
    actions = load(tmp_path).context.actions
    shares = {name: rest for name, *rest in actions.rows}
    assert shares["call"] == pytest.approx([(log.state_need > 0.7).mean(), 0 if baseline else 0.5], abs=0.02)
    assert [profile.column for profile in actions.profiles] == ["state_need"]
    assert abs(actions.profiles[0].value[-1] - actions.profiles[0].value[0]) == 1


def test_a_continuous_action_has_its_means():
    log = shop(100).assign(action=np.linspace(0, 1, 500)).drop(columns=["state_plan", "behavior_prob", "target_prob"])
    result = evaluate(log, 0, lambda state: 0.2 * state)
    assert result.context.actions.rows == (("action", pytest.approx(0.2 * log.state_need.mean()), pytest.approx(0.5)),)
    assert "mean" in Page(result.to_html()).plots[1]
