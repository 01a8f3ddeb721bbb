"""A log that is streamed from disk, or shared between processes, gives the result of one held in memory."""

import json
import subprocess
import sys

import numpy as np
import pytest

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation import compare, evaluate, fits, load
from mixedac_pl.logs import log as reader
from tests.samples import Myopic, shop

# Episodes of uneven length, in rows that are not grouped.
LOG = shop(41, 6).query("step < 3 or episode < 'c25'").sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def in_memory():
    return evaluate(LOG, 0.8, "call")


@pytest.fixture
def path(tmp_path):
    LOG.to_parquet(tmp_path / "log.parquet", index=False)
    return tmp_path / "log.parquet"


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(reader, "STREAM_BYTES", 0)
    monkeypatch.setattr(fits, "_CHUNK_STEPS", 30)
    monkeypatch.setattr(reader.Log, "episodes", property(lambda _: pytest.fail("The whole log was loaded.")))


def assert_same(result, expected, written=None):
    def numbers(one):
        profiles = [*one.context.value_profiles, *one.context.gain_profiles]
        parts = [one.interval, one.difference.interval, one.values, *one.intervals.T]
        return np.concatenate(parts + [part for profile in profiles for part in (profile.value, profile.logger)])

    assert (written or result.to_dict())["episode_ids"] == expected.to_dict()["episode_ids"]
    assert result.read[1:] == expected.read[1:]
    np.testing.assert_allclose(numbers(result), numbers(expected), rtol=1e-5)


def test_a_streamed_log_gives_the_same_result(in_memory, path, streaming):
    assert_same(evaluate(path, 0.8, "call"), in_memory)


def test_a_streamed_comparison_gives_each_policys_own_result(in_memory, path, streaming):
    comparison = compare(path, {"calls": "call", "waits": "wait"}, 0.8)
    assert_same(comparison.results["calls"], in_memory)
    assert comparison.results["waits"].value != pytest.approx(in_memory.value, rel=0.01)


def test_a_method_that_cannot_stream_is_given_the_whole_log(path, streaming):
    method = Myopic()
    assert evaluate(path, 0, {"call": 0.5, "wait": 0.5}, method=method).verdict == "no difference"
    assert [len(task.episodes.state) for task in method.tasks] == [len(LOG)]


def test_a_method_that_cannot_stream_refuses_several_devices():
    with pytest.raises(InputError, match="runs in one process"):
        evaluate(LOG, 0, method="snpdis", trainer={"devices": 2})


def test_unknown_hardware_is_bad_input():
    with pytest.raises(InputError, match="abacus"):
        evaluate(LOG, 0, trainer={"accelerator": "abacus"})


def test_two_processes_print_and_write_one_result(in_memory, path):
    arguments = "evaluate log.parquet --gamma 0.8 --target call --devices 2 --strategy ddp --json --out run"
    command = [sys.executable, "-m", "mixedac_pl", *arguments.split()]
    done = subprocess.run(command, cwd=path.parent, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["value"] == pytest.approx(in_memory.value, rel=1e-5)
    assert done.stderr.startswith("Read log.parquet")
    assert done.stderr.count("Read log.parquet") == 1
    assert sorted(entry.name for entry in path.parent.iterdir()) == ["log.parquet", "run"]
    written = json.loads((path.parent / "run" / "result.json").read_text())
    assert_same(load(path.parent / "run"), in_memory, written)
