"""The flags and the output that ``evaluate`` and ``compare`` share. Nothing heavy is imported until a run begins."""

import argparse
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from mixedac_pl.cli import log_options
from mixedac_pl.files import atomic_folder

__all__: list[str] = []

_HARDWARE = ("accelerator", "devices", "num_nodes", "strategy")


def make_parser(command: str, description: str, examples: str) -> argparse.ArgumentParser:
    """A parser with the log, the question and the output."""
    parser = argparse.ArgumentParser(
        prog=f"mixedac {command}",
        usage="%(prog)s LOG --gamma G [options]",
        description=description,
        epilog=f"examples:\n{examples}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("log", metavar="LOG", help="the logged decisions: a table, an array file or a dataset folder")
    parser.add_argument("--gamma", type=float, required=True, metavar="G", help="the discount per step, from 0 to 1")
    parser.add_argument("--query", metavar="STATES", help="a table of states to value (default: the logged starts)")
    parser.add_argument(
        "--method",
        default="auto",
        metavar="NAME",
        help="auto (default), paper, or a baseline: fqe, kernel_brm, dual_dice, gen_dice, best_dice, pdis, snpdis, dr, "
        "logged_return, mean_reward",
    )
    parser.add_argument("--level", type=float, default=0.95, metavar="P", help="coverage of intervals (default: 0.95)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="fixes all randomness (default: 0)")
    output = parser.add_argument_group("output")
    _add_destination(output)
    output.add_argument("--json", action="store_true", help="print one JSON object in place of the summary")
    output.add_argument("--quiet", action="store_true", help="leave out what was read and the progress")
    return parser


def add_reading_and_hardware(parser: argparse.ArgumentParser) -> None:
    """Add the flags that fewer people need, so that they come last in the help."""
    log_options.add_arguments(parser)
    group = parser.add_argument_group("hardware, as for a Lightning Trainer")
    group.add_argument("--accelerator", metavar="KIND", help="cpu (default) or cuda")
    group.add_argument("--devices", type=int, metavar="N", help="devices on each machine (default: 1)")
    group.add_argument("--num-nodes", type=int, metavar="N", help="machines (default: 1)")
    group.add_argument("--strategy", metavar="NAME", help="such as ddp")


def execute(
    arguments: argparse.Namespace,
    argv: Sequence[str],
    *,
    compute: Callable[..., Any],
    write: Callable[[Any, Path, str], None],
    summarize: Callable[[Any], str],
) -> None:
    """Run ``compute`` with the shared options, write ``--out``, and print the outcome."""
    from mixedac_pl.evaluation.methods import join_ranks
    from mixedac_pl.policies.scored import shard_of
    from mixedac_pl.report.folder import EVENTS
    from mixedac_pl.report.records import json_text
    from mixedac_pl.report.text import warnings_text

    hardware = {name: value for name in _HARDWARE if (value := getattr(arguments, name)) is not None}
    ranks, folder = join_ranks(arguments.method, hardware), None
    with ExitStack() as staging, results_only():

        def claim_folder() -> None:
            nonlocal folder
            if arguments.out is not None and ranks.rank == 0:
                folder = staging.enter_context(atomic_folder(arguments.out, overwrite=arguments.overwrite))

        shard_of(ranks).together(claim_folder)
        outcome = compute(
            arguments.log,
            **{name: getattr(arguments, name) for name in ("gamma", "query", "method", "seed", "level")},
            options=log_options.from_arguments(arguments),
            progress=not arguments.quiet,
            log_dir=None if folder is None else folder / EVENTS,
            trainer=hardware,
        )
        if ranks.rank != 0:
            return
        text = json_text(outcome.to_dict()) if arguments.json else f"{summarize(outcome)}\n"
        if folder is not None:
            write(outcome, folder, _repeating(argv))
    if not arguments.quiet:
        print(file=sys.stderr)
    show(text)
    if outcome.warnings:
        print(f"\n{warnings_text(outcome.warnings)}", file=sys.stderr)
    if folder is not None and not arguments.quiet:
        print(f"\nReport: {Path(arguments.out, 'report.html')}", file=sys.stderr)


@contextmanager
def results_only() -> Iterator[None]:
    """Keep standard output for the result, whatever a user's policy prints, and show warnings as plain lines."""
    with redirect_stdout(sys.stderr), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        yield


def show(text: str) -> None:
    """Print a result, also to a console whose code page lacks some of its letters."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def _add_destination(group: Any) -> None:
    group.add_argument(
        "--out", metavar="DIR", help="write a report, the numbers and the model here (default: no files)"
    )
    group.add_argument("--overwrite", action="store_true", help="replace an earlier run in that folder")


def _repeating(argv: Sequence[str]) -> str:
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    _add_destination(parser)
    return shlex.join(["mixedac", *parser.parse_known_args(argv)[1]])
