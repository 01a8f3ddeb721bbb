import json
import math
import pickle
import random

import numpy as np
import pandas as pd
import pytest
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate
from mixedac_pl.evaluation import evaluate
from mixedac_pl.results.result import warnings_at
from tests.samples import MeanOnly, Myopic, shop

QUERY = pd.DataFrame({"name": ["b", "a"], "state_plan": ["pro", "basic"], "state_need": [1.0, 0.0]})


def test_values_follow_the_query_and_average_to_the_value():
    result = evaluate(shop(400), 0, query=QUERY, method=Myopic())
    np.testing.assert_allclose(result.values, [1 + 0.9 * 0.7, 1 - 0.9 * 0.3], atol=0.03)
    assert type(result.value) is float
    assert [type(end) for end in result.interval] == [float, float]
    assert result.value == pytest.approx(result.values.mean())
    assert (result.episodes, result.steps) == (400, 2000)
    assert list(result.to_frame()) == ["name", "state_need", "state_plan", "value", "low", "high", "support"]


def test_values_follow_the_order_in_which_the_file_names_its_episodes():
    log = shop().sample(frac=1, random_state=0)
    result = evaluate(log, 0, method=Myopic())
    starts = log[log.step == 0].set_index("episode").loc[log.episode.unique()]
    np.testing.assert_allclose(result.values, result.predict(starts[["state_need", "state_plan"]]))
    assert result.to_dict()["episode_ids"] == list(log.episode.unique())


def test_a_query_column_called_value_does_not_hide_the_answer():
    frame = evaluate(shop(), 0, query=QUERY.assign(value=[7, 8]), method=Myopic()).to_frame()
    assert list(frame["value_"]) == [7, 8]
    assert frame["value"].between(0, 2).all()


def test_the_logger_is_fitted_once_and_only_when_asked_for():
    method = Myopic()
    result = evaluate(shop(), 0, method=method, seed=3)
    repr(result), result.to_frame(), result.predict(QUERY)
    assert len(method.tasks) == 1
    result.summary(), result.to_dict()
    target, logger = method.tasks
    assert torch.equal(logger.episodes.target_logprob, logger.episodes.behavior_logprob)
    assert torch.equal(logger.states, target.states)
    assert logger.seed == target.seed == 3


@pytest.mark.parametrize(
    ("target", "verdict", "gain"),
    [("call", "better", 0.2), ("wait", "worse", -0.2), ({"call": 0.5, "wait": 0.5}, "no difference", 0)],
)
def test_the_verdict_follows_the_paired_difference(target, verdict, gain):
    result = evaluate(shop(400), 0, target, method=Myopic())
    assert result.verdict == verdict
    assert result.difference.value == pytest.approx(gain / 2, abs=0.02)
    assert result.difference.value == pytest.approx(result.value - result.logger.value)


def test_a_method_with_one_number_gives_nan_for_the_rest_and_strict_json():
    result = evaluate(shop(), 0, method=MeanOnly())
    assert np.isnan([*result.interval, *result.values, *result.intervals.ravel(), *result.support]).all()
    assert result.verdict == "cannot tell"
    assert "gives no interval" in result.summary()
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["interval"] == [None, None]
    with pytest.raises(InputError, match="no value function"):
        result.predict(QUERY)


def test_a_method_that_cannot_value_the_logger_still_answers():
    class NeedsPolicy(Myopic):
        def estimate(self, task):
            if task.target is None:
                raise InputError("It needs a policy.")
            return super().estimate(task)

    result = evaluate(shop(), 0, "call", method=NeedsPolicy())
    assert math.isnan(result.logger.value)
    assert "It needs a policy." in result.summary()
    assert "It needs a policy." in result.to_html()


def test_reference_values_never_reach_the_estimator():
    method = Myopic()
    result = evaluate(shop(), 0, query=QUERY.assign(reference_value=[123.0, 456.0]), method=method)
    assert result.reference.tolist() == [123, 456]
    assert method.tasks[0].query.max() <= 1


def test_columns_are_named_by_keyword():
    renamed = evaluate(shop().rename(columns={"reward": "gain"}), 0, method=Myopic(), reward="gain")
    assert renamed.value == evaluate(shop(), 0, method=Myopic()).value
    assert renamed.settings.options == {"reward": "gain"}


def test_a_higher_level_widens_the_interval():
    narrow, wide = (evaluate(shop(), 0, method=Myopic(), level=level).interval for level in (0.8, 0.99))
    assert wide[0] < narrow[0] < narrow[1] < wide[1]


def test_the_caller_is_left_alone(tmp_path, monkeypatch, capfd):
    def streams():
        return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()

    monkeypatch.chdir(tmp_path)
    before = streams()
    with torch.inference_mode():
        result = evaluate(shop(), 0.5)
        assert torch.is_inference_mode_enabled()
    assert streams() == before
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    assert pickle.loads(pickle.dumps(result)).value == result.value


class Diverges:
    def estimate(self, task):
        return Estimate(math.inf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"gamma": 1.5}, "gamma is 1.5"),
        ({"gamma": math.nan}, "gamma is nan"),
        ({"gamma": "0.9"}, "gamma is '0.9'"),
        ({"level": 95}, "level is 95"),
        ({"gamma": True}, "gamma is True"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"horizon": 10**9}, "horizon is 1000000000.* 10000"),
        ({"horizon": 0}, "horizon is 0"),
        ({"per_step": "no"}, "per_step is 'no'"),
        ({"over": "steps"}, "over is 'steps'"),
        ({"distribution": 0.1}, "distribution is 0.1"),
        ({"confounding": 0.5}, "confounding is 0.5"),
        ({"confounding": True}, "confounding is True"),
        ({"options": {"reward": "gain"}}, "options is {"),
        ({"trainer": "cuda"}, "trainer is 'cuda'"),
        ({"log_dir": 3}, "log_dir is 3"),
        ({"progress": "no"}, "progress is 'no'"),
        ({"horizn": 3}, "Did you mean.*horizon"),
        ({"seed": -1}, "seed is -1"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"method": Myopic}, "an object with an estimate"),
        ({"method": Diverges()}, "gave the value inf"),
        ({"rewrd": "gain"}, "Did you mean.*reward"),
        ({"query": QUERY.assign(state_plan="gold")}, "no such category"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(shop(), **arguments)


def test_new_states_are_warned_of_by_their_own_support():
    result = evaluate(shop(), 0, method=Myopic(("few", "Few.", "Log more."), ("far_queries", "Old.", "Drop them.")))
    assert [caution.code for caution in warnings_at(result, np.array([0.3, np.nan]))] == ["few"]
    assert warnings_at(result, np.array([0.3, 0.0]))[-1].message.startswith("1 of 2 states")
