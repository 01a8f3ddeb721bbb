"""Run the examples on the page of questions, whose true answers follow from the program that writes their logs."""

import numpy as np
import pytest

from mixedac_pl.evaluation import load
from tests.test_tutorial import DOCS, follow


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")
    with pytest.MonkeyPatch.context() as patch:
        # Other tests draw the reports.
        patch.setattr("mixedac_pl.results.result.Shown.to_html", lambda *_: "")
        return folder, follow(DOCS / "questions.md", folder)


def test_each_command_opens_with_the_line_on_the_page(followed):
    _, steps = followed
    assert len(steps) == 5
    assert [printed.splitlines()[:1] for _, _, printed in steps] == [shown.splitlines() for _, shown, _ in steps]


def test_the_coupon_works_on_the_web_and_costs_the_same_everywhere(followed):
    spend, cost = load(followed[0] / "trial").outcomes.values()
    assert spend.groups.set_index("group").value.to_dict() == pytest.approx({"shop": 10, "web": 14}, abs=0.5)
    assert spend.gains_differ
    assert cost.value == pytest.approx(1, abs=0.02)


def test_adverts_pay_at_once_and_lose_in_the_long_run(followed):
    now, later = (load(followed[0] / name) for name in ("now", "later"))
    assert now.difference.value == pytest.approx(0.5, abs=0.15)
    assert (later.value, later.logger.value) == pytest.approx((4 - 2 * 0.9, 3.5 - 2 * 0.5), abs=0.25)


def test_the_firm_valve_does_what_rollouts_say(followed):
    result, random = load(followed[0] / "tank"), np.random.default_rng(0)
    level, returns = np.repeat(result.to_frame().state_level.to_numpy(), 200), 0
    for _ in range(8):
        returns, level = returns - level**2, 0.2 * level + random.normal(0, 0.3, len(level))
    assert result.value == pytest.approx(returns.mean(), abs=0.4)
    assert result.distribution.quantile(0.1).value == pytest.approx(np.quantile(returns, 0.1), abs=1)
