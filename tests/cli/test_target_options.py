import argparse
import subprocess
import sys

import pytest
import torch

from mixedac_pl.cli import target_options
from mixedac_pl.errors import InputError

SOURCE = """
import torch
from helper_of_policy import SCALE

def chances(state): return (SCALE * state).softmax(-1)
def build(): return torch.nn.Softmax(-1)
def same(state): return state
"""
STATE = torch.tensor([[0.0, 1.0]]).double()


def parse(*specs, several=False):
    parser = argparse.ArgumentParser()
    target_options.add_arguments(parser, several=several)
    return target_options.from_arguments(parser.parse_args([f"--target={spec}" for spec in specs]))


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    (tmp_path / "my_policy.py").write_text(SOURCE)
    (tmp_path / "helper_of_policy.py").write_text("SCALE = 1")
    (tmp_path / "broken.py").write_text("1 / 0")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_without_the_flag_the_log_speaks():
    assert parse() is None


@pytest.mark.parametrize(
    ("spec", "choice"),
    [("1", "1"), ("always:a:b", "a:b"), ("0=.25,1=75%", {"0": 0.25, "1": 0.75}), ("probs:go=0.5", {"go": 0.5})],
)
def test_constants(spec, choice):
    assert parse(spec).choice == choice


@pytest.mark.parametrize("spec", ["my_policy.py:chances", "my_policy:chances", "my_policy.py:build()"])
def test_code_is_found_by_file_or_module(spec):
    assert parse(spec)(STATE) == pytest.approx(STATE.softmax(-1).numpy())


def test_options_pick_the_adapter():
    greedy = parse("my_policy.py:same,epsilon=0.2,actions=wait/call,columns=y/x")
    assert greedy(STATE).probs[0].tolist() == pytest.approx([0.1, 0.9])
    assert (greedy.actions, greedy.columns) == (("wait", "call"), ("y", "x"))
    smooth = parse("my_policy.py:same,smooth=0.5/2,bounds=-1/1")
    assert float(smooth(STATE).log_prob(STATE).exp()) == pytest.approx(0.5 / (0.5 * (2 * torch.pi) ** 0.5))
    assert "noise" in str(smooth)


def test_several_targets_are_named():
    targets = parse("never=0", "0=0.5,1=0.5", "q=my_policy.py:same,epsilon=0.1", "probs:1=0.2", several=True)
    assert list(targets) == ["never", "0=0.5,1=0.5", "q", "probs:1=0.2"]
    assert targets["q"].epsilon == 0.1
    with pytest.raises(InputError, match="Two targets"):
        parse("a=0", "a=1", several=True)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("my_policy.py", "FILE.py:NAME"),
        ("absent.py:f", "no file absent.py"),
        ("absent_module:f", "Cannot import"),
        ("broken.py:f", "ZeroDivisionError"),
        ("my_policy.py:chance", "Did you mean 'chances'"),
        ("my_policy.py:same()", "failed"),
        ("my_policy.py:same,epsilom=1", "Did you mean 'epsilon'"),
        ("my_policy.py:same,epsilon=2", "between 0 and 1"),
        ("my_policy.py:same,smooth=0", "positive"),
        ("my_policy.py:same,bounds=1/0", "low below high"),
        ("a=0.5,a=0.5", "once"),
        ("a=half,b=0.5", "Give a number"),
        ("ppo:absent.zip", "no file"),
    ],
)
def test_faults_are_named(spec, message):
    with pytest.raises(InputError, match=message):
        parse(spec)


def test_help_needs_no_torch():
    code = "import sys, mixedac_pl.cli.target_options; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
