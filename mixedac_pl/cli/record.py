"""``mixedac record``: simulate a log and its reference values."""

import argparse
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_DESCRIPTION = """\
Simulate a log, and the target policy's true values at a set of states.

problems:
  env1, env2      the paper's linear systems
  door_open, drawer_open, button_press, faucet_open
                  the paper's robot tasks; any other MetaWorld task works too
  cartpole        episodes that end
  lqr             continuous actions, exact values
  tabular         a maze with one reward, exact values
  subscribers, doses, clicks, ...
                  problems like those of users; docs/environments.md lists them
  Acrobot-v1, my_env.py:make
                  any Gymnasium id, or a function that makes an environment, with --target"""

_EXAMPLES = """\
examples:
  mixedac record lqr --out lqr
  mixedac record cartpole --episodes 1000 --seed 3 --format parquet --out cartpole
  mixedac record door_open --set reference_states=40 --set fixed_goal=true --out door
  mixedac record Acrobot-v1 --behavior uniform --target policy.py:swing --out acrobot"""


def main(argv: Sequence[str]) -> None:
    """Write the files, and print the command that evaluates them."""
    arguments = _parser().parse_args(argv)

    from mixedac_pl.envs import make_problem
    from mixedac_pl.envs.recording import write_recording

    flags = {"episodes": arguments.episodes, "behavior_policy": arguments.behavior, "target_policy": arguments.target}
    options = dict(arguments.set) | {name: given for name, given in flags.items() if given is not None}
    problem = make_problem(arguments.problem, **options)
    log, *states = write_recording(
        problem,
        arguments.out,
        seed=arguments.seed,
        ending=arguments.format,
        reference=not arguments.no_reference,
        truncated=arguments.truncated,
        overwrite=arguments.overwrite,
    )
    command = ["mixedac", "evaluate", str(log), "--gamma", str(problem.gamma)]
    print(f"Wrote {problem.episodes} episodes to {log}.")
    for path in states:
        print(f"Wrote {problem.reference_states} states and their true values to {path}.")
        command += ["--query", str(path)]
    print(f"Evaluate with: {shlex.join(command)}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixedac record",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("problem", metavar="PROBLEM", help="one of the above")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder to write")
    parser.add_argument("--target", metavar="POLICY", help="the policy to evaluate, spelled as for mixedac evaluate")
    parser.add_argument("--behavior", metavar="POLICY", help="the policy that writes the log (uniform)")
    parser.add_argument("--episodes", type=int, metavar="N", help="the size of the log (the problem's own)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the seed of the log (%(default)s)")
    parser.add_argument("--format", choices=("csv", "parquet"), default="csv", help="of both tables (%(default)s)")
    values = parser.add_mutually_exclusive_group()
    values.add_argument("--truncated", action="store_true", help="cut true values at the horizon, as the paper does")
    values.add_argument("--no-reference", action="store_true", help="write the log alone")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=_option,
        metavar="NAME=VALUE",
        help="an option of the problem, such as gamma, horizon, reference_states, rollouts or workers",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier recording in DIR")
    return parser


def _option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text} is not of the form NAME=VALUE, such as horizon=100")
    for parse in (int, float, json.loads):
        try:
            return name.replace("-", "_"), parse(value.lower())
        except ValueError:
            continue
    return name.replace("-", "_"), value
