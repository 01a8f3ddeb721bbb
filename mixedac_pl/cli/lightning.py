"""The LightningCLI behind the commands that take a config."""

import re
from collections.abc import Sequence
from typing import Any

import yaml
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI, SaveConfigCallback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from mixedac_pl.datamodules import EpisodesDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.lazy import import_parts
from mixedac_pl.modules.runner import failing_on_sigterm, quiet_lightning
from mixedac_pl.modules.whole_fit import WholeFit, is_portable, read_checkpoint
from mixedac_pl.ranks import require_ddp
from mixedac_pl.report import runs

__all__: list[str] = []

# MPS, which "auto" would pick on a Mac, has no float64.
_TRAINER = {"accelerator": "cpu", "max_epochs": 1, "enable_progress_bar": False, "enable_model_summary": False}
_OURS = re.compile(
    r"class_path: mixedac_pl(\.(modules|datamodules|callbacks|evaluation|auto)(\.[a-z_]+)*)?\.[A-Z]\w+$", re.MULTILINE
)


def run(command: str, configs: Sequence[str], checkpoint: str | None, overrides: Sequence[str]) -> None:
    """Run a subcommand. ``overrides`` are LightningCLI arguments, and apply after the configs."""
    # So that configs and checkpoints can name the estimators by class name alone.
    import_parts()
    stored = None if checkpoint is None else read_checkpoint(checkpoint)
    asks = any(argument.startswith("--print_config") or "help" in argument for argument in overrides)
    if stored is None and command != "fit" and not asks:
        raise InputError(f"mixedac {command} needs --ckpt_path, the checkpoint that mixedac fit wrote.")
    if stored is not None and not configs:
        configs = [_stored_config(stored, checkpoint)]
    arguments = [*(f"--config={config}" for config in configs), *overrides]
    with quiet_lightning():
        _CLI(stored, [command, *arguments, *([f"--ckpt_path={checkpoint}"] if checkpoint else [])])


class _CLI(LightningCLI):
    def __init__(self, stored: dict[str, Any] | None, arguments: list[str]) -> None:
        self.stored = stored
        fits = arguments[0] == "fit"
        super().__init__(
            WholeFit,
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

    def before_instantiate_classes(self) -> None:
        require_ddp(self.config[str(self.subcommand)].trainer.strategy)

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except (MisconfigurationException, ValueError) as error:
            # jsonargparse buries a constructor's own objection in a list of the types that it tried.
            reasons = re.findall(r"^ *- (?!Expected a|Does not validate)(.*)", str(error), re.MULTILINE)
            raise InputError(f"A setting cannot be used. {reasons[0] if reasons else error}") from error

    def after_instantiate_classes(self) -> None:
        parser, config = self._parser(self.subcommand), self.config[str(self.subcommand)]
        if self.stored is not None and is_portable(self.stored):
            # The weights belong with the settings that they were fitted under, whatever the config says now.
            self.model = WholeFit.load_from_checkpoint(config.ckpt_path)
        dumped = yaml.safe_load(parser.dump(config, skip_unset=False))
        self.model.config = yaml.safe_dump({section: dumped[section] for section in ("model", "data")})
        for callback in self.trainer.checkpoint_callbacks:
            if isinstance(callback, ModelCheckpoint) and callback.filename is None:
                callback.filename = "mixedac"

    def fit(self, ckpt_path: Any = None, **arguments: Any) -> None:
        with failing_on_sigterm(self.trainer):
            self.trainer.fit(**{**arguments, "ckpt_path": ckpt_path, "weights_only": True})
        runs.print_fit(self.trainer, self.model, self.datamodule)

    def validate(self, **arguments: Any) -> None:
        scores = self.trainer.validate(**{**arguments, "verbose": False, "weights_only": True})
        runs.print_validation(self.trainer, self.model, scores)

    def test(self, **arguments: Any) -> None:
        self.trainer.test(**{**arguments, "verbose": False, "weights_only": True})
        runs.print_test(self.trainer, self.model)

    def predict(self, **arguments: Any) -> None:
        values = self.trainer.predict(**{**arguments, "return_predictions": True, "weights_only": True})
        runs.print_values(self.trainer, self.datamodule, values)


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
    return plain_target and set(config) == {"model", "data"} and "class_path" not in rest and "\\" not in rest
