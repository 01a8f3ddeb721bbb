"""What the stages share that train a network for each fold, all as one batch."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.loaders import Steps
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.networks import placeholder, uniform
from mixedac_pl.modules.training.stage import Stage

# So many held-out rows stand for all of them.
_VALIDATED = 2048


class FoldNetworks(Stage):
    """Trains the copies of ``learned``, each under a last layer ``head``, on rows that every rank holds.

    Each rank works out the gradients of some copies, so any number of them takes the very same steps.

    Attributes:
        seen: While it trains, the ``[copies, n]`` weights of the rows that each copy may see.
        held: Those of the others.
    """

    freezes_features, ends_with_a_solve = False, True
    learned: LearnedFeatures

    def __init__(self, steps: int, each_epoch: int = 100) -> None:
        super().__init__()
        self.head, self.epochs = nn.Parameter(placeholder()), math.ceil(steps / each_epoch)
        self._each_epoch = each_epoch

    def begin(self, inputs: Tensor, outputs: int, weight: Tensor, fold: Tensor) -> None:
        """Get ready for ``[n, d]`` standardized inputs. A row is drawn by its ``weight``, but not by copy ``fold``."""
        learned = self.learned.thawed()
        with torch.no_grad():
            width = learned.units(inputs[:2]).shape[2]
        generator = torch.Generator().manual_seed(learned.seed)
        head = uniform((learned.copies, width, outputs), generator) / width**0.5
        self.head = nn.Parameter(head.to(inputs.device))
        held = fold == torch.arange(learned.copies, device=fold.device)[:, None]
        self.held, self.seen = held * weight, ~held * weight

    def regressed(self, basis: Tensor, outcomes: Tensor, known: Tensor) -> Tensor:
        """Each copy's ridge regression on the ``known`` rows, at the ridge that best predicts those that are held out.

        Args:
            basis: ``[n, D]``, or each copy's own ``[copies, n, D]``. The last column is constant.
            outcomes: Likewise, with ``K`` columns.
            known: ``[n]`` bool.
        """
        gram, cross = _sums(basis, outcomes, self.held * known)
        if basis.dim() == outcomes.dim() == 2:
            seen = gram.sum(0) - gram, cross.sum(0) - cross
        else:
            seen = _sums(basis, outcomes, self.seen * known)
        thetas = regress(
            *seen, torch.logspace(-6, 6, 7, device="cpu").to(basis)[:, None, None, None].expand(-1, len(gram), 1, 1)
        )
        best = (thetas * (gram @ thetas - 2 * cross)).sum((1, 2)).argmin(0)
        return thetas.take_along_dim(best[None, None, None], 0)[0]

    def batches(self, data: EpisodesDataModule | None = None) -> Iterable[Any]:
        """Only a count: minibatches come from the rows that the module holds."""
        return Steps(min(self._each_epoch, self.learned.steps))

    def configure_optimizers(self) -> Any:
        """AdamW, with a rate that falls to 0 in the second half."""
        # A Trainer with precision 64 has just converted them.
        self.learned.thawed()
        self.head.data = self.head.data.float()
        learned, trained = self.learned, [part for part in self.parameters() if part.requires_grad]
        optimizer = torch.optim.AdamW(
            trained, lr=learned.lr, betas=(0.9, 0.99), weight_decay=learned.weight_decay, fused=True
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, max(2 - 2 * step / learned.steps, 0))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        """Draw ``minibatches``: for each, the ``[copies, m]`` rows of the copies that are this rank's ``own``."""
        # A user's network may keep running means, which no gradient would carry to the other ranks.
        self.own = slice(None) if self.learned.networks else slice(self.ranks.rank, None, self.ranks.size)
        rows = self._drawn(self.seen, self._each_epoch * self.learned.batch_size, self.current_epoch)
        self.minibatches = rows.split(self.learned.batch_size, 1)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The loss of a minibatch."""
        return self.log_loss(self.loss(self.minibatches[batch_idx]))

    def loss(self, rows: Tensor) -> Tensor:
        """The mean loss of this rank's copies, each on its own of the ``[copies, m]`` rows."""
        raise NotImplementedError

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        """Log the loss on rows that each copy has not seen as ``val_loss``, and stop once all steps are taken."""
        self.trainer.should_stop |= self.current_epoch + 1 >= self.epochs
        if self.is_watched and self.held.any():
            self.eval().log_loss(self.loss(self._drawn(self.held, _VALIDATED, 0)), "val_loss")
            self.train()

    def _drawn(self, weight: Tensor, count: int, epoch: int) -> Tensor:
        total = weight.cpu().double().cumsum(1)
        generator = torch.Generator().manual_seed(self.learned.seed * 100_003 + epoch)
        luck = torch.rand(len(total), count, dtype=total.dtype, generator=generator, device="cpu")
        rows = torch.searchsorted(total, luck * total[:, -1:], right=True).clamp(max=total.shape[1] - 1)
        return rows[self.own].to(self.device)


def _sums(basis: Tensor, outcomes: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """For each copy's row of ``weight``, the products of the basis with itself and with the outcomes."""
    found, width = [], basis.shape[-1]
    for *parts, own in zip(*(part.expand(len(weight), -1, -1) for part in (basis, outcomes)), weight, strict=True):
        rows = torch.cat([part[own > 0] for part in parts], 1) * own[own > 0, None].sqrt()
        found.append(rows[:, :width].T @ rows)
    gram, cross = torch.stack(found).tensor_split([width], 2)
    return gram, cross
