"""How the user's Trainer governs the stages of a whole fit, and what it cannot ask of them."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partialmethod
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer, callbacks
from torch import Tensor

from mixedac_pl.errors import InputError

__all__: list[str] = []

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
_FOR_NOTHING = {"check_val_every_n_epoch": 1, "val_check_interval": 1.0, "_val_check_time_interval": None}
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

    def __init__(self, trainer: Trainer) -> None:
        self._own = {path: attrgetter(path)(trainer) for path in (*_FOR_STAGES, *_FOR_NOTHING, "fit_loop.max_epochs")}
        self.settings = {
            path.rpartition(".")[2]: self._own[path]
            for path, idle in _FOR_STAGES.items()
            if repr(self._own[path]) != repr(idle)
        }
        everyone = [one for one in _callbacks(trainer) if not isinstance(one, Oversight)]
        self._lent = [one for one in everyone if isinstance(one, _OF_STAGES)]
        self._watchers = [one for one in everyone if not isinstance(one, (*_OF_STAGES, *_OF_WHOLE)) and not _ours(one)]
        self._stoppers = [(one, one.state_dict()) for one in self._lent if isinstance(one, callbacks.EarlyStopping)]
        self._losses: dict[str, Tensor] = {}
        self._away: list[Callback] = []
        # Type checkers do not see most of a Trainer's settings.
        self._trainer: Any = trainer
        self._ran = False
        _assign(trainer, {**_FOR_STAGES, **_FOR_NOTHING, "fit_loop.max_epochs": trainer.current_epoch + 1})
        _callbacks(trainer)[:] = [one for one in everyone if one not in self._lent]

    def check(self, stages: Sequence[str], scores: Sequence[str]) -> None:
        """Refuse what cannot work, and warn of what does nothing, given the stages to train and the scores to log."""
        trainer, epochs = self._trainer, self._own["fit_loop.max_epochs"]
        losses = ["loss", *(f"{stage}/loss" for stage in stages)] if stages else []
        self._losses = dict.fromkeys(losses, torch.tensor(torch.nan))
        if 0 in (epochs, self.settings.get("max_steps"), self.settings.get("limit_train_batches")):
            raise InputError("The Trainer allows no step, so nothing would be fitted. Raise its limits.")
        if trainer.overfit_batches:
            raise InputError("overfit_batches cannot apply to a fit of several stages. Use fast_dev_run.")
        for one in (*self._lent, *self._watchers):
            if isinstance(one, _OF_ONE_NETWORK):
                raise InputError(f"{type(one).__name__} needs a single network. Train its stage under its own Trainer.")
            if isinstance(one, callbacks.LearningRateMonitor) and not trainer.loggers:
                raise InputError("LearningRateMonitor needs a logger. Give the Trainer one.")
        for stopper, _ in self._stoppers:
            if stopper.strict:
                _require_logged(stopper, losses)
            if stopper._check_on_train_epoch_end is False:
                raise InputError("Stages are not validated. Leave EarlyStopping's check_on_train_epoch_end unset.")
        require_saving(trainer)
        # A callback of the user's own may log more.
        for saver in _savers(trainer) if all(map(_is_lightnings, self._watchers)) else ():
            _require_logged(saver, [*losses, *(scores if trainer.limit_val_batches else ())])

        if epochs not in (1, *_UNSET_EPOCHS):
            _idle(f"max_epochs={epochs}", "each stage has its own length. Set epochs on the critic or behavior model")
        if any(isinstance(one, callbacks.Timer) and one.time_remaining() is not None for one in _callbacks(trainer)):
            _idle("max_time", "half a fit has no answer. A fit that is killed resumes when it is started again")
        if not trainer.fast_dev_run and any(repr(self._own[path]) != repr(idle) for path, idle in _FOR_NOTHING.items()):
            _idle("The interval between validation runs", "a whole fit is validated once, when it ends")
        if not stages and not trainer.fast_dev_run:
            for name in (*self.settings, *(type(one).__name__ for one in self._lent)):
                _idle(name, "this fit has no stage that takes optimizer steps")

    def lend(self, name: str, batches: Any, epochs: int) -> tuple[dict[str, Any], list[Callback]]:
        """The Trainer arguments and the callbacks of one stage."""
        arguments = {**self.settings, "max_epochs": 1 if self._trainer.fast_dev_run else epochs}
        if isinstance(share := arguments.get("limit_train_batches"), float):
            arguments["limit_train_batches"] = max(1, int(share * len(batches)))
        if self._trainer.log_every_n_steps != _UNSET_LOGGING:
            arguments["log_every_n_steps"] = self._trainer.log_every_n_steps
        lent = list(self._lent)
        for stopper, fresh in self._stoppers:
            if stopper.monitor in self._losses and stopper.monitor not in _loss_names(name):
                lent.remove(stopper)
            else:
                stopper.load_state_dict(fresh)
        return arguments, [_Relay(name, self._watchers, self._losses), *lent]

    def conditions(self) -> list[Any]:
        """All that it adds to what a fit's result depends on, as JSON values."""
        rules = ("monitor", "mode", "min_delta", "patience", "stopping_threshold", "divergence_threshold", "scheduling")
        found = [getattr(one, rule) for one in self._lent for rule in rules if hasattr(one, rule)]
        return [repr(self.settings), repr(found)]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Hide the whole fit's own step from the user's callbacks."""
        self._away, self._ran = _callbacks(trainer), True
        _assign(trainer, {"callbacks": [one for one in self._away if one not in self._watchers]})

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Bring them back, and show each stage's last loss."""
        self._recall()
        trainer.callback_metrics.update(self._losses)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Hand everything back, and make sure that the fit was saved."""
        self._hand_back()
        for saver in _savers(trainer) if self._ran and not self._trainer.fast_dev_run else ():
            if not (saver.best_model_path or saver.last_model_path):
                _require_logged(saver, list(trainer.callback_metrics))
                raise InputError("ModelCheckpoint saved nothing. Leave its triggers unset, and run the fit again.")

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Hand everything back, and tell the callbacks that were away."""
        away = self._watchers if self._away else []
        self._hand_back()
        for watcher in away:
            watcher.on_exception(trainer, pl_module, exception)

    def _recall(self) -> None:
        if self._away:
            _assign(self._trainer, {"callbacks": self._away})
        self._away = []

    def _hand_back(self) -> None:
        self._recall()
        others = [one for one in _callbacks(self._trainer) if one is not self and one not in self._lent]
        _assign(self._trainer, {**self._own, "callbacks": [*self._lent, *others]})


