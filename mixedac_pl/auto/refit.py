"""The chosen candidates, fitted to the whole log in one pass that also measures their sampling error."""

from collections.abc import Sequence
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from mixedac_pl.auto.candidates import Candidate, Evaluated, Recipe, Space
from mixedac_pl.auto.outlook import Outlook
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch
from mixedac_pl.datamodules.loaders import Chunks
from mixedac_pl.functional.intervals import cluster_sums
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.ratios import step_ratios
from mixedac_pl.functional.residuals import td_error
from mixedac_pl.functional.sums import add_sums
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.stage import SummingStage

__all__: list[str] = []

# Longer episodes are summed in pieces, to bound the memory that their features take.
_LONGEST = 8192
_LOOSER = 10
# How many tensors ``_fold_sums`` gives for each pair of space and recipe.
_SUMS = 8


class Mixture:
    """A weighted average of cross-fitted candidates.

    Attributes:
        members: The candidates with any weight, and their weights.
        theta: For each of their spaces, the ``[folds, D]`` share of the average.
    """

    def __init__(self, candidates: Sequence[Candidate], weights: Tensor) -> None:
        self.members = [(one, weight) for one, weight in zip(candidates, weights.tolist(), strict=True) if weight > 0]
        self.theta: dict[Space, Tensor] = {}
        for one, weight in self.members:
            self.theta[one.space] = self.theta.get(one.space, 0) + weight * one.space.theta[:, one.row]

    def value(self, state: Tensor, without: int) -> Tensor:
        """The ``[n]`` values of states with their memory, as fitted without one fold."""
        return torch.stack([space.basis(state, without) @ theta[without] for space, theta in self.theta.items()]).sum(0)

    def held_out(self, batch: FoldBatch) -> tuple[Tensor, Tensor]:
        """The ``[n]`` values before and after each step, as fitted without the batch's fold."""
        return batch.tuples.evaluate(partial(self.value, without=batch.fold))


