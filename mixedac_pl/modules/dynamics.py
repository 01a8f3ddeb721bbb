"""A model of the process: what a state and an action lead to."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.modules.features.actions import label_codes
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.learned import LearnedFeatures
from mixedac_pl.modules.features.levels import Levels, blocks_of
from mixedac_pl.modules.features.surface import Surface
from mixedac_pl.modules.fold_networks import FoldNetworks
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.ranks import Ranks
from mixedac_pl.seeding import seeded

_SAMPLE = 50_000
# A curve of one column bends at these standard scores, over about this width. More columns than this get none.
_KNOTS, _ROUNDING, _MOST_CURVED = (-2.0, -1.0, -0.3, 0.3, 1.0, 2.0), 0.5, 40
# A noise's spread may differ from its usual one by up to the exponential of this.
_SPREADS = 4.0
# An error is weighted by its spread to this power. At -2, the likelihood's, the hard steps would never be learned.
_POWER = -0.5
# Noise is unrelated to that of the step before. The errors of a fit to exact dynamics correlate about this much.
_MISFIT_CORRELATION = 0.4
# A column's extreme is a real bound if the second share of the log lies within the first share of its spread from it.
_NEAR, _CROWDED = 0.1, 0.005
# Rollouts stop at the first weight, and take the last step to repeat from there. A reward may come late, so within the
# length of a logged episode they go on to the second.
_TAIL, _NEGLIGIBLE, _LONGEST = 0.02, 1e-5, 2000
# About how many rollouts to make, and how many steps in all.
_ROLLOUTS, _ROLLED_STEPS = 4000, 300_000


class Forecast(NamedTuple):
    """What each copy expects of ``n`` steps, for ``M`` columns that move freely and ``B`` that move between levels.

    Attributes:
        rewards: ``[copies, n, K]``, the means of the reward and of any further outcomes.
        ending: ``[copies, n]``, the chance that the episode ends.
        change: ``[copies, n, M]``, the mean change if it goes on.
        spread: ``[copies, n, M]``, the standard deviation of its error.
        chances: ``[copies, n, B, L]``, those of the next levels.
    """

    rewards: Tensor
    ending: Tensor
    change: Tensor
    spread: Tensor
    chances: Tensor


class Rollouts(NamedTuple):
    """A policy in the model.

    Attributes:
        returns: ``[rounds, m]``, discounted, from each of ``m`` starts. They are in the order of the copies.
        beyond: The discounted share of its steps that would have left the log's range, where the log thins out.
    """

    returns: Tensor
    beyond: float


class _Rows(NamedTuple):
    """``n`` steps in order.

    Attributes:
        inputs: ``[n, k]``, standardized.
        left: ``[copies, n, M + K]``, what the linear fit leaves of the changes and the rewards, standardized.
        known: ``[n, M + K]``, marks on those that were logged, and that leave anything to learn.
        moved: ``[n]``, marks on the steps whose next state was logged.
        levels: ``[n, B, L]``, marks on the next levels.
        ends: ``[n]``, marks on terminal steps.
        can_end: Whether there are any. Asking a GPU at each step would stall it.
    """

    inputs: Tensor
    left: Tensor
    known: Tensor
    moved: Tensor
    levels: Tensor
    ends: Tensor
    can_end: bool


class DynamicsModule(FoldNetworks):
    """Networks that learn the change of state, the reward and the ending from the state and the action.

    Columns that never change are copied, those with a few levels get a chance for each, and the others move by a
    normal law whose mean and spread depend on the step. The networks learn what a linear fit leaves, and their last
    layer is then solved exactly. A sum of curves, one for each input, takes their place for each mean that it predicts
    better. Simulated states keep the logged ones' range, and any exact relation among columns.

    Args:
        network: Your own module from ``[n, k]`` to ``[n, D]``. It gets standardized inputs: the state, marks for its
            coded columns, and the action. A last layer is added. None takes two layers of SiLU units.
        hidden: The width of those layers.
        steps: How many minibatches to train on. They are one epoch.
        batch_size: Their size.
        lr: AdamW's highest learning rate.
        weight_decay: AdamW's weight decay.
        copies: How many networks to train as one batch, each without one fold of the episodes.
        seed: Fixes the first weights, the minibatches and the rollouts.

    Attributes:
        unexplained: After a fit, the share of the variance of each column's change, and then of each reward, that is
            left on held-out episodes.
    """

    actions: Tensor
    free: Tensor
    curved: Tensor
    range: Tensor
    edges: Tensor
    unit: Tensor
    linear: Tensor
    mixing: Tensor
    can_end: Tensor
    length: Tensor
    unexplained: Tensor

    def __init__(
        self,
        network: nn.Module | None = None,
        hidden: int = 64,
        steps: int = 500,
        batch_size: int = 256,
        lr: float = 0.03,
        weight_decay: float = 0.05,
        copies: int = 5,
        seed: int = 0,
    ) -> None:
        super().__init__(steps, each_epoch=steps)
        if copies < 2:
            raise InputError(f"copies is {copies}. Each is checked on a fold that it has not seen, so give at least 2.")
        self.network, self.hidden, self.steps, self.batch_size = network, hidden, steps, batch_size
        self.lr, self.weight_decay, self.copies, self.seed = lr, weight_decay, copies, seed
        self.learned = LearnedFeatures(network, hidden, steps, batch_size, lr, weight_decay, copies, seed)
        self.coded, self.moving, self.surface = Levels(), Levels(), Surface()
        for name in DynamicsModule.__annotations__:
            self.register_buffer(name, placeholder())

    def for_folds(self, copies: int, seed: int) -> "DynamicsModule":
        """An unfitted model with these settings, and a network for each fold."""
        sizes = self.hidden, self.steps, self.batch_size, self.lr, self.weight_decay
        return type(self)(self.network, *sizes, copies, self.seed + seed)

    def prepare(self, data: EpisodesDataModule) -> None:
        """Draw the sample, unless there is one."""
        if not hasattr(self, "_rows"):
            self.draw(data, data.encoder.slices)

    def draw(self, data: EpisodesDataModule, columns: Mapping[str, slice]) -> None:
        """Train on a bounded sample of a log. Neither policy plays a part."""
        batches = []
        for fold, groups in enumerate(data.folds(self.copies)):
            for log in data.episodes(data.bounded(groups, data.affordable(_SAMPLE) // self.copies)):
                counted = data.counted(log) & ~log.reward.isnan()
                batches.append((Tuples(log, torch.zeros_like(log.reward), counted), fold))
        self.take(batches, data.ranks, data.layout.action_labels, columns)

    def take(
        self,
        batches: Iterable[tuple[Tuples, int]],
        ranks: Ranks,
        labels: Sequence[str] | None,
        columns: Mapping[str, slice],
        used: Tensor | bool = True,
    ) -> None:
        """Train on these steps.

        Args:
            batches: The steps, with the place of the copy that must not see them.
            ranks: Who holds the other batches.
            labels: Those of discrete actions.
            columns: As in ``Task``.
            used: ``[d]`` bool. The other columns are neither looked at nor changed.
        """

        def fields(tuples: Tuples, fold: int) -> list[Tensor]:
            log, weight = tuples.episodes, tuples.episodes.weighted(tuples.counted.double())
            rewards = torch.column_stack([log.reward, *([] if log.outcomes is None else [log.outcomes])])
            steps = log.state * used, log.action, rewards.nan_to_num(), log.next_state * used, log.is_terminal
            return [
                (tuples.group << 32) + tuples.time,
                *steps,
                tuples.is_borrowed,
                tuples.time,
                weight,
                fold + 0 * tuples.time,
            ]

        rows = (field.to(ranks.device) for field in ranks.in_order(fields(*batch) for batch in batches))
        state, action, rewards, following, ends, borrowed, time, weight, fold = rows
        moved = ~ends & ~borrowed
        self._lay_out(state, following := torch.where(moved[:, None], following, state), labels, columns)
        self.learned.fit(StateSummary.of(inputs := self._inputs(state, action)))
        inputs, self.can_end, self.length = self.learned.standardized(inputs), ends.any(), time.max() + 1
        numbers = torch.cat([(following - state)[:, self.free], rewards], 1)
        known = nn.functional.pad(moved[:, None].expand(-1, len(self.free)), (0, rewards.shape[1]), value=True)
        levels = self.moving.marks(following) & moved[:, None, None]
        self.begin(inputs.float(), 2 * numbers.shape[1] + 1 + levels.shape[1:].numel(), weight, fold)
        self.head.data.mul_(0.1)
        self.linear = self._solved(with_intercept(inputs), numbers, moved)
        left = (numbers - with_intercept(inputs) @ self.linear) * known
        self.unit = (left.square().mean(0).sum(0) / known.sum(0).clamp(min=1)).sqrt()
        variance = numbers.masked_fill(~known, torch.nan)
        self.unexplained = (self.unit.square() / (variance - variance.nanmean(0)).square().nanmean(0)).nan_to_num(0, 0)
        left, known = (left / self.unit).nan_to_num(0).float(), known & (self.unexplained > 1e-8)
        self._rows = _Rows(inputs.float(), left, known, moved, levels.float(), ends.float(), bool(self.can_end))

    def loss(self, rows: Tensor) -> Tensor:
        """The negative log-likelihood. A wrong ending costs all that would follow, so it counts as much as the rest."""
        steps = self._rows
        left = steps.left[self.own].gather(1, rows[..., None].expand(-1, -1, steps.left.shape[2]))
        outputs = self.learned.units(steps.inputs[rows], self.own) @ self.head[self.own]
        mean, log_spread, ending, log_chances = self._parts(outputs)
        normal = (left - mean).square() * (-2 * log_spread).exp() / 2 + log_spread
        losses = (normal * ((2 + _POWER) * log_spread.detach()).exp() * steps.known[rows]).sum(2)
        if steps.can_end:
            surprise = nn.functional.binary_cross_entropy_with_logits(ending, steps.ends[rows], reduction="none")
            losses = losses + (1 + self.noises) * surprise
        if log_chances.numel():
            losses = losses - (log_chances * steps.levels[rows]).sum((2, 3))
        return self.global_mean(losses)

    @torch.no_grad()
    def on_train_end(self) -> None:
        """Solve the last layer of the means, and find how much of their error is noise."""
        steps = self._rows
        units = self.requires_grad_(False).eval().learned.units(steps.inputs)
        mean, log_spread, _, _ = self._parts((units @ self.head).double())
        left = self._solve_means(units, mean)
        self.unexplained *= (left.square() * self.held[..., None]).sum((0, 1)) / steps.known.sum(0).clamp(min=1)
        noise, seen = (left / log_spread.exp())[..., : len(self.free)], (self.seen * steps.moved)[..., None]
        lasting = ((noise[:, 1:] * noise[:, :-1]).sum((0, 1)) / noise.square().sum((0, 1))).nan_to_num(0)
        size, direction = torch.linalg.eigh((noise * seen).mT @ noise / seen.sum(1, keepdim=True).clamp(min=1e-300))
        root = direction * size.clamp(min=0).sqrt()[:, None] @ direction.mT
        self.mixing = root * (1 - lasting / _MISFIT_CORRELATION).clamp(0, 1).sqrt()
        del self._rows, self.seen, self.held, self.minibatches

    def forward(self, state: Tensor, action: Tensor, copies: slice = slice(None)) -> Forecast:
        """What some copies expect of ``[n, d]`` states and their actions, or each of its own ``[copies, n, d]``."""
        if not self.length.numel() or hasattr(self, "_rows"):
            raise InputError("The model has not been fitted.")
        inputs = self.learned.standardized(self._inputs(state, action))
        outputs = self.learned.units(inputs.float(), copies) @ self.head[copies]
        mean, log_spread, ending, log_chances = self._parts(outputs.double())
        mean, spread = self._terms(inputs) @ self.linear[copies] + mean * self.unit, log_spread.exp() * self.unit
        (change, rewards), ending = mean.tensor_split([len(self.free)], 2), ending.sigmoid() * self.can_end
        return Forecast(rewards, ending, change, spread[..., : len(self.free)], log_chances.exp())

    @property
    def noises(self) -> int:
        """``M + B``, how many random numbers a step takes."""
        return len(self.free) + len(self.moving.codes)

    @property
    def pairs(self) -> int:
        """How many pairs of opposite draws suit a mean over next states. Few levels recur, and are cheap to value."""
        if not len(self.free):
            return 8 if self.noises else 1
        return 2 if len(self.moving.codes) or self.mixing.square().sum(1).max() > 0.5 else 1

    def following(
        self, state: Tensor, forecast: Forecast, noise: Tensor, copies: slice = slice(None), margin: float = 0.0
    ) -> Tensor:
        """The ``[copies, n, d]`` next states that ``[copies, n, M + B]`` standard normal numbers stand for."""
        normal, luck = noise.tensor_split([len(self.free)], 2)
        moved = state[..., self.free] + forecast.change + forecast.spread * (normal @ self.mixing[copies])
        limits = self.range + margin * (self.edges - self.range.flip(0)).nan_to_num(0)
        state = state.expand(len(moved), -1, -1).index_copy(2, self.free, self.surface(moved).clamp(*limits))
        if not luck.numel():
            return state
        marks = (forecast.chances.cumsum(3) > torch.special.ndtr(luck)[..., None] * (1 - 1e-9)).cumsum(3) == 1
        return state * ~self.moving.columns + marks[..., self.moving.known].to(state) @ self.moving.rows

    @torch.no_grad()
    def rollouts(
        self,
        start: Tensor,
        policy: Callable[[Tensor], Distribution],
        gamma: float,
        horizon: int | None = None,
        outcome: int = 0,
        margin: float = 0.0,
    ) -> Rollouts:
        """Run a policy from ``[m, d]`` states.

        A return is the mean of two rollouts with opposite noise. Rewards are their means, and one that may end goes
        on with a smaller weight, since neither's luck would add anything. Where the log thins out, states may pass
        its range by ``margin`` times that range.
        """
        ahead = min(horizon or _LONGEST, math.log(_TAIL) / math.log(gamma) if 0 < gamma < 1 else math.inf)
        rounds = max(int(min(_ROLLOUTS, _ROLLED_STEPS / ahead)) // (2 * len(start)), 1)
        rounds = rounds if rounds < self.copies else rounds - rounds % self.copies
        each = math.ceil(rounds * len(start) / self.copies)
        state = (
            start[torch.arange(self.copies * each, device="cpu") % len(start)]
            .unflatten(0, (self.copies, -1))
            .repeat(1, 2, 1)
        )
        weight, total = torch.ones_like(state[..., 0]), torch.zeros_like(state[..., 0])
        steps, beyond = weight.sum(), total.sum()
        with seeded(self.seed):
            for step in range(1, 1 + (horizon or _LONGEST)):
                action = policy(state.flatten(0, 1)).sample().to(state.device)
                forecast = self(state, action.view(*weight.shape, *[-1] * action.is_floating_point()))
                reward, carry = forecast.rewards[..., outcome], gamma * (1 - forecast.ending)
                total += weight * reward
                if (weight := weight * carry).mean() < (_NEGLIGIBLE if horizon or step < self.length else _TAIL):
                    break
                noise = torch.randn(self.copies, each, self.noises, dtype=state.dtype, device="cpu").to(state.device)
                state = self.following(state, forecast, torch.cat([noise, -noise], 1), margin=margin)
                is_held = (state[..., None, self.free] == self.edges).flatten(2).any(2)
                steps, beyond = steps + weight.sum(), beyond + (weight * is_held).sum()
        if horizon is None:
            total += weight * reward / (1 - (weight * carry).sum() / weight.sum()).nan_to_num(1).clamp(min=1e-4)
        returns = total.unflatten(1, (2, -1)).mean(1).flatten()[: rounds * len(start)].view(rounds, -1)
        return Rollouts(returns, float(beyond / steps))

    def _lay_out(
        self, state: Tensor, following: Tensor, labels: Sequence[str] | None, columns: Mapping[str, slice]
    ) -> None:
        both, moves = torch.cat([state, following]), (state != following).any(0)
        blocks = blocks_of(both, columns)
        self.coded.fit(both, blocks)
        self.moving.fit(both, [block for block in blocks if moves[block].any()])
        self.free = (moves & ~self.moving.columns).nonzero()[:, 0]
        self.range = torch.stack(both.aminmax(dim=0))[:, self.free]
        near = (both[:, None, self.free] - self.range).abs() < _NEAR * both.std(0)[self.free]
        self.edges = self.range.masked_fill(near.double().mean(0) > _CROWDED, torch.nan)
        self.surface.fit(both[:, self.free])
        if labels is not None:
            self.actions = label_codes(labels, ordered=True).to(state)

    def _inputs(self, state: Tensor, action: Tensor) -> Tensor:
        return torch.cat([state, self.coded(state), action if action.is_floating_point() else self.actions[action]], -1)

    def _solve_means(self, units: Tensor, mean: Tensor) -> Tensor:
        """Fit each number by the network's units, or by curves if they predict better. Returns what is left of it."""
        steps, inputs = self._rows, self._rows.inputs.double()
        low, high = inputs.aminmax(dim=0)
        self.curved = ((inputs > low) & (inputs < high)).any(0).nonzero()[:, 0]
        self.curved = self.curved[: _MOST_CURVED * (len(self.curved) <= _MOST_CURVED)]
        basis = torch.cat([units, with_intercept(inputs).expand(self.copies, -1, -1)], 2)
        thetas, lefts = [], []
        for own, numbers in ((basis, steps.left - mean), (self._terms(inputs), steps.left.double())):
            thetas.append(self._solved(own, numbers, steps.moved) * steps.known.any(0))
            lefts.append((numbers - own @ thetas[-1]) * steps.known)
        # Curves cannot see what two inputs do together, so they must lead by two standard errors.
        lead = ((lefts[0].square() - lefts[1].square()) * self.held[..., None]).sum(0)
        adds_up = lead.sum(0) > 2 * lead.norm(dim=0)
        self.curved = self.curved[: len(self.curved) * bool(adds_up.any())]
        (of_units, straight), corners = thetas[0].tensor_split([units.shape[2]], 1), len(self.curved) * len(_KNOTS)
        head = self.head[..., : len(adds_up)]
        head.add_(of_units).mul_(~adds_up)
        self.linear = nn.functional.pad(self.linear + straight * self.unit * ~adds_up, (0, 0, corners, 0))
        self.linear += thetas[1][:, -self.linear.shape[1] :] * self.unit * adds_up
        return torch.where(adds_up, lefts[1], lefts[0])

    def _terms(self, inputs: Tensor) -> Tensor:
        """A rounded corner at each knot of each curved column, the inputs, and 1."""
        corners = (inputs[..., self.curved, None] - inputs.new_tensor(_KNOTS)).square_().add_(_ROUNDING**2).sqrt_()
        return with_intercept(torch.cat([corners.flatten(-2), inputs], -1))

    def _parts(self, outputs: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Standardized means, the logarithms of their spreads, the ending's logit, and the levels' log-chances."""
        count, known = len(self.unit), self.moving.known
        mean, spread, ending, logits = outputs.tensor_split([count, 2 * count, 2 * count + 1], 2)
        logits = logits.unflatten(2, known.shape).masked_fill(~known, -1e9)
        # A softmax along a short last axis is many times slower.
        log_chances = logits.transpose(1, 3).log_softmax(1).transpose(1, 3)
        return mean, _SPREADS * (spread / _SPREADS).tanh(), ending[..., 0], log_chances

    def _solved(self, basis: Tensor, numbers: Tensor, moved: Tensor) -> Tensor:
        """Each copy's regression of the changes, on the steps that have one, and of the rewards."""
        changes, rewards = numbers.tensor_split([len(self.free)], -1)
        of_changes = self.regressed(basis, changes, moved & bool(len(self.free)))
        return torch.cat([of_changes, self.regressed(basis, rewards, torch.ones_like(moved))], 2)
