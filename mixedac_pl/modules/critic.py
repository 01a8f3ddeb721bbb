"""The adaptive critic: predictions of the features one and two steps ahead."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.loaders import Batches
from mixedac_pl.functional.ratios import second_step
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.features.default import AutoFeatures
from mixedac_pl.modules.features.fixed import fit_features
from mixedac_pl.modules.networks import Perceptron
from mixedac_pl.modules.training.stage import Stage


class Futures(NamedTuple):
    """``[n, D]`` features, the ``[n, 2, D]`` features one and two steps on, and ``[n, 2]`` marks on the known ones."""

    features: Tensor
    ahead: Tensor
    known: Tensor


class ConditionalMeanModule(Stage):
    """Regresses ``phi(S_t+1)`` and ``phi(S_t+2)`` on ``phi(S_t)`` over the critic split, under the behavior policy.

    Features count as 0 after a terminal step, as values do.

    Args:
        features: The feature map. ``AutoFeatures()`` by default. ``MixedAC`` fills in its own.
        hidden: The width of the default predictor's one hidden layer.
        predictor: Any other module that maps ``[n, D]`` to ``[n, 2 D]``.
        lr: Adam's learning rate.
        weight_decay: Adam's weight decay.
        epochs: Passes over the split.
        batch_size: Steps in a minibatch, over all ranks. None takes all at once.
        seed: Fixes the default predictor's first weights.
    """

    def __init__(
        self,
        features: nn.Module | None = None,
        hidden: int = 32,
        predictor: nn.Module | None = None,
        lr: float = 0.01,
        weight_decay: float = 1e-5,
        epochs: int = 100,
        batch_size: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.features, self.hidden = features, hidden
        self.predictor = Perceptron([hidden]) if predictor is None else predictor.double()
        self.lr, self.weight_decay, self.epochs, self.batch_size, self.seed = lr, weight_decay, epochs, batch_size, seed

    def forward(self, features: Tensor) -> Tensor:
        """Predict ``[n, 2, D]`` future features from ``[n, D]`` present ones."""
        return self.predictor(features).unflatten(1, (2, features.shape[1]))

    def prepare(self, data: EpisodesDataModule) -> None:
        """Fit the feature map, and size the default predictor."""
        self.features = AutoFeatures() if self.features is None else self.features
        size = fit_features(self.features, data)
        if self.is_blank:
            self.predictor.initialize(size, 2 * size, self.seed)  # type: ignore[operator]

    @property
    def is_blank(self) -> bool:
        """Whether the default predictor has yet to get its weights."""
        return isinstance(self.predictor, Perceptron) and not self.predictor.initialized

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """Minibatches of the critic split, with features computed once."""
        return data.minibatches("critic", partial(self._rows, data), self.batch_size)

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The validation split, or as much of it as the critic split holds, as one batch."""
        if not data.validates:
            return []
        return Batches(*data.minibatches(data.bounded("val", data.steps("critic")), partial(self._rows, data), None))

    def training_step(self, batch: Futures | Tuples, batch_idx: int) -> Tensor:
        """The mean squared error of both predictions."""
        return self.log_loss(self._loss(batch))

    def validation_step(self, batch: Futures | Tuples, batch_idx: int) -> None:
        """Log the same as ``val_loss``."""
        self.log_loss(self._loss(batch), "val_loss")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Adam."""
        return torch.optim.Adam(self.predictor.parameters(), lr=self.lr, weight_decay=self.weight_decay, fused=True)

    def _loss(self, batch: Futures | Tuples) -> Tensor:
        features, ahead, known = self._futures(batch) if isinstance(batch, Tuples) else batch
        predicted = self(features)
        errors = nn.functional.mse_loss(predicted, ahead.where(known[..., None], predicted.detach()), reduction="sum")
        return self.global_mean(errors, known.sum() * features.shape[1])

    def _rows(self, data: EpisodesDataModule, episodes: Episodes) -> Futures:
        return self._futures(Tuples(episodes, torch.zeros_like(episodes.reward), data.counted(episodes)))

    @torch.no_grad()
    def _futures(self, tuples: Tuples) -> Futures:
        episodes = tuples.episodes
        features, following = tuples.evaluate(self.features)  # type: ignore[arg-type]
        ahead = torch.stack([following, second_step(following, episodes.is_last)], 1)
        known = torch.stack([tuples.counted, tuples.counted & (~episodes.is_last | episodes.is_terminal)], 1)
        return Futures(features, ahead, known)