class RefitModule(SummingStage):
    """Fits a mixture's members to all the episodes, and keeps their weights.

    The sampling error is the clustered sandwich. Its residuals are held out, as those of a fit to the same steps are
    too small, most of all where the features are many and the episodes few. It is taken at a tenth of each ridge,
    because a ridge that was chosen by luck hides the very noise that chose it.

    Attributes:
        theta: ``[D]``, the coefficients of the mixture's spaces side by side.
        members: ``[K, D]``, those of each member alone.
        influence: ``[C, D]``, each cluster's share of the error of ``theta``.
        shrinkage: ``[D]``, how far ``theta`` lies from a fit with a tenth of each ridge.
        sensitivity: ``[D]``, how ``theta`` moves as all ratios are raised to a power just above 1.
    """

    def __init__(self, mixture: Mixture, outlook: Outlook, clusters: int) -> None:
        super().__init__()
        self.mixture, self.outlook, self.clusters = mixture, outlook, clusters
        self.recipes: dict[Space, list[Recipe]] = {
            space: list(dict.fromkeys(one.recipe for one, _ in mixture.members if one.space is space))
            for space in mixture.theta
        }

    def batches(self, data: EpisodesDataModule) -> Chunks[Tuples]:
        """The whole log."""
        return data.tuples("all")

    def sums(self, batch: Tuples) -> Sequence[Tensor]:
        """The clusters' sizes, and each recipe's sums, its clusters' moments and its sensitivity."""
        totals = None
        for part in self.outlook.deal(batch, _LONGEST):
            totals = add_sums(totals, self._fold_sums(part))
        return totals

    def conclude(self, *totals: Tensor) -> None:
        """Solve for each member, and carry the clusters' moments through the solution."""
        size, remaining = totals[0], iter(totals[1:])
        self.present = int(size.count_nonzero())
        self.weights = size.new_tensor([weight for _, weight in self.mixture.members])
        blocks = [
            torch.stack([self._solve(space, recipe, list(islice(remaining, _SUMS))) for recipe in recipes]).sum(0)
            for space, recipes in self.recipes.items()
        ]
        self.members, looser, influence, sensitivity = torch.cat(blocks, 1).split(
            [len(self.weights), 1, self.clusters, 1]
        )
        self.theta = self.weights @ self.members
        self.shrinkage, self.sensitivity = self.theta - looser[0], sensitivity[0]
        self.influence = influence * (self.present / max(self.present - 1, 1)) ** 0.5

    def _solve(self, space: Space, recipe: Recipe, sums: list[Tensor]) -> Tensor:
        """One pair's part in the rows that ``conclude`` splits. Other pairs' members get zeros."""
        *fit, weight, moment, tilted = sums
        # What all clusters share is the held-out fit's own error, which the refit takes out.
        moment = moment - weight[:, None, None] * moment.sum(0) / weight.sum().clamp(min=1e-300)
        offsets = torch.cat([fit[3], moment.permute(1, 2, 0), tilted], 2)
        mine = {k: one for k, (one, _) in enumerate(self.mixture.members) if (one.space, one.recipe) == (space, recipe)}
        rows = weight.new_zeros(len(self.weights) + offsets.shape[-1], fit[2].shape[-1])
        for alpha in dict.fromkeys(one.alpha for one in mine.values()):
            index = [k for k, one in mine.items() if one.alpha == alpha]
            ridges = weight.new_tensor([mine[k].ridge for k in index])
            rows[index] = recipe.solve(fit, alpha, ridges)[..., 0]
            looser = recipe.solve(fit, alpha, ridges / _LOOSER, offsets)
            rows[len(self.weights) :] += torch.einsum("r,rdc->cd", self.weights[index], looser)
        return rows

    def _fold_sums(self, batch: FoldBatch) -> list[Tensor]:
        tuples, gamma = batch.tuples, self.outlook.gamma
        evaluated = {space: space.evaluate(batch, gamma) for space in self.recipes}
        value, next_value = torch.stack([self._held_out(space, batch, evaluated[space]) for space in evaluated]).sum(0)
        td = td_error(tuples.episodes.reward, value, next_value, gamma=gamma)
        # Residuals are linear, so TD errors can stand in for the rewards of a value of 0.
        errors, zero = torch.stack([td, td * tuples.log_ratio.clamp(min=-50)], 1), torch.zeros_like(td)[:, None]
        ratios = step_ratios(tuples.log_ratio, tuples.episodes.is_last)
        group = tuples.episodes.group[tuples.episodes.episode]
        sums = [cluster_sums(torch.ones_like(td), group, self.clusters)]
        for space, recipes in self.recipes.items():
            critic = evaluated[space][0]
            for recipe in recipes:
                weight = batch.weight(recipe.focus)
                residual = recipe.residual(tuples, ratios, errors, zero, zero, gamma) * weight[:, None]
                by_episode = torch.stack([_episode_sums(critic, end[:, 0], tuples.episodes) for end in residual], 1)
                sums += self._recipe_sums(recipe, batch, evaluated[space])
                sums.append(cluster_sums(weight, group, self.clusters))
                sums.append(cluster_sums(by_episode, tuples.episodes.group, self.clusters))
                sums.append(critic_moment(critic, residual[..., 1:]))
        return sums

    def _held_out(self, space: Space, batch: FoldBatch, evaluated: Evaluated) -> Tensor:
        """One space's ``[2, n]`` share of the values before and after each step."""
        if space.per_fold:
            evaluated = space.evaluate(batch, self.outlook.gamma, batch.fold)
        return torch.stack([basis @ self.mixture.theta[space][batch.fold] for basis in evaluated[1:]])

    def _recipe_sums(self, recipe: Recipe, batch: FoldBatch, evaluated: Evaluated) -> list[Tensor]:
        return recipe.sums(batch, *evaluated, self.outlook.gamma)


def _episode_sums(rows: Tensor, weight: Tensor, episodes: Episodes) -> Tensor:
    """The ``[E, J]`` weighted sums of ``[n, J]`` rows within episodes, with no ``[n, J]`` product in between."""
    index = torch.arange(len(rows), device=rows.device)
    return torch.nn.functional.embedding_bag(index, rows, episodes.offset, mode="sum", per_sample_weights=weight)
