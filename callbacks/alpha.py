"""Validation scores of alpha, and its selection."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.metrics.scores import AlphaScores


class AlphaSelection(Callback):
    """Scores every alpha of a value module on the validation split, and selects the best. Ties go to the smaller.

    Args:
        rule: The score to select by. None only reports the scores.
        average: Select by the mean score of this many latest validation runs, as over fold assignments.

    Attributes:
        history: The scores of each validation run, by rule.
    """

    def __init__(
        self, rule: Literal["critic_scaled", "studentized"] | None = "critic_scaled", average: int = 1
    ) -> None:
        self.rule, self.average = rule, average
        self.history: list[dict[str, Tensor]] = []

    def scores(self, rule: str) -> Tensor:
        """One rule's score for each alpha, averaged over the latest runs."""
        return torch.stack([run[rule] for run in self.history[-self.average :]]).mean(0)

    @property
    def best(self) -> int:
        """The index of the alpha with the lowest score."""
        scores = self.scores(self.rule or "critic_scaled").nan_to_num(torch.inf, torch.inf)
        # Scores that differ by rounding alone are a tie.
        return int((scores <= scores.min() * (1 + 1e-10)).nonzero()[0])

    def draw(self, board: Dashboard, alphas: Sequence[float]) -> None:
        """Show each rule's scores as a curve. Steps are whole numbers, so it runs over alpha in percent."""
        for rule in self.history[-1]:
            for alpha, score in zip(alphas, self.scores(rule).tolist(), strict=True):
                board.log({f"selection/alpha_score/{rule}": score}, step=round(100 * alpha))

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Begin the sums."""
        self._metric = Dashboard.of(trainer).metric(AlphaScores, pl_module.alphas)

    def on_validation_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        """Add a batch's sums."""
        self._metric.update(outputs["score_sums"])

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """Report the scores, and select."""
        if trainer.sanity_checking:
            return
        self.history.append({rule: scores.reshape(-1) for rule, scores in self._metric.compute().items()})
        is_fit = trainer.state.fn == "fit"
        for rule in self.history[-1]:
            scores = zip(pl_module.alphas, self.scores(rule).tolist(), strict=True)
            pl_module.log_dict({f"{rule}/alpha={alpha:g}": score for alpha, score in scores}, logger=not is_fit)
        if is_fit:
            self.draw(Dashboard.of(trainer), pl_module.alphas)
        if self.rule is not None:
            pl_module.selected.fill_(self.best)
