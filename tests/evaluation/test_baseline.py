"""A policy in the logger's place."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

from mixedac_pl import InputError, compare, evaluate, load
from mixedac_pl.cli import main
from tests.report.test_page import Page
from tests.samples import Myopic, Weighted, shop


def test_the_default_gives_the_difference_of_the_arms_of_a_trial():
    log = shop(800, 1).replace({"call": 1, "wait": 0}).astype({"action": int})
    result = evaluate(log, 0, 1, baseline=0)
    assert result.difference.value == pytest.approx(log.state_need.mean() - 0.3, abs=0.02)
    assert (result.baseline.value, result.logger.value) == pytest.approx((1, log.reward.mean()), abs=0.02)
    assert result.summary().startswith('"always 1" is better than "always 0".')


def test_every_answer_is_against_the_baseline_also_when_saved(tmp_path):
    log = shop(400).assign(cost=lambda log: 1.0 * (log.action == "call"))
    asked = {"by": "state_plan", "distribution": True, "confounding": 2, "reward": ["reward", "cost"]}
    result = evaluate(log, 0, "call", method=Weighted(), baseline="wait", over="decisions", **asked)
    result.save(tmp_path)
    arms = log.pivot_table("reward", "state_plan", "action")
    for found in (result, load(tmp_path)):
        assert found.to_dict() | {"episode_ids": None} == result.to_dict() | {"episode_ids": None}
        assert found.to_dict()["baseline"]["value"] == pytest.approx(log.reward[log.action == "wait"].mean())
        assert found.outcomes["cost"].difference.value == pytest.approx(1)
        np.testing.assert_allclose(found.groups.difference, arms.call - arms.wait)
        medians = log.groupby("action").reward.median()
        assert found.distribution.difference.quantile(0.5).value == pytest.approx(medians.call - medians.wait, abs=0.01)
        # This method moves each policy's bounds by a tenth of the strength's logarithm.
        shift = 0.2 * math.log(2)
        assert np.add(found.bounds.difference, [shift, -shift]) == pytest.approx(found.difference.interval)
    page = Page(result.to_html())
    assert '"always call" is better than "always wait"' in page.text
    assert all("baseline" in plot and "logger" not in plot for plot in page.plots)


def test_a_baselines_faults_are_named_as_its_own():
    with pytest.raises(InputError, match=r"'baseline'.*mail"):
        evaluate(shop(), 0, "call", method=Myopic(), baseline="mail")

    class Wary(Myopic):
        def estimate(self, task):
            found = super().estimate(task)
            return found if found.value < 1.1 else replace(found, warnings=())

    method = Wary(("odd", "It is odd.", "Look."))
    result = evaluate(shop(), 0, "call", method=method, baseline="wait")
    assert [one.message for one in result.warnings] == ["baseline: It is odd."]


@pytest.mark.parametrize(("baseline", "names"), [("old", {"old"}), ("uniform", {"old", "baseline"})])
@pytest.mark.parametrize("rank_by", ["value", "cvar"])
def test_in_a_comparison_it_is_one_of_the_policies_or_joins_them(baseline, names, rank_by):
    found = compare(shop(), {"new": "call", "old": "wait"}, 0, method=Weighted(), baseline=baseline, rank_by=rank_by)
    assert set(found.to_frame().policy) == {"new", "logger", *names}
    other = found.results["old"].value if baseline == "old" else found.results["new"].logger.value
    assert found.results["new"].difference.value == pytest.approx(found.results["new"].value - other)
    assert "Against the baseline" in found.summary()


@pytest.mark.parametrize(
    "command",
    [
        ["evaluate", "--target=call", "--baseline=always:wait"],
        ["compare", "--target=call", "--target=old=wait", "--baseline=old"],
    ],
)
def test_the_flag(command, tmp_path, capsys):
    shop().to_csv(tmp_path / "log.csv", index=False)
    assert main([*command, str(tmp_path / "log.csv"), "--gamma=0", "--method=snpdis", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    record = record["results"]["call"] if "results" in record else record
    assert record["settings"]["baseline"] == "always wait"
    assert record["difference"]["value"] == pytest.approx(record["value"] - record["baseline"]["value"])
