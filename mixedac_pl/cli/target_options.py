"""The ``--target`` flag. Nothing heavy is imported until a policy is built."""

import argparse
import os
from typing import Any

from mixedac_pl.errors import InputError

_FORMS = (
    "an action (1, always:wait; continuous: 0.5/-1); probabilities (wait=0.3,call=0.7; uniform); an action wherever it "
    "is available (call,otherwise=wait and, if the logger's probabilities do not tell, ,available=COLUMN); the "
    "logger's action, changed (shift:10, scale:1.1, replace:call=text); a column of the log (column:NAME); the --out "
    "folder of mixedac improve, or a saved proposal; a function "
    "of the state, or of the state and the logged action (policy.py:name, package.module:name); an exported network "
    "(policy.onnx, also .pt2, TorchScript's .pt, d3rlpy's .d3); or a Stable-Baselines3 model (ppo:model.zip, also a2c, "
    "sac, dqn, ddpg, td3). The last three, but for ONNX, run the code that they name. They take options: "
    ",epsilon=0.1 (greedy over Q-values) ,smooth=0.2 (noise on a deterministic continuous policy) ,actions=wait/call "
    "(the order of its outputs) ,columns=x/y (its inputs) ,bounds=0/100 (to clip actions; also for shift and scale) "
    ",output=NAME (one of an ONNX model's)"
)


def add_arguments(parser: argparse.ArgumentParser, *, several: bool = False) -> None:
    """Add ``--target``, once or, with ``several``, as often as there are policies."""
    group = parser.add_argument_group("target policy")
    if several:
        purpose = f"repeat for each policy: {_FORMS}"
        group.add_argument("--target", action="append", default=[], metavar="[NAME=]SPEC", help=purpose)
    else:
        group.add_argument("--target", metavar="SPEC", help=f"{_FORMS}. Default: the log's target columns")


def from_arguments(arguments: argparse.Namespace) -> Any:
    """The policy of ``--target``, or None. With ``several``, a dict of them by name."""
    from mixedac_pl.policies.specs import split_name

    if not isinstance(arguments.target, list):
        return None if arguments.target is None else policy_of(arguments.target)
    targets = {}
    for name, spec in map(split_name, arguments.target):
        if name in targets:
            raise InputError(f"Two targets are called {name!r}. Tell them apart, as in --target NAME=SPEC.")
        targets[name] = policy_of(spec)
    return targets


def policy_of(spec: str) -> Any:
    """The policy that a spec names, or that of the proposal that is saved there."""
    from mixedac_pl.evaluation import load
    from mixedac_pl.policies.specs import parse_target
    from mixedac_pl.results.writing import MODEL_FILE

    is_file = spec.endswith(".npz") and ":" not in spec[2:]
    if not (is_file or os.path.isfile(os.path.join(spec, MODEL_FILE))):  # noqa: PTH113, PTH118  A spec may be too long for a path.
        return parse_target(spec)
    if (policy := getattr(load(spec), "policy", None)) is None:
        raise InputError(
            f"{spec} holds no policy: only mixedac improve stores one, and not that of your own learner. "
            f"For an action of that name, write always:{spec}."
        )
    return policy
