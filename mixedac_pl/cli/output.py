"""Where a command's outcome goes: the console and ``--out``. Nothing heavy is imported until a run begins."""

import argparse
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from mixedac_pl.cli import log_options, run_options
from mixedac_pl.errors import InputError
from mixedac_pl.files import is_out_of_space, writing


def execute(arguments: argparse.Namespace, argv: Sequence[str], compute: Callable[..., Any]) -> None:
    """Run ``compute`` with the shared options, write ``--out``, and print the outcome."""
    from mixedac_pl.evaluation.methods import join_ranks
    from mixedac_pl.policies.scoring.scored import shard_of
    from mixedac_pl.report.records import json_pieces
    from mixedac_pl.report.text import summary_text, warnings_text
    from mixedac_pl.results.folder import EVENTS, REPORT, run_folder, write_run

    ranks, folder = join_ranks(arguments.method, run_options.hardware(arguments)), None
    failure, has_report = None, False
    with ExitStack() as staging, results_only():

        def claim_folder() -> None:
            nonlocal folder, failure
            if arguments.out is not None and ranks.rank == 0:
                try:
                    folder = staging.enter_context(run_folder(arguments.out, **_claim(arguments)))
                except InputError as error:
                    if not is_out_of_space(error.__cause__ or error):
                        raise
                    failure = error

        shard_of(ranks).together(claim_folder)
        log_dir = None if folder is None or not _has_room(folder) else folder / EVENTS
        outcome = compute(arguments.log, **run_options.from_arguments(arguments), log_dir=log_dir)
        if ranks.rank != 0:
            return
        # The logger's value is fitted on first use, and a fault in that is not one of writing.
        summary = f"{summary_text(outcome)}\n"
        # A reader that has gone must not cost the files, nor a disk that is full the printed numbers.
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


def _claim(arguments: argparse.Namespace) -> dict[str, Any]:
    """What ``run_folder`` needs to know of a run that has not begun."""
    given = vars(arguments)
    is_comparison = isinstance(given.get("target"), list)
    targets = arguments.target if is_comparison else [given.get("target")]
    # The file in a policy's spec stands between its name, its kind and its options.
    specs = filter(None, [*targets, arguments.baseline, given.get("learner")])
    parts = [part for spec in specs for part in (spec, *re.split("[=:,]", spec))]
    return {
        "overwrite": arguments.overwrite,
        "policies": len(targets) if is_comparison else None,
        "grouped": bool(log_options.from_arguments(arguments).by),
        "inputs": [path for path in (arguments.log, arguments.query, *parts) if path],
    }


def _has_room(folder: Path) -> bool:
    """Whether a fit could write its events there. If not, it must still run, so that the numbers are printed."""
    with suppress(OSError), tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(2**20))
        probe.flush()
        return True
    return False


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
