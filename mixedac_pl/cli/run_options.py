"""The flags that ``evaluate``, ``compare`` and ``improve`` share."""

import argparse
import shlex
from collections.abc import Sequence
from typing import Any

from mixedac_pl.cli import log_options, target_options
from mixedac_pl.estimand import OPTIONS

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")
_PASSED_ON = ("query", "method", "seed", *(one.name for one in OPTIONS))


def make_parser(command: str, description: str, examples: str) -> argparse.ArgumentParser:
    """A parser with the log, the question and the output."""
    parser = argparse.ArgumentParser(
        prog=f"mixedac {command}",
        usage="%(prog)s LOG (--gamma G | --horizon H | --per-step | --stage COLS:COL ...) [options]",
        description=description,
        epilog=f"examples:\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("log", metavar="LOG", help="the logged decisions: a table, an array file or a dataset folder")
    parser.add_argument("--query", metavar="STATES", help="a table of states to value (default: the logged starts)")
    parser.add_argument(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto (default), paper, or a baseline: fqe, kernel_brm, dual_dice, gen_dice, best_dice, pdis, snpdis, dr, "
        "model, network, logged_return, mean_reward",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="fixes all randomness (default: 0)")
    question = parser.add_argument_group("the question", "See also --by, --reward and --missing-reward.")
    for one in OPTIONS:
        question.add_argument(f"--{one.name.replace('_', '-')}", default=one.default, **one.metadata)
    baseline = "a policy to judge against in the logger's place, written like a target or, in compare, named as one"
    question.add_argument("--baseline", metavar="SPEC", help=baseline)
    output = parser.add_argument_group("output")
    _add_destination(output)
    output.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    output.add_argument("--quiet", action="store_true", help="leave out what was read and the progress")
    return parser


def parse(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Add the flags that fewer people need, so that they come last in the help, and parse all."""
    log_options.add_arguments(parser)
    group = parser.add_argument_group("hardware, as for a Lightning Trainer")
    group.add_argument("--accelerator", metavar="KIND", help="cpu (default) or cuda")
    group.add_argument("--devices", type=int, metavar="N", help="devices on each machine (default: 1)")
    group.add_argument("--num-nodes", type=int, metavar="N", help="machines (default: 1)")
    group.add_argument("--strategy", metavar="NAME", help="such as ddp")
    arguments = parser.parse_args(argv)
    is_bounded = arguments.horizon is not None or arguments.log_stages or arguments.log_final_reward
    if arguments.gamma is None and not (is_bounded or arguments.per_step):
        parser.error("say how far ahead to look: --gamma is required, unless --horizon, --per-step or --stage is given")
    return arguments


def from_arguments(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments that these flags give to ``evaluate`` and ``compare``."""
    from mixedac_pl.policies.specs import split_name

    targets, baseline = getattr(arguments, "target", None), arguments.baseline
    names = [split_name(one)[0] for one in targets] if isinstance(targets, list) else []
    return {name: getattr(arguments, name) for name in _PASSED_ON} | {
        "baseline": baseline if baseline in (None, *names) else target_options.policy_of(baseline),
        "options": log_options.from_arguments(arguments),
        "progress": not arguments.quiet,
        "trainer": hardware(arguments),
    }


def hardware(arguments: argparse.Namespace) -> dict[str, Any]:
    """The Trainer's arguments that were given."""
    return {name: value for name in _HARDWARE if (value := getattr(arguments, name)) is not None}


def _add_destination(group: Any) -> None:
    group.add_argument("--out", metavar="DIR", help="write a report, the numbers and the model here (default: nowhere)")
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run in that folder")


def repeating(argv: Sequence[str]) -> str:
    """The command line that repeats a run, without its destination."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    _add_destination(parser)
    return shlex.join(["mixedac", *parser.parse_known_args(argv)[1]])
