import argparse
import subprocess
import sys
from dataclasses import fields

import pytest

from mixedac_pl.cli import log_options
from mixedac_pl.errors import InputError
from mixedac_pl.logs import LogOptions


def parse(line):
    parser = argparse.ArgumentParser()
    log_options.add_arguments(parser)
    return parser.parse_args(line.split())


def test_every_option_has_a_flag_with_the_same_default():
    assert set(vars(parse(""))) == {f"log_{field.name}" for field in fields(LogOptions)}
    assert log_options.from_arguments(parse("")) == LogOptions()


def test_flags_become_options():
    line = "--state a,b --state c* --behavior-prob 1=prob --target-prob-column pi --delimiter tab --impute"
    assert log_options.from_arguments(parse(line)) == LogOptions(
        state=("a", "b", "c*"), behavior_prob={"1": "prob"}, target_prob="pi", delimiter="\t", impute=True
    )


@pytest.mark.parametrize("line", ["--behavior-prob a --behavior-prob 1=b", "--behavior-prob 1=a,1=b"])
def test_probability_flags_that_clash_are_refused(line):
    with pytest.raises(InputError, match="ACTION=COLUMN"):
        log_options.from_arguments(parse(line))


def test_the_flags_do_not_import_torch():
    code = "import sys, mixedac_pl.cli.log_options; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("line", "reward"),
    [
        ("log.csv --reward a", "a"),
        ("--reward a b --impute log.csv", ("a", "b")),
        ("log.csv --reward a --reward b", ("a", "b")),
    ],
)
def test_several_rewards_are_named_in_any_way(line, reward):
    parser = argparse.ArgumentParser()
    parser.add_argument("log")
    log_options.add_arguments(parser)
    arguments = parser.parse_args(line.split())
    assert (arguments.log, log_options.from_arguments(arguments).reward) == ("log.csv", reward)
