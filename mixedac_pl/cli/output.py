"""Where a command's outcome goes: the console and ``--out``. Nothing heavy is imported until a run begins."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from mixedac_pl.cli import run_options
from mixedac_pl.files import atomic_folder

__all__: list[str] = []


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

    ranks, folder = join_ranks(arguments.method, run_options.hardware(arguments)), None
    with ExitStack() as staging, results_only():

        def claim_folder() -> None:
            nonlocal folder
            if arguments.out is not None and ranks.rank == 0:
                folder = staging.enter_context(atomic_folder(arguments.out, overwrite=arguments.overwrite))

        shard_of(ranks).together(claim_folder)
        log_dir = None if folder is None else folder / EVENTS
        outcome = compute(arguments.log, **run_options.from_arguments(arguments), log_dir=log_dir)
        if ranks.rank != 0:
            return
        text = json_text(outcome.to_dict()) if arguments.json else f"{summarize(outcome)}\n"
        if folder is not None:
            write(outcome, folder, run_options.repeating(argv))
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
