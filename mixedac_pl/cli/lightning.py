"""The LightningCLI behind the commands that take a config."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.lazy import import_parts
from mixedac_pl.modules.dynamics import DynamicsModule
from mixedac_pl.modules.portable import describe, foreign
from mixedac_pl.modules.training.checkpoints import difference, header, is_portable, read_file
from mixedac_pl.modules.training.runner import failing_on_signals, quiet_lightning
from mixedac_pl.modules.training.stage import Stage
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.ranks import require_ddp
from mixedac_pl.report import runs

# MPS, which "auto" would pick on a Mac, has no float64.
_TRAINER = {"accelerator": "cpu", "devices": 1, "max_epochs": 1, "enable_model_summary": False}
_STORED = ("seed_everything", "model", "data")
_OURS = re.compile(
    r"class_path: mixedac_pl(\.(modules|datamodules|callbacks|evaluation|auto)(\.[a-z_]+)*)?\.[A-Z]\w+$", re.MULTILINE
)


def run(command: str, configs: Sequence[str], checkpoint: str | None, overrides: Sequence[str]) -> None:
    """Run a subcommand. ``overrides`` are LightningCLI arguments, and apply after the configs."""
    # So that configs and checkpoints can name the estimators by class name alone.
    import_parts()
    stored = None if checkpoint is None else read_file(checkpoint)
    if stored is not None and "fitted" not in header(stored, str(checkpoint)) and "config" not in header(stored):
        raise InputError(f"{checkpoint} holds one stage, and was not written by mixedac fit.")
    asks = any(argument.startswith("--print_config") or "help" in argument for argument in overrides)
    if stored is None and command != "fit" and not asks:
        raise InputError(f"mixedac {command} needs --ckpt_path, the checkpoint that mixedac fit wrote.")
    if stored is not None and not configs:
        configs = [_stored_config(stored, checkpoint)]
    arguments = [*(f"--config={config}" for config in configs), *overrides]
    with quiet_lightning():
        warnings.showwarning = _show
        try:
            _CLI(stored, [command, *arguments, *([f"--ckpt_path={checkpoint}"] if checkpoint else [])])
        except MisconfigurationException as error:
            raise InputError(f"A setting cannot be used. {' '.join(str(error).split())}") from error


@rank_zero_only
def _show(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


class _CLI(LightningCLI):
    def __init__(self, stored: dict[str, Any] | None, arguments: list[str]) -> None:
        self.stored = stored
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
        self.given = parser.parse_args(args, defaults=False)

    def _parse_ckpt_path(self) -> None:
        """Lightning would read the model's settings as a config, and import whatever they name."""

    def before_instantiate_classes(self) -> None:
        config = self.config[str(self.subcommand)]
        require_ddp(config.trainer.strategy)
        if config.seed_everything is not False:
            for section in ("model", "data"):
                _fill_seeds(config[section], self.given[str(self.subcommand)].get(section), config.seed_everything)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (MisconfigurationException, ValueError) as error:
            # jsonargparse buries a constructor's own objection in a list of the types that it tried.
            reasons = re.findall(r"^ *- (?!Expected a|Does not validate)(.*)", str(error), re.MULTILINE)
            raise InputError(f"A setting cannot be used. {reasons[0] if reasons else error}") from error

    def after_instantiate_classes(self) -> None:
        if not isinstance(self.model, WholeFit | DynamicsModule):
            kind = type(self.model).__name__
            raise InputError(f"{kind} is one stage of a fit. Give MixedAC, SelfTuningMixedAC or DynamicsModule.")
        parser, config = self._parser(self.subcommand), self.config[str(self.subcommand)]
        dumped = yaml.safe_load(parser.dump(config, skip_unset=False))
        for name, setting in dumped["model"].get("init_args", {}).items() if config.seed_everything else ():
            # The parts that the model made for itself, such as the default feature map.
            if not isinstance(setting, dict) and hasattr(part := getattr(self.model, name, None), "seed"):
                part.seed = config.seed_everything  # type: ignore[union-attr]
        if self.stored is not None and self.subcommand == "fit":
            _require_same_run(header(self.stored), dumped)
            if isinstance(self.model, WholeFit) and is_portable(self.stored) and _same_model(self.stored, dumped):
                # What the config leaves open keeps the default of the release that fitted it.
                self.model = WholeFit.load_from_checkpoint(config.ckpt_path)
        elif self.stored is not None and is_portable(self.stored):
            # The weights belong with the settings that they were fitted under, whatever the config says now.
            if changed := difference(header(self.stored)["module"], describe(self.model, foreign)):
                warnings.warn(f"The model keeps the settings of its checkpoint, although {changed}.", stacklevel=1)
            self.model = WholeFit.load_from_checkpoint(config.ckpt_path)
        self.model.config = yaml.safe_dump({section: dumped[section] for section in _STORED})
        for callback in self.trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.filename is None:
                callback.filename = "mixedac"
        if self.trainer.progress_bar_callback is not None:
            # Standard output is for the answer. The stages draw their own bars on standard error.
            self.trainer.progress_bar_callback.disable()

    def fit(self, ckpt_path: Any = None, **arguments: Any) -> None:
        with failing_on_signals(self.trainer):
            self.trainer.fit(**{**arguments, "ckpt_path": ckpt_path, "weights_only": True})
        show: Any = runs.print_fit if isinstance(self.model, WholeFit) else runs.print_dynamics
        show(self.trainer, self.model, self.datamodule)

    def validate(self, **arguments: Any) -> None:
        scores = self.trainer.validate(**{**arguments, "verbose": False, "weights_only": True})
        runs.print_validation(self.trainer, self.model, scores)

    def test(self, **arguments: Any) -> None:
        self.trainer.test(**{**arguments, "verbose": False, "weights_only": True})
        runs.print_test(self.trainer, self.model)

    def predict(self, **arguments: Any) -> None:
        values = self.trainer.predict(**{**arguments, "return_predictions": True, "weights_only": True})
        runs.print_values(self.trainer, self.datamodule, values)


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
    before = yaml.safe_load(stored["config"] or "{}")
    sections = ["seed_everything", *([] if stored.get("conditions") else ["data"])]
    if changed := difference({section: before[section] for section in sections if section in before}, config):
        raise InputError(f"The checkpoint was fitted with other settings: {changed}. Fit anew without it.")


def _same_model(stored: dict[str, Any], config: dict[str, Any]) -> bool:
    before = yaml.safe_load(header(stored)["config"] or "{}")
    return "model" in before and not difference(before["model"], config["model"])


def _stored_config(stored: dict[str, Any], name: str | None) -> str:
    config = stored["mixedac"]["config"]
    if config is None or not _imports_nothing(yaml.safe_load(config)):
        raise InputError(f"{name} holds no config, or one that names code outside this package. Add --config.")
    return str(config)


def _imports_nothing(config: dict[str, Any]) -> bool:
    """Whether a config names only this package's classes. A checkpoint must not choose what gets imported."""
    target = config["data"].get("init_args", {}).get("target")
    plain_target = ":" not in str(target).removeprefix("always:").removeprefix("column:")
    rest = _OURS.sub("", yaml.safe_dump(config))
    return plain_target and set(config) <= set(_STORED) and "class_path" not in rest and "\\" not in rest
