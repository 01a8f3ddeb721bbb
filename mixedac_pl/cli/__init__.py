"""The ``mixedac`` command. A subcommand's module is imported only when it is asked for."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pkgutil import resolve_name

from mixedac_pl.cli.endings import exit_code

__all__ = ["main"]

_COMMANDS = {
    "evaluate": "estimate a policy's value from a log",
    "compare": "rank several policies on one log",
    "improve": "propose a better policy, and value it on held-out episodes",
    "predict": "value new states with a saved model or a checkpoint",
    "fit": "run every stage of Mixed-AC from a config",
    "validate": "score a checkpoint on held-out episodes",
    "test": "score a checkpoint against reference values",
    "record": "simulate a log and its reference values",
    "study": "run a repeated experiment",
}

_EXAMPLES = """\
examples:
  mixedac evaluate log.csv --gamma 0.9 --out run
  mixedac fit --config configs/env1.yaml
  mixedac evaluate --help"""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return the exit code: 0, 2 for bad input or a file that cannot be used, 130 for Ctrl-C."""
    argv = list(sys.argv[1:] if argv is None else argv)
    listing = "\n".join(f"  {name:10}{purpose}" for name, purpose in _COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="mixedac",
        usage="mixedac COMMAND ...",
        description=f"Offline policy evaluation with Mixed-AC.\n\ncommands:\n{listing}",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("command", choices=_COMMANDS, metavar="COMMAND", help="one of the above")
    parser.add_argument("--version", action="version", version=version("mixedac-pl"))
    command = parser.parse_args(argv[:1]).command
    entry, arguments = f"{command}:main", argv[1:]
    if _is_for_lightning(command, arguments):
        entry, arguments = "configured:main", argv
    elif command in ("evaluate", "compare", "improve"):
        entry = f"questions:run_{command}"
    return exit_code(lambda: resolve_name(f"mixedac_pl.cli.{entry}")(arguments))


def _is_for_lightning(command: str, arguments: Sequence[str]) -> bool:
    if command == "predict":
        return any(argument.partition("=")[0] in ("-c", "--config", "--ckpt_path") for argument in arguments)
    return command in ("fit", "validate", "test")
