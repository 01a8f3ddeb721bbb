"""Step 3: the mean of the stacked residuals under the estimated occupancy ratio, from one pass over the whole log.

The ratio is estimated by balance: steps are weighted so that, for each feature, what flows out of the weighted steps is
what flows in from them and from the states that were asked about. The corrected mean is right if either the values or
those weights are.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.estimate.mixture_value import ROUNDING
from mixedac_pl.auto.search.stack import Stack
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import FoldBatch, window
from mixedac_pl.datamodules.loaders import Chunks
from mixedac_pl.estimates import Uncertainty
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.functional.equations import Response, Solution, Values
from mixedac_pl.functional.intervals import centered_shares, cluster_moments, cluster_sums, effective_dof
from mixedac_pl.functional.moments import critic_moment
from mixedac_pl.functional.sums import sum_of
from mixedac_pl.functional.system import System
from mixedac_pl.functional.traces import carry_forward
from mixedac_pl.modules.features.basis import Basis

# The features of this many steps stay near the processor. Longer episodes are summed in pieces.
_CHUNK = 4096


class Sums(NamedTuple):
    """What the pass adds up, for ``D`` features, ``H`` equations and ``C`` clusters.

    A moment is a sum over steps of something times the critic.

    Attributes:
        system: Its offset has the moments of the residuals of the fit to the whole sample.
        start: ``[D]``, the sum of the features over the starts.
        asked: ``[D]``, that over the states that the mean is over.
        residuals: ``[C, D, H]``, the moments of the held-out residuals.
        signs: ``[C, D]``, those of a random sign on each step.
        ones: ``[D]``, those of 1.
        endings: ``[D]``, those of 1 on each terminal step.
        steps: ``[C]``, how many count.
        states: ``[C]``, how many the mean is over.
        answers: ``[C]``, the sum of their held-out answers.
        restarts: ``[C]``, that of the values with which a new episode would begin there.
    """

    system: System
    start: Tensor
    asked: Tensor
    residuals: Tensor
    signs: Tensor
    ones: Tensor
    endings: Tensor
    steps: Tensor
    states: Tensor
    answers: Tensor
    restarts: Tensor


class Corrected(NamedTuple):
    """A corrected mean.

    Attributes:
        value: The mean.
        plain: That of the stacked values alone.
        of_states: ``[C]``, each cluster's share of the error from sampling the states that the mean is over.
        of_residuals: ``[C]``, its share of the error from sampling the residuals.
        balance: ``[D, H]``. The critic times these is each step's weight in each equation.
        mass: ``[H]``, the sum of those weights.
        squares: About the sum of their squares.
        update: What the held-out residuals add to the values.
        response: How any moments would change them.
    """

    value: float
    plain: float
    of_states: Tensor
    of_residuals: Tensor
    balance: Tensor
    mass: Tensor
    squares: Tensor
    update: Solution
    response: Response


class Query(NamedTuple):
    """Given states: the ``[D]`` mean of the balanced features there, and the mean of the stacked values."""

    features: Tensor
    value: float


class Correction:
    """Adds up the sums of a stack, over the whole log and over each of some groups alone.

    Args:
        stack: The values.
        query: The states that the mean is over. Without any it is the starts, or ``everywhere`` all logged states.
    """

    def __init__(self, stack: Stack, query: Query | None, everywhere: bool, groups: int) -> None:
        self.stack, self.query, self.everywhere, self.groups = stack, query, everywhere, groups
        self.sample, self.equations = stack.sample, stack.sample.equations
        self.clusters = self.sample.folds.data.clusters
        self.pays = self.sample.states.mean.new_tensor(self.equations.pays)
        self.ridge = min(constants.LEAST_RIDGE / max(stack.misfit.share, 1e-9), constants.MOST_RIDGE)
        self.focus = stack.mixture.mean("focus")
        self.decay = self.sample.discount * (1 - 1 / max(stack.mixture.mean("horizon"), 1))

    def batches(self, data: EpisodesDataModule) -> Chunks[Tuples]:
        """The whole log."""
        return data.tuples("all", _CHUNK if self.sample.is_large else None)

    def sums(self, batch: Tuples) -> list[Sums]:
        """One chunk's sums: over all of it, and then over each group."""
        return [sum_of(map(self._sums, self.deal(batch, group))) for group in (None, *range(self.groups))]

    def solve(self, sums: Sums) -> Corrected:
        """Find the weights, and with them the mean.

        The usual ridge holds back the weights of steps that are few in the log and count for much, as in a state that
        is never left. A lighter one takes its place if it moves the mean by more than chance can, as in Lepski's rule.
        """
        usual, light = self._solved(sums, self.ridge), self._solved(sums, self.ridge / constants.LIGHTER)
        noise, rounding = light.of_residuals - usual.of_residuals, ROUNDING * abs(usual.value)
        gap = Uncertainty(noise, float(effective_dof(noise, int(sums.steps.count_nonzero()), rounding)), rounding)
        return light if abs(light.value - usual.value) > gap.half_width(constants.BIAS_LEVEL) else usual

    def _solved(self, sums: Sums, ridge: float) -> Corrected:
        response = self.equations.response(sums.system, sums.start, ridge)
        asked = sums.asked / sums.states.sum().clamp(min=1e-300) if self.query is None else self.query.features
        with torch.enable_grad():
            moments = torch.zeros_like(sums.system.offset[0], requires_grad=True)
            (balance,) = torch.autograd.grad(response(moments).answer @ asked, moments)
        weights, shares = balance @ self.pays, torch.einsum("cdh,dh->c", sums.residuals, balance)
        if self.query is None:
            answers = sums.answers + self.equations.restarts * (sums.endings @ weights) * sums.restarts
            answers = answers / sums.states.sum().clamp(min=1e-300)
            plain, change, of_states = float(answers.sum()), shares.sum(), centered_shares(answers, sums.states)
        else:
            plain, change, of_states = self.query.value, (sums.system.offset[0] * balance).sum(), 0 * shares
        of_residuals, squares = centered_shares(shares, sums.steps), (sums.signs @ weights).square().sum()
        # A model that passed has seldom much to correct, so it takes only what stands out from the correction's noise.
        noise = float((of_residuals.norm() / change).square().nan_to_num().clamp(max=1))
        kept = 1 - self.stack.mixture.mean("model") * noise
        mass, update = sums.ones @ balance * self.pays, response(kept * sums.residuals.sum(0))
        value = plain + kept * float(change)
        return Corrected(value, plain, of_states, of_residuals, balance, mass, squares, update, response)

    def critic(self, batch: FoldBatch, basis: Basis) -> Tensor:
        """``[n, D]``, the features times each step's base weight. The occupancy weights are sums of these.

        Steps are weighted toward the queries, and residuals traced ahead, as far as the stack's candidates did so.
        """
        critic, tuples = basis.before * batch.weight(self.focus)[:, None], basis.tuples
        if self.decay > 1e-6:
            carry = self.decay * basis.ratios[int(tuples.given_action)].clamp(max=1)
            critic = carry_forward(critic, carry.roll(1) * (tuples.episodes.position > 0))
        return critic * (basis.ratios[0] * tuples.counted)[:, None]

    def residuals(self, tuples: Tuples, values: Values) -> Tensor:
        """``[n, H]``, those of each equation."""
        return tuples.episodes.reward[:, None] * self.pays + values.after - values.before

    def is_asked(self, tuples: Tuples) -> Tensor:
        """Mark the steps whose states the mean is over. A long run may begin anywhere, if the log has few starts."""
        begun = tuples.episodes.position if self.equations.restarts and self.sample.timing.lacks_starts else tuples.time
        return tuples.counted & (self.everywhere | (begun == 0))

    def deal(self, tuples: Tuples, group: int | None) -> Iterator[FoldBatch]:
        """A chunk's batches, or those of one group in it."""
        return self.sample.deal(_in_group(tuples, group), 2 * _CHUNK, by_fold=not self.sample.is_large)

    def _sums(self, batch: FoldBatch) -> Sums:
        tuples, found = batch.tuples, self.stack.evaluate(batch)
        critic, values, asked = self.critic(batch, found.features), found.held_out, self.is_asked(tuples)
        weighted = tuples.episodes.weighted
        sign = 1 - 2 * (scrambled(tuples.group, tuples.time, 2) < 0.5).to(critic)[:, None]
        offset = critic_moment(critic, self.residuals(tuples, found.whole))

        def summed(rows: Tensor) -> Tensor:
            return cluster_sums(weighted(rows.to(critic)), tuples.group, self.clusters)

        return Sums(
            system=self._system(found.features, critic, offset),
            start=weighted((tuples.time == 0).to(critic)) @ found.features.expected,
            asked=weighted(asked.to(critic)) @ found.features.expected,
            residuals=cluster_moments(critic, self.residuals(tuples, values), tuples.source, self.clusters),
            signs=cluster_moments(critic, sign, tuples.group, self.clusters)[..., 0],
            ones=critic.sum(0),
            endings=tuples.episodes.is_terminal.to(critic) @ critic,
            steps=summed(found.features.tuples.counted),
            states=summed(asked),
            answers=summed(asked * values.answer),
            restarts=summed(asked * (values.expected[:, 0] - values.answer)),
        )

    def _system(self, basis: Basis, critic: Tensor, offset: Tensor) -> System:
        def moments(columns: Tensor) -> Tensor:
            # Rounding moves only the weights, and the residuals that they multiply are small.
            is_quick = self.sample.is_large and len(columns) and critic.abs().max() < 1e6
            return (critic.T.float() @ columns.float()).to(critic) if is_quick else critic.T @ columns

        slope = moments(basis.before - self.sample.discount * basis.after)
        gram = critic.new_zeros(0) if self.equations.is_discounted else moments(basis.before)
        return System(basis.tuples.counted.sum().to(critic), critic[:, -1].sum(), slope[None], offset[None], gram)


def _in_group(tuples: Tuples, group: int | None) -> Tuples:
    """The episodes with a step in a group, of which only those steps count. None is the whole log."""
    if group is None:
        return tuples
    log = tuples.episodes
    inside = torch.as_tensor(log.by == group, device=log.state.device)
    kept = torch.zeros_like(log.length).index_add_(0, log.episode, inside.long()) > 0
    return window(Tuples(log, tuples.log_ratio, tuples.counted & inside, tuples.choices), kept)[0]
