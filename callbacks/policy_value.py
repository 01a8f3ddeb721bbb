"""Judge a policy on a fixed log while it trains."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.utilities import rank_zero_warn
from lightning.pytorch.utilities.seed import isolate_rng

from mixedac_pl.errors import InputError
from mixedac_pl.evaluation.answer import answer
from mixedac_pl.evaluation.arguments import Arguments
from mixedac_pl.evaluation.question import read_question
from mixedac_pl.policies import TargetScorer
from mixedac_pl.policies.calling.functions import evaluating
from mixedac_pl.results.result import Result


class PolicyValue(Callback):
    """Evaluates the policy of your LightningModule, and logs ``policy/value`` and ``policy/lower_bound``.

    Keep the best few with ``ModelCheckpoint(monitor="policy/value", mode="max", save_top_k=5)``, and choose among them
    by the ``pick`` of ``compare``. The lower bound, the low end of the interval, favors policies near the logger.
    A policy that the log cannot judge at all scores NaN, and training goes on.

    Training is left as it would have been: its random streams, its gradient mode and each module's mode. Under DDP,
    rank 0 evaluates and every rank logs its numbers.

    Args:
        log: As for ``mixedac_pl.evaluate``. It is read once.
        gamma: The discount, as for ``mixedac_pl.evaluate``.
        policy: Where the policy is: the name of an attribute or method of the module, or a function that takes the
            module and returns any target of ``evaluate``. By default, the module's ``forward``.
        every_n_epochs: How often to evaluate. The first epoch is evaluated too, so that a monitor always has a value.
        name: What the logged keys begin with.
        options: Other arguments of ``evaluate``, such as ``method``, ``query``, ``level`` or the names of columns.

    Attributes:
        result: The latest result, on rank 0.
    """

    def __init__(
        self,
        log: Any,
        gamma: float | None = None,
        policy: str | Callable[[LightningModule], Any] | None = None,
        every_n_epochs: int = 1,
        name: str = "policy",
        **options: Any,
    ) -> None:
        if every_n_epochs < 1:
            raise InputError(f"every_n_epochs is {every_n_epochs}. It must be at least 1.")
        if options.get("trainer", {}).get("devices", 1) != 1:
            raise InputError("PolicyValue evaluates in one process. Leave devices out of its trainer option.")
        # Lightning sets `log` on every callback, so the source goes by another name.
        self.source, self.gamma, self.options = log, gamma, options
        self.policy, self.every_n_epochs, self.name = policy, every_n_epochs, name
        self.result: Result | None = None
        self._question: Any = None
        self._evaluated_at: tuple[int, int] | None = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Read the log and try the policy on it, so that a mistake shows before any training."""
        self._evaluated_at = None
        self._check_monitors(trainer)
        with _undisturbed(pl_module):
            mistake = self._prepare(pl_module) if trainer.is_global_zero else None
        if mistake := trainer.strategy.broadcast(mistake):
            raise InputError(mistake)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Evaluate ahead of a checkpoint that is taken after validation."""
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self._evaluate_if_due(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Evaluate, unless validation just did."""
        self._evaluate_if_due(trainer, pl_module)

    def _prepare(self, module: LightningModule) -> str | None:
        try:
            self._question = self._question or read_question(
                self.source, Arguments.of(gamma=self.gamma, **self.options)
            )
            log = self._question.log
            TargetScorer(log, self._target(module)).select(log.source.length.argmax()[None])
        except InputError as error:
            return str(error)
        return None

    def _evaluate_if_due(self, trainer: Trainer, module: LightningModule) -> None:
        now = (trainer.current_epoch, trainer.global_step)
        is_due = self._evaluated_at is None or (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if not is_due or now == self._evaluated_at:
            return
        self._evaluated_at = now
        with _undisturbed(module):
            scores = self._scores(module) if trainer.is_global_zero else None
        for key, score in zip(self._keys, trainer.strategy.broadcast(scores) or (), strict=True):
            module.log(key, score, sync_dist=True, reduce_fx="mean")

    def _scores(self, module: LightningModule) -> tuple[float, float]:
        try:
            self.result = answer(self._question, self._target(module))
        except InputError as error:
            rank_zero_warn(f"The policy of epoch {module.current_epoch} cannot be evaluated. {error}")
            self.result = None
            return math.nan, math.nan
        return self.result.value, self.result.interval[0] if self.result.answerable else math.nan

    def _target(self, module: LightningModule) -> Any:
        if self.policy is None:
            return module
        return attrgetter(self.policy)(module) if isinstance(self.policy, str) else self.policy(module)

    @property
    def _keys(self) -> tuple[str, str]:
        return f"{self.name}/value", f"{self.name}/lower_bound"

    def _check_monitors(self, trainer: Trainer) -> None:
        for keeper in trainer.checkpoint_callbacks:
            if not isinstance(keeper, ModelCheckpoint) or keeper.monitor not in self._keys:
                continue
            if keeper.mode != "max":
                rank_zero_warn(f"ModelCheckpoint will keep the lowest {keeper.monitor}. Set its mode to 'max'.")
            # The period is 0 for a keeper that goes by steps or time.
            period = math.lcm(keeper.every_n_epochs or 0, trainer.check_val_every_n_epoch or 1)
            # One that has seen a score when it was fresh, and keeps only the best, is not misled by it later.
            is_safe = (period and period % self.every_n_epochs == 0) or (period == 1 and keeper.save_top_k <= 1)
            if not is_safe:
                rank_zero_warn(
                    f"ModelCheckpoint may keep weights under an earlier epoch's {keeper.monitor}. "
                    f"Have it save by epochs, with every_n_epochs={self.every_n_epochs}."
                )


@contextmanager
def _undisturbed(module: LightningModule) -> Iterator[None]:
    # Tensors made in a validation loop's inference mode could not be used to fit anything.
    randomness = isolate_rng(include_cuda=torch.cuda.is_initialized())
    with randomness, torch.inference_mode(False), torch.no_grad(), evaluating(module):
        yield