class _Relay(Callback):
    """Shows a stage's epochs and steps to the user's callbacks, with its loss as ``loss`` and ``<stage>/loss``."""

    def __init__(self, stage: str, watchers: Sequence[Callback], losses: dict[str, Tensor]) -> None:
        self.names, self.watchers, self.losses = _loss_names(stage), watchers, losses
        self.epoch: list[Tensor] = []

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *args: Any) -> None:
        if isinstance(outputs, Mapping) and "loss" in outputs:
            # Lightning has divided it for the accumulation.
            self.epoch.append(outputs["loss"] * trainer.accumulate_grad_batches)
            trainer.callback_metrics.update(dict.fromkeys(self.names, self.epoch[-1]))
        self.tell("on_train_batch_end", trainer, pl_module, outputs, *args)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.epoch:
            means, self.epoch = dict.fromkeys(self.names, torch.stack(self.epoch).mean()), []
            trainer.callback_metrics.update(means)
            self.losses.update(means)
        self.tell("on_train_epoch_end", trainer, pl_module)

    def tell(self, hook: str, *args: Any) -> None:
        for watcher in self.watchers:
            getattr(watcher, hook)(*args)


for _hook in _STEP_HOOKS:
    if _hook not in vars(_Relay):
        setattr(_Relay, _hook, partialmethod(_Relay.tell, _hook))


def require_saving(trainer: Trainer) -> None:
    """Refuse a ModelCheckpoint that would let the one step of a fit pass unsaved."""
    for saver in _savers(trainer):
        never = not (saver.every_n_epochs or saver._every_n_train_steps or saver.save_last)
        if never or saver._train_time_interval or max(saver.every_n_epochs or 0, saver._every_n_train_steps) > 1:
            raise InputError(
                "This model is saved once, when its fit ends. Take every_n_train_steps, every_n_epochs and"
                " train_time_interval off ModelCheckpoint."
            )


def _loss_names(stage: str) -> tuple[str, ...]:
    """What a stage's loss goes by. A repetition, such as ``assignment2-critic``, also counts as its stage."""
    return "loss", f"{stage}/loss", f"{stage.rpartition('-')[2]}/loss"


def _savers(trainer: Trainer) -> list[callbacks.ModelCheckpoint]:
    savers = [one for one in _callbacks(trainer) if isinstance(one, callbacks.ModelCheckpoint)]
    return [saver for saver in savers if saver.save_top_k or saver.save_last]


def _require_logged(callback: Any, names: Sequence[str]) -> None:
    if callback.monitor is not None and callback.monitor not in names:
        remedy = f"Monitor one of {', '.join(names)}." if names else "It has nothing to monitor, so leave that out."
        raise InputError(f"{type(callback).__name__} monitors {callback.monitor}, which the fit does not log. {remedy}")


def _idle(setting: str, reason: str) -> None:
    warnings.warn(f"{setting} has no effect here: {reason}.", stacklevel=2)


def _ours(callback: Callback) -> bool:
    return type(callback).__module__.startswith("mixedac_pl.")


def _is_lightnings(callback: Callback) -> bool:
    return type(callback).__module__.startswith("lightning.") and not isinstance(callback, callbacks.LambdaCallback)


def _callbacks(trainer: Any) -> list[Callback]:
    return trainer.callbacks


def _assign(trainer: Trainer, values: Mapping[str, Any]) -> None:
    for path, value in values.items():
        owner, _, name = path.rpartition(".")
        setattr(attrgetter(owner)(trainer) if owner else trainer, name, value)
