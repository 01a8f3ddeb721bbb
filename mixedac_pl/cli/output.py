"""Where a command's outcome goes: the console and ``--out``. Nothing heavy is imported until a run begins."""

import argparse
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from mixedac_pl.cli import run_options
from mixedac_pl.errors import InputError
from mixedac_pl.files import writing

__all__: list[str] = []


def execute(arguments: argparse.Namespace, argv: Sequence[str], compute: Callable[..., Any]) -> None:
    """Run ``compute`` with the shared options, write ``--out``, and print the outcome."""
    from mixedac_pl.evaluation.methods import join_ranks
    from mixedac_pl.policies.scoring.scored import shard_of
    from mixedac_pl.report.records import json_pieces
    from mixedac_pl.report.text import summary_text, warnings_text
    from mixedac_pl.results.folder import EVENTS, REPORT, run_folder, write_run

    ranks, folder = join_ranks(arguments.method, run_options.hardware(arguments)), None
    with ExitStack() as staging, results_only():

        def claim_folder() -> None:
            nonlocal folder
            if arguments.out is not None and ranks.rank == 0:
                folder = staging.enter_context(run_folder(arguments.out, overwrite=arguments.overwrite))

        shard_of(ranks).together(claim_folder)
        log_dir = None if folder is None else folder / EVENTS
        outcome = compute(arguments.log, **run_options.from_arguments(arguments), log_dir=log_dir)
        if ranks.rank != 0:
            return
        # The logger's value is fitted on first use, and a fault in that is not one of writing.
        summary = f"{summary_text(outcome)}\n"
        # A reader that has gone must not cost the files, nor a disk that is full the printed numbers.
        failure, has_report = None, False
        try:
            with writing(arguments.out), staging.pop_all():
                if folder is not None:
                    write_run(outcome, folder, run_options.repeating(argv))
                    has_report = (folder / REPORT).exists()
        except InputError as error:
            failure = error
    if not arguments.quiet:
        print(file=sys.stderr)
    for piece in json_pieces(outcome.record()) if arguments.json else [summary]:
        show(piece)
    if outcome.warnings:
        print(f"\n{warnings_text(outcome.warnings)}", file=sys.stderr)
    if failure is not None:
        raise failure
    if has_report and not arguments.quiet:
        print(f"\nReport: {Path(arguments.out, REPORT)}", file=sys.stderr)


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
