"""The LightningCLI behind the commands that take a config."""

import re
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.lazy import import_parts
from mixedac_pl.modules.portable import describe, foreign
from mixedac_pl.modules.training.checkpoints import difference, header, is_portable, read_file
from mixedac_pl.modules.training.runner import failing_on_signals, quiet_lightning
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.modules.training.value_function import ValueFunction
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.policies.specs import may_run_code
from mixedac_pl.ranks import require_ddp
from mixedac_pl.report import runs

# MPS, which "auto" would pick on a Mac, has no float64.
_TRAINER = {"accelerator": "cpu", "devices": 1, "enable_model_summary": False}
_STORED = ("seed_everything", "model", "data")
_OURS = re.compile(
    r"class_path: mixedac_pl(\.(modules|datamodules|callbacks|evaluation|auto)(\.[a-z_]+)*)?\.[A-Z]\w+$", re.MULTILINE
)


def run(command: str, configs: Sequence[str], checkpoint: str | None, overrides: Sequence[str]) -> None:
    """Run a subcommand. ``overrides`` are LightningCLI arguments, and apply after the configs."""
    # So that configs and checkpoints can name the estimators by class name alone.
    import_parts()
    # `python -m` searches the working folder and a console script does not. Last, it can hide no installed package.
    sys.path.append(str(Path.cwd()))
    if checkpoint is not None and not configs:
        configs = [_stored_config(checkpoint)]
    with quiet_lightning():
        warnings.showwarning = _show
        try:
            _CLI(checkpoint, [command, *(f"--config={config}" for config in configs), *overrides])
        except MisconfigurationException as error:
            raise InputError(f"A setting cannot be used. {' '.join(str(error).split())}") from error


@rank_zero_only
def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _CLI(LightningCLI):
    def __init__(self, checkpoint: str | None, arguments: list[str]) -> None:
        self.checkpoint: Any = checkpoint
        fits = arguments[0] == "fit"
        super().__init__(
            Stage,
            EpisodesDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            save_config_callback=SaveConfigCallback if fits else None,
            save_config_kwargs={"overwrite": True},
            trainer_defaults=_TRAINER if fits else {**_TRAINER, "logger": False},
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"prog": "mixedac"},
            args=arguments,
        )

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        super().parse_arguments(parser, args)
        command = self.config.subcommand
        self.given = parser.parse_args(args, defaults=False)[command]
        # Lightning would read the checkpoint's settings as a config, and import whatever they name.
        self.checkpoint, self.config[command].ckpt_path = self.checkpoint or self.config[command].ckpt_path, None
        if self.checkpoint is None and command != "fit":
            raise InputError(f"mixedac {command} needs --ckpt_path, the checkpoint that mixedac fit wrote.")

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        require_ddp(config.trainer.strategy)
        if config.seed_everything is not False:
            for section in ("model", "data"):
                _fill_seeds(config[section], self.given.get(section), config.seed_everything)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except Exception as error:
            raise InputError(f"A setting cannot be used. {_objection(error)}") from error

    def instantiate_trainer(self, **arguments: Any) -> Trainer:
        if self.config[str(self.subcommand)].trainer.max_epochs is None:
            arguments["max_epochs"] = self.model.epochs
        return super().instantiate_trainer(**arguments)

    def after_instantiate_classes(self) -> None:
        if self.subcommand in ("test", "predict") and not isinstance(self.model, ValueFunction):
            raise InputError(f"A {type(self.model).__name__} gives no values. Use its checkpoint from Python.")
        seed = self.config[str(self.subcommand)].seed_everything
        dumped = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))[self.subcommand]
        for name, setting in dumped["model"].get("init_args", {}).items() if seed else ():
            # The parts that the model made for itself, such as the default feature map.
            if not isinstance(setting, dict) and hasattr(part := getattr(self.model, name, None), "seed"):
                part.seed = seed  # type: ignore[union-attr]
        if self.checkpoint is not None:
            self._take_stored_model(dumped)
        self.model.config = yaml.safe_dump({section: dumped[section] for section in _STORED})
        for callback in self.trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.filename is None:
                callback.filename = "mixedac"
        if self.trainer.progress_bar_callback is not None:
            # Standard output is for the answer. The stages draw their own bars on standard error.
            self.trainer.progress_bar_callback.disable()

    def fit(self, **arguments: Any) -> None:
        with failing_on_signals(self.trainer):
            self.trainer.fit(**self._restoring(arguments))
        runs.print_fit(self.trainer, self.model, self.datamodule)

    def validate(self, **arguments: Any) -> None:
        scores = self.trainer.validate(**self._restoring(arguments, verbose=False))
        runs.print_validation(self.trainer, self.model, scores)

    def test(self, **arguments: Any) -> None:
        self.trainer.test(**self._restoring(arguments, verbose=False))
        runs.print_test(self.trainer, self.model)

    def predict(self, **arguments: Any) -> None:
        values = self.trainer.predict(**self._restoring(arguments, return_predictions=True))
        runs.print_values(self.trainer, self.datamodule, values)

    def _restoring(self, arguments: dict[str, Any], **changes: Any) -> dict[str, Any]:
        return {**arguments, **changes, "ckpt_path": self.checkpoint, "weights_only": True}

    def _take_stored_model(self, config: dict[str, Any]) -> None:
        """The weights belong with the settings that they were fitted under, whatever the config says or leaves open."""
        stored = read_file(self.checkpoint)
        if self.subcommand == "fit":
            _require_same_run(header(stored, self.checkpoint), config)
            if not (isinstance(self.model, WholeFit) and is_portable(stored) and _same_model(stored, config)):
                return
        elif not is_portable(stored):
            return
        elif changed := difference(header(stored)["module"], describe(self.model, foreign)):
            warnings.warn(f"The model keeps the settings of its checkpoint, although {changed}.", stacklevel=1)
        self.model = Stage.load_from_checkpoint(self.checkpoint)


