"""How the user's Trainer governs the stages of a whole fit."""

import warnings
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from torch import Tensor

from mixedac_pl.datamodules.loaders import FullBatchSteps
from mixedac_pl.errors import InputError

# Where a Trainer keeps each setting that is meant for the stages, and the value at which it does nothing.
_FOR_STAGES = {
    "gradient_clip_val": None,
    "gradient_clip_algorithm": None,
    "accumulate_grad_batches": 1,
    "limit_train_batches": 1.0,
    "fit_loop.min_epochs": None,
    "fit_loop.epoch_loop.min_steps": None,
    "fit_loop.epoch_loop.max_steps": -1,
}
_ONE_EPOCH = {"fit_loop.max_epochs": 1, "check_val_every_n_epoch": 1, "val_check_interval": 1.0}
# Lightning's values for a Trainer that was given no max_epochs, or no log_every_n_steps.
_UNSET_EPOCHS, _UNSET_LOGGING = (1000, -1), 50

_OF_STAGES = (callbacks.EarlyStopping, callbacks.LearningRateMonitor, callbacks.GradientAccumulationScheduler)
_OF_WHOLE = (callbacks.Checkpoint, callbacks.ProgressBar, callbacks.ModelSummary, callbacks.Timer)
_OF_ONE_NETWORK = (
    *(callbacks.StochasticWeightAveraging, callbacks.WeightAveraging, callbacks.ModelPruning),
    *(callbacks.BaseFinetuning, callbacks.LearningRateFinder, callbacks.BatchSizeFinder),
)
_STEP_HOOKS = (
    *("on_train_epoch_start", "on_train_batch_start", "on_before_zero_grad", "on_before_backward"),
    *("on_after_backward", "on_before_optimizer_step", "on_train_batch_end", "on_train_epoch_end"),
)


