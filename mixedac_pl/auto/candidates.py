"""Many value functions at once, each fitted without the fold that it is scored on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.functional.moments import adaptive_critic
from mixedac_pl.modules.features.kernel import KernelFeatures
from mixedac_pl.modules.linear_value import with_intercept
from mixedac_pl.modules.recipe import Recipe
from mixedac_pl.modules.stage import SummingStage

__all__: list[str] = []


class Evaluated(NamedTuple):
    """A batch's ``[n, J]`` critic, and its ``[n, D]`` basis before and after each step."""

    critic: Tensor
    features: Tensor
    following: Tensor


@dataclass(eq=False)
class Space:
    """A feature map with the recipes to try on it.

    Attributes:
        name: What to call it in a report.
        features: The map for a fit to the whole log.
        recipes: The ways to fit it.
        remembers: Whether it sees the action history.
        per_fold: Where the map has learned from rewards, one for each fold, which has not seen that fold.
        predictors: For the adaptive critic, a model of the next two steps' features for each fold, likewise.
        theta: After a fit, ``[folds, candidates, D]`` coefficients, each row fitted without its fold.
    """

    name: str
    features: nn.Module
    recipes: Sequence[Recipe]
    remembers: bool = False
    per_fold: Sequence[KernelFeatures] = ()
    predictors: Sequence[nn.Module] = ()
    theta: Tensor = field(default_factory=lambda: torch.zeros(0))

    def basis(self, state: Tensor, without: int | None = None) -> Tensor:
        """The ``[n, D]`` features and the constant: for a fit without one fold, or to the whole log."""
        features = self.per_fold[without] if self.per_fold and without is not None else self.features
        basis = with_intercept(features(state), True)
        if without is None or not self.per_fold:
            return basis
        # Maps for different folds can differ in rank. Columns of zeros let their sums be stacked.
        return nn.functional.pad(basis, (max(one.width for one in self.per_fold) + 1 - basis.shape[1], 0))

    def evaluate(self, batch: FoldBatch, gamma: float, without: int | None = None) -> Evaluated:
        """The critic, and the basis before and after each step."""
        features, following = batch.tuples.evaluate(partial(self.basis, without=without))
        if not self.predictors:
            return Evaluated(features, features, following)
        ahead = self.predictors[batch.fold](features[:, :-1])
        return Evaluated(adaptive_critic(features, ahead[:, 0], ahead[:, 1], gamma=gamma), features, following)


class Candidate(NamedTuple):
    """One value function. ``row`` is its place in its space's ``theta``."""

    space: Space
    recipe: Recipe
    alpha: float
    ridge: float
    row: int


class HeldOut(NamedTuple):
    """``[n, J]`` values before and after each step of a batch, from fits that have not seen its fold."""

    value: Tensor
    next_value: Tensor


class CandidateModule(SummingStage):
    """Fits every candidate for every fold, in one pass over ``FoldBatch`` batches. Validation gives held-out values.

    Training it again after more spaces are added fits those alone.

    Args:
        gamma: The discount.
        folds: How many there are.
        ridges: The penalties to try with each recipe and alpha.
    """

    def __init__(self, gamma: float, folds: int, ridges: Sequence[float]) -> None:
        super().__init__()
        self.gamma, self.folds, self.ridges = gamma, folds, ridges
        self.spaces: list[Space] = []

    @property
    def candidates(self) -> list[Candidate]:
        """All of them, in the order of the columns of ``values``."""
        return [
            Candidate(space, *settings, row)
            for space in self.spaces
            for row, settings in enumerate(
                (recipe, alpha, ridge) for recipe in space.recipes for alpha in recipe.alphas for ridge in self.ridges
            )
        ]

    def values(self, state: Tensor, without: int) -> Tensor:
        """The ``[m, J]`` values of the candidates that were fitted without one fold."""
        return torch.cat([space.basis(state, without) @ space.theta[without].T for space in self.spaces], 1)

    def sums(self, batch: FoldBatch) -> Sequence[Tensor]:
        """Each recipe's sums, stacked over the folds. The batch counts for all but its own."""
        return [stacked for space in self._pending for stacked in self._space_sums(space, batch)]

    def conclude(self, *totals: Tensor) -> None:
        """Solve for each fold, alpha and ridge."""
        remaining, ridges = iter(totals), totals[0].new_tensor(self.ridges)
        for space in self._pending:
            rows = []
            for recipe in space.recipes:
                by_fold = list(zip(*(next(remaining) for _ in range(5)), strict=True))
                for alpha in recipe.alphas:
                    rows.append(torch.stack([recipe.solve(sums, alpha, ridges)[..., 0] for sums in by_fold]))
            space.theta = torch.cat(rows, 1)

    def validation_step(self, batch: FoldBatch, batch_idx: int) -> Any:
        """The held-out values that ``CandidateSelection`` scores."""
        return HeldOut(*batch.tuples.evaluate(partial(self.values, without=batch.fold)))

    def transfer_batch_to_device(self, batch: FoldBatch, device: torch.device, dataloader_idx: int) -> FoldBatch:
        """Batches are made on the device."""
        return batch

    @property
    def _pending(self) -> list[Space]:
        return [space for space in self.spaces if not space.theta.numel()]

    def _space_sums(self, space: Space, batch: FoldBatch) -> Iterator[Tensor]:
        def sums(without: int | None) -> list[Tensor]:
            evaluated = space.evaluate(batch, self.gamma, without)
            return [part for recipe in space.recipes for part in recipe.sums(batch, *evaluated, self.gamma)]

        others = [fold for fold in range(self.folds) if fold != batch.fold]
        for parts in zip(*(map(sums, others) if space.per_fold else [sums(None)] * len(others)), strict=True):
            yield torch.stack([*parts[: batch.fold], torch.zeros_like(parts[0]), *parts[batch.fold :]])