def _objection(error: BaseException) -> str:
    """What a constructor raised, and for code of the user's, where."""
    while error.__cause__ is not None and not isinstance(error, InputError):
        error = error.__cause__
    # jsonargparse buries it in a list of the types that it tried.
    if reasons := re.findall(r"^ *- (?!Expected a|Does not validate)(.*)", str(error), re.MULTILINE):
        return reasons[0]
    if isinstance(error, InputError | MisconfigurationException):
        return str(error)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


def _fill_seeds(config: Any, given: Any, seed: int) -> None:
    """Set each ``seed`` in a config that was not ``given``."""
    if isinstance(config, list):
        for part, own in zip(config, given if isinstance(given, list) else [None] * len(config), strict=True):
            _fill_seeds(part, own, seed)
    elif isinstance(config, Namespace):
        own = vars(given) if isinstance(given, Namespace) else given if isinstance(given, dict) else {}
        for name, part in vars(config).items():
            if name == "seed" and name not in own:
                config.seed = seed
            _fill_seeds(part, own.get(name), seed)


def _require_same_run(stored: dict[str, Any], config: dict[str, Any]) -> None:
    """Check what the model cannot: the seed, and the data section of a checkpoint that has no digest of its log."""
    before = yaml.safe_load(stored.get("config") or "{}")
    sections = ["seed_everything", *([] if stored.get("conditions") else ["data"])]
    if changed := difference({section: before[section] for section in sections if section in before}, config):
        raise InputError(f"The checkpoint was fitted with other settings: {changed}. Fit anew without it.")


def _same_model(stored: dict[str, Any], config: dict[str, Any]) -> bool:
    before = yaml.safe_load(header(stored).get("config") or "{}")
    return "model" in before and not difference(before["model"], config["model"])


def _stored_config(checkpoint: str) -> str:
    config = header(read_file(checkpoint), checkpoint).get("config")
    if config is None or not _runs_nothing(yaml.safe_load(config)):
        raise InputError(f"{checkpoint} holds no config, or one that names code outside this package. Add --config.")
    return str(config)


def _runs_nothing(config: dict[str, Any]) -> bool:
    """Whether a config names only this package's classes. A checkpoint must not choose what is imported or run."""
    data, rest = config["data"], _OURS.sub("", yaml.safe_dump(config))
    arguments = data.get("init_args", {})
    is_plain = set(config) <= set(_STORED) and set(data) <= {"class_path", "init_args"}
    names_code = any(may_run_code(str(arguments.get(name))) for name in ("target", "behavior", "env"))
    return is_plain and not names_code and "class_path" not in rest and "\\" not in rest