class Oversight(Callback):
    """Takes what concerns optimizer steps off a Trainer, for the length of a whole fit, and lends it to the stages.

    To its Trainer a whole fit is one epoch of one step, which the user's callbacks do not see. They see the stages'
    epochs and steps in its place, and every other hook once, with the whole model.

    Attributes:
        settings: The Trainer's arguments that each stage takes over.
    """

    def __init__(self, trainer: Any) -> None:
        idle = {**_FOR_STAGES, **_ONE_EPOCH, "_val_check_time_interval": None}
        self._trainer, self._own = trainer, {path: attrgetter(path)(trainer) for path in idle}
        changed = {path: own for path, own in self._own.items() if repr(own) != repr(idle[path])}
        self.settings = {path.rpartition(".")[2]: own for path, own in changed.items() if path in _FOR_STAGES}
        self._unused = {path.rpartition(".")[2]: own for path, own in changed.items() if path not in _FOR_STAGES}
        given = [one for one in trainer.callbacks if not isinstance(one, Oversight)]
        self._lent = [one for one in given if isinstance(one, _OF_STAGES)]
        self._watchers = [one for one in given if not isinstance(one, _OF_STAGES + _OF_WHOLE) and not _is_ours(one)]
        self._fresh = [one.state_dict() for one in self._lent]
        self._losses: dict[str, Tensor] = {}
        self._assign(idle | {"fit_loop.max_epochs": trainer.current_epoch + 1})
        trainer.callbacks[:] = [one for one in given if one not in self._lent]

    def check(self, stages: Sequence[str], scores: Sequence[str]) -> None:
        """Refuse what cannot work, and warn of what does nothing, given the stages to train and the scores to log."""
        trainer, unused = self._trainer, self._unused
        self._losses = {name: torch.tensor(torch.nan) for stage in stages for name in _loss_names(stage)}
        if 0 in (unused.get("max_epochs"), self.settings.get("max_steps"), self.settings.get("limit_train_batches")):
            raise InputError("The Trainer allows no step, so nothing would be fitted. Raise its limits.")
        if trainer.overfit_batches:
            raise InputError("overfit_batches cannot apply to a fit of several stages. Use fast_dev_run.")
        for one in (*self._lent, *trainer.callbacks):
            if isinstance(one, _OF_ONE_NETWORK):
                raise InputError(f"{type(one).__name__} needs a single network. Train its stage under its own Trainer.")
            names, monitor = [*self._losses, *(() if one in self._lent else scores)], getattr(one, "monitor", None)
            # A callback of the user's own may log more.
            if not self._watchers and getattr(one, "strict", True) and monitor not in (None, *names):
                raise InputError(f"{type(one).__name__} monitors {monitor}, and the fit logs only {sorted(names)}.")
        idle = [f"{name}={own}" for name, own in unused.items() if name != "max_epochs" or own not in _UNSET_EPOCHS]
        idle += ["max_time" for one in trainer.callbacks if isinstance(one, callbacks.Timer) and one.time_remaining()]
        if not stages:
            # Lightning turns a min_epochs that was not given into 0.
            idle += [name for name, own in self.settings.items() if own] + [type(one).__name__ for one in self._lent]
        for name in () if trainer.fast_dev_run else idle:
            trained = f"trains {', '.join(stages)}, each for its own length" if stages else "takes no optimizer steps"
            warnings.warn(f"{name} has no effect here: the fit {trained}, and is validated once.", stacklevel=1)

    def lend(self, name: str, batches: Any, epochs: int) -> tuple[dict[str, Any], list[Callback]]:
        """The Trainer arguments and the callbacks of one stage."""
        arguments, lent = {**self.settings, "max_epochs": 1 if self._trainer.fast_dev_run else epochs}, self._lent
        if isinstance(batches, FullBatchSteps):
            # A limit that suits the networks would leave the solver far from its answer.
            arguments = {key: own for key, own in arguments.items() if key.startswith("gradient_clip")}
            lent = [one for one in lent if isinstance(one, callbacks.LearningRateMonitor)]
        if isinstance(share := arguments.get("limit_train_batches"), float):
            arguments["limit_train_batches"] = max(1, int(share * len(batches)))
        if self._trainer.log_every_n_steps != _UNSET_LOGGING:
            arguments["log_every_n_steps"] = self._trainer.log_every_n_steps
        for one, fresh in zip(self._lent, self._fresh, strict=True):
            one.load_state_dict(fresh)
        lent = [one for one in lent if getattr(one, "monitor", None) not in set(self._losses) - _loss_names(name)]
        relays = [callbacks.LambdaCallback(**{at: getattr(one, at) for at in _STEP_HOOKS}) for one in self._watchers]
        return arguments, [_Losses(name, self._losses), *relays, *lent]

    def conditions(self) -> list[Any]:
        """All that it adds to what a fit's result depends on, as JSON values."""
        rules = ("monitor", "mode", "min_delta", "patience", "stopping_threshold", "divergence_threshold", "scheduling")
        found = [getattr(one, rule) for one in self._lent for rule in rules if hasattr(one, rule)]
        return [repr(self.settings), repr(found)]

    def on_train_epoch_start(self, trainer: Any, pl_module: LightningModule) -> None:
        """Hide the whole fit's own step from the user's callbacks."""
        self._everyone = trainer.callbacks
        trainer.callbacks = [one for one in self._everyone if one not in self._watchers]

    def on_train_batch_end(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Bring them back, and show each stage's last loss."""
        trainer.callbacks = self._everyone
        trainer.callback_metrics.update(self._losses)

    def on_fit_end(self, trainer: Any, pl_module: LightningModule) -> None:
        """Hand everything back."""
        others = [one for one in trainer.callbacks if one not in (self, *self._watchers)]
        self._assign({**self._own, "callbacks": [*self._lent, *self._watchers, *others]})

    def on_exception(self, trainer: Any, pl_module: LightningModule, exception: BaseException) -> None:
        """Hand everything back, and tell the callbacks that were hidden."""
        hidden = [one for one in self._watchers if one not in trainer.callbacks]
        self.on_fit_end(trainer, pl_module)
        for one in hidden:
            one.on_exception(trainer, pl_module, exception)

    def _assign(self, values: Mapping[str, Any]) -> None:
        for path, value in values.items():
            owner, _, name = path.rpartition(".")
            setattr(attrgetter(owner)(self._trainer) if owner else self._trainer, name, value)


class _Losses(Callback):
    """Shows a stage's loss to monitors: each step's, and then the epoch's mean, which ``last`` keeps."""

    def __init__(self, stage: str, last: dict[str, Tensor]) -> None:
        self.names, self.last, self.epoch = _loss_names(stage), last, list[Tensor]()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if isinstance(outputs, Mapping) and "loss" in outputs:
            # Lightning has divided it for the accumulation.
            self.epoch.append(outputs["loss"] * trainer.accumulate_grad_batches)
            trainer.callback_metrics.update(dict.fromkeys(self.names, self.epoch[-1]))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.epoch:
            means, self.epoch = dict.fromkeys(self.names, torch.stack(self.epoch).mean()), []
            trainer.callback_metrics.update(means)
            self.last.update(means)


def _loss_names(stage: str) -> set[str]:
    """What a stage's loss goes by. A repetition, such as ``assignment2-critic``, also counts as its stage."""
    return {"loss", f"{stage}/loss", f"{stage.rpartition('-')[2]}/loss"}


def _is_ours(callback: Callback) -> bool:
    return type(callback).__module__.startswith("mixedac_pl.")
