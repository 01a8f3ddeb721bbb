"""Checks, parts of the error and limits, from an estimate to every form of the result."""

import math
from dataclasses import replace

import numpy as np
import pytest

from mixedac_pl import compare, evaluate, load
from mixedac_pl.estimates import Caution, Check
from tests.samples import Myopic, Weighted, shop

GREW = "The interval grew to hold it, and the verdict is withheld."


class Amended:
    """Another method, with some fields of the target's or the logger's estimate changed."""

    answers = Weighted.answers

    def __init__(self, method, target=lambda _: {}, logger=lambda _: {}):
        self.method, self.target, self.logger = method, target, logger

    def estimate(self, task):
        found = self.method.estimate(task)
        return replace(found, **(self.logger if task.target is None else self.target)(found))


def said(found):
    return " ".join(found.summary().split())


def test_a_failed_check_is_in_the_summary_and_all_are_in_the_page_the_json_and_the_file(tmp_path):
    holds = {"checks": (Check("first rewards", 1.25, 1.2, True, 0.1),)}
    fails = {"checks": (Check("sum of rewards", 3.5, 1.1, False, 0.2, GREW),), "answerable": False}
    method = Amended(Myopic(), lambda _: holds, lambda _: fails)
    result = evaluate(shop(), 0, "call", method=method)
    result.save(tmp_path)
    for found in (result, load(tmp_path)):
        assert [(one.name, one.holds) for one in found.checks] == [
            ("target: first rewards", True),
            ("logger: sum of rewards", False),
        ]
        assert found.verdict == "cannot tell"
        assert f"the log says 3.5, and the fit 1.1. {GREW}" in said(found)
        assert "first rewards" not in said(found)
        assert "No warning" not in said(found)
        assert "first rewards" in found.to_html()
        assert [one["expected"] for one in found.to_dict()["checks"]] == [1.25, 3.5]
    assert said(compare(shop(), ["call", "wait"], 0, method=method)).count(GREW) == 1


@pytest.mark.parametrize(("factor", "advice"), [(0.5, "would narrow it:"), (3, "would narrow it little")])
def test_the_parts_add_up_to_the_half_width_and_tell_whether_more_data_would_help(factor, advice, tmp_path):
    def widened(found):
        size = factor * float(found.uncertainty.influence.norm())
        return {"uncertainty": replace(found.uncertainty, allowance=size, parts={"extrapolation": size})}

    result = evaluate(shop(), 0, "call", method=Amended(Myopic(), widened))
    result.save(tmp_path)
    unit = np.diff(result.interval)[0] / 2 / (1 + factor**2)
    for found in (result, load(tmp_path)):
        assert found.to_dict()["error_parts"] == pytest.approx({"sampling": unit, "extrapolation": unit * factor**2})
        assert advice in found.to_html()
        assert (found.target - found.logger).interval == pytest.approx(result.difference.interval)
        assert (found.difference / found.logger).has_interval


def test_every_interval_stops_at_the_limits(tmp_path):
    result = evaluate(shop(), 0, "call", method=Amended(Myopic(), lambda one: {"limits": (-math.inf, one.value)}))
    result.save(tmp_path)
    assert result.interval[1] == result.value
    ends = np.minimum(result.values + 0.1, result.value).clip(result.values)
    np.testing.assert_allclose(result.intervals[:, 1], ends)
    np.testing.assert_allclose(load(tmp_path).predict_frame(result.to_frame().iloc[:, :3]).high, ends)


@pytest.mark.parametrize(("holds", "verdict"), [(True, "better"), (False, "cannot tell")])
def test_a_group_without_support_loses_its_verdict_alone_unless_a_check_failed(holds, verdict):
    def unsupported(found):
        basic = replace(found.groups[0], answerable=False, warnings=(Caution("gap", "No calls.", "Log some."),))
        return {"groups": (basic, found.groups[1]), "answerable": False, "checks": (Check("sum", 1, 2, holds),)}

    result = evaluate(shop(400), 0, "call", method=Amended(Weighted(), unsupported), by="state_plan", over="decisions")
    assert [row["verdict"] for row in result.to_dict()["groups"]] == ["cannot tell", verdict]
    assert result.groups[["low", "difference_high"]].isna().to_numpy().tolist() == [[True] * 2, [not holds] * 2]
    assert [one.message for one in result.warnings] == ['group "basic": No calls.']
