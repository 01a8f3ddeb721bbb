"""``mixedac predict``, for a model that ``evaluate`` saved."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from mixedac_pl.cli import log_options
from mixedac_pl.cli.output import results_only, show
from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file, require_free, writing

_DESCRIPTION = """\
Value new states with a saved model. Prints a CSV table with each state's value,
interval (low, high) and support; a support near 0 marks an extrapolation. A
proposal of `mixedac improve` adds its action."""

_EXAMPLES = """\
examples:
  mixedac predict run states.csv
  mixedac predict run/model.npz states.parquet --out values.csv

For a checkpoint of `mixedac fit`:
  mixedac predict --config CONFIG --ckpt_path CHECKPOINT"""


def main(argv: Sequence[str]) -> None:
    """Value the states of a table."""
    parser = argparse.ArgumentParser(
        prog="mixedac predict",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("model", metavar="MODEL", help="the --out folder of an evaluation, or a saved result")
    parser.add_argument("states", metavar="STATES", help="a table with the log's state columns")
    parser.add_argument("--json", action="store_true", help="give one JSON object in place of the table")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write to this file, not to standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace that file if it exists")
    log_options.add_file_arguments(parser)
    arguments = parser.parse_args(argv)

    from mixedac_pl.evaluation import load
    from mixedac_pl.report.records import FORMAT_VERSION, csv_text, json_pieces
    from mixedac_pl.report.text import warnings_text
    from mixedac_pl.results.result import warnings_at
    from mixedac_pl.results.writing import MODEL_FILE

    if arguments.out is not None:
        model = Path(arguments.model)
        inputs = [model / MODEL_FILE if model.is_dir() else model, arguments.states]
        require_free(arguments.out, overwrite=arguments.overwrite, inputs=inputs)
    with results_only():
        result = load(arguments.model)
        try:
            frame = result.predict_frame(arguments.states, log_options.from_arguments(arguments))
        except (IndexError, RuntimeError) as error:
            # The states have been checked by then, so it is the model's own arrays that do not fit together.
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{arguments.model} is damaged ({reason}). Copy it again, or repeat the evaluation."
            ) from error
    cautions = warnings_at(result, frame["support"].to_numpy())
    numbers = {"values": frame["value"], "intervals": frame[["low", "high"]].to_numpy(), "support": frame["support"]}
    if getattr(result, "policy", None) is not None:
        numbers["actions"] = frame["action"]
    record = {"format_version": FORMAT_VERSION, **numbers, "warnings": cautions}
    text = "".join(json_pieces(record)) if arguments.json else csv_text(frame)
    if arguments.out is None:
        show(text)
    else:
        with writing(arguments.out), atomic_file(arguments.out, overwrite=arguments.overwrite) as scratch:
            scratch.write_text(text, encoding="utf-8", newline="\n")
    if cautions:
        print(warnings_text(cautions), file=sys.stderr)
