import json
import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation import evaluate, load
from tests.samples import MeanOnly, Myopic, Weighted, shop

QUERY = pd.DataFrame({"name": ["b", "a"], "state_plan": ["pro", "basic"], "state_need": [0.9, 0.1]})


@pytest.fixture
def saved(tmp_path):
    evaluate(shop(), 0, method=Myopic()).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def rewrite(path, arrays=None, **changes):
    with np.load(path) as archive:
        stored = dict(archive)
    manifest = json.loads(stored["manifest"].tobytes()) | changes
    np.savez(path, **stored | (arrays or {}) | {"manifest": np.frombuffer(json.dumps(manifest).encode(), np.uint8)})


def test_the_default_methods_result_comes_back_whole(tmp_path):
    result = evaluate(shop(), 0.5, query=QUERY.assign(reference_value=[2.0, 1.5]))
    result.save(tmp_path / "any name")
    loaded = load(tmp_path / "any name")
    assert loaded.to_dict() == result.to_dict()
    assert loaded.to_html() == result.to_html()
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame().drop(columns="name"))
    pd.testing.assert_frame_equal(loaded.predict_frame(QUERY), result.predict_frame(QUERY))
    np.testing.assert_allclose(loaded.predict(QUERY), result.values)


@pytest.mark.parametrize("target", ["call", {"call": 0.5, "wait": 0.5}])
def test_the_answers_to_every_question_come_back(target, tmp_path):
    log = shop().assign(cost=lambda log: log.state_need.mask(log.index % 7 == 0)).replace({"c1": "\u9700" * 50})
    asked = {"by": "state_need", "distribution": True, "confounding": 2, "missing_reward": "model", "horizon": 1}
    result = evaluate(log, target=target, method=Weighted(), over="decisions", reward=["reward", "cost"], **asked)
    result.save(tmp_path)
    for copy, hidden in ((load(tmp_path), {"episode_ids": None}), (pickle.loads(pickle.dumps(result)), {})):
        assert copy.to_dict() == result.to_dict() | hidden
        assert copy.summary() == result.summary()
        pd.testing.assert_frame_equal(copy.to_frame(), result.to_frame().drop(columns=["episode"] if hidden else []))
        cost, expected = copy.outcomes["cost"], result.outcomes["cost"]
        assert cost.distribution.difference.cvar(0.37) == expected.distribution.difference.cvar(0.37)
        assert cost.bounds == expected.bounds == pickle.loads(pickle.dumps(cost.bounds))


def test_a_verdict_that_the_log_cannot_support_is_not_restored(tmp_path):
    evaluate(shop(400), 0, "call", method=Weighted(answerable=False), over="decisions").save(tmp_path)
    assert load(tmp_path).difference.interval[0] > 0
    assert load(tmp_path).verdict == "cannot tell"


def test_a_result_without_model_or_intervals_comes_back(tmp_path):
    result = evaluate(shop(), 0, method=MeanOnly())
    result.save(tmp_path)
    assert load(tmp_path).to_dict() == result.to_dict() | {"episode_ids": None}


def test_a_model_that_cannot_be_stored_is_left_out_with_a_warning(tmp_path):
    result = replace(evaluate(shop(), 0, method=Myopic()), model=object())
    with pytest.warns(UserWarning, match="without its model"):
        result.save(tmp_path / "model.npz")
    assert load(tmp_path).value == result.value
    with pytest.raises(InputError, match="no value function"):
        load(tmp_path).predict(QUERY)


def test_an_earlier_file_is_replaced_only_when_asked(saved):
    other = evaluate(shop(seed=1), 0, method=Myopic())
    with pytest.raises(InputError, match="already exists"):
        other.save(saved)
    assert load(saved).value != other.value
    other.save(saved, overwrite=True)
    assert load(saved).value == other.value


def test_a_later_format_is_refused(saved):
    rewrite(saved, version=99)
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load(saved)


def test_a_class_that_the_file_names_is_not_imported(saved):
    rewrite(saved, model={"class": "colorsys_of_nobody.Model", "arguments": {}})
    (saved.parent / "colorsys_of_nobody.py").write_text("class Model: pass")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(saved.parent)
        with pytest.raises(InputError, match="Import that class"):
            load(saved)
    assert "colorsys_of_nobody" not in sys.modules


def test_a_pickle_in_the_file_is_not_run(saved):
    class Marker:
        def __reduce__(self):
            return Path.touch, (saved.parent / "ran",)

    rewrite(saved, arrays={"values": np.array([Marker()], object)})
    with pytest.raises(InputError, match="damaged"):
        load(saved)
    assert not (saved.parent / "ran").exists()


def test_a_damaged_file_is_refused_or_else_loads_unchanged(saved):
    whole, expected, random = saved.read_bytes(), load(saved).to_dict(), np.random.default_rng(0)
    for content in (b"", b"episode,step\n", whole[: len(whole) // 2], whole[:-1]):
        saved.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load(saved)
    for place in random.integers(len(whole), size=150):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = load(saved)
        except InputError:
            continue
        assert loaded.to_dict() == expected
        assert len(loaded.predict(QUERY)) == 2


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"no file.*model\.npz"):
        load(tmp_path)
