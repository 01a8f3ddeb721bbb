"""``mixedac fit``, ``validate``, ``test`` and ``predict`` with a config, through LightningCLI."""

import argparse
from collections.abc import Sequence
from pathlib import Path

_DESCRIPTIONS = {
    "fit": "Fit a model or one stage, write its checkpoint, and print the selected settings, J and the error.",
    "validate": "Score each alpha of a checkpoint on the held-out episodes.",
    "test": "Score a checkpoint against reference values.",
    "predict": "Print a checkpoint's value for each query state, as CSV.",
}

_HELP = """\
usage: mixedac {command} [--config FILE] [--ckpt_path FILE] [--SECTION.KEY VALUE ...]

{description}

options:
  -c, --config FILE  a YAML file, or the name of a shipped one, such as env1 or replica/door_open
  --ckpt_path FILE   a checkpoint of mixedac fit; without --config, it brings its own
  --print_config     show every setting with its value, and stop
  --help-all         describe every setting
  --model.help CLASS, --data.help CLASS
                     describe the settings of one class, such as MixedAC

examples:
  mixedac fit --config configs/env1.yaml
  mixedac fit --config door_open --model.solver exact --trainer.default_root_dir runs
  mixedac fit --config env2 --trainer.devices 2 --trainer.strategy ddp
  mixedac test --ckpt_path lightning_logs/version_0/checkpoints/mixedac.ckpt
  mixedac predict --ckpt_path CHECKPOINT --data.query states.csv"""


def main(argv: Sequence[str]) -> None:
    """Run the subcommand that ``argv`` begins with."""
    command, *arguments = argv
    if {"-h", "--help"} & set(arguments):
        print(_HELP.format(command=command, description=_DESCRIPTIONS[command]))
        return
    parser = argparse.ArgumentParser(prog=f"mixedac {command}", add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    parser.add_argument("--ckpt_path")
    given, overrides = parser.parse_known_args(arguments)
    overrides = ["--help" if argument == "--help-all" else argument for argument in overrides]

    from mixedac_pl.cli.lightning import run

    run(command, [_locate(config) for config in given.config], given.ckpt_path, overrides)


def _locate(config: str) -> str:
    """A path as given, or else the shipped config of that name."""
    from importlib.resources import files

    path = Path(config)
    if path.is_file() or path.is_absolute() or ".." in path.parts:
        return config
    shipped = files("mixedac_pl.configs") / f"{path.as_posix().removeprefix('configs/').removesuffix('.yaml')}.yaml"
    return str(shipped) if shipped.is_file() else config
