"""What all candidate fits of one log share: a sample in folds, its scales, and the weights toward the queries."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from mixedac_pl.auto.markov_check import past_share
from mixedac_pl.auto.neighbors import Interest, Support, thinned
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.choices import Choices
from mixedac_pl.functional.equations import Discounted
from mixedac_pl.functional.landmarks import distinct_rows
from mixedac_pl.functional.solvers import regress
from mixedac_pl.functional.traces import carry_forward
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.features.kernel import TABLE_LIMIT, KernelFeatures, MaternKernel

__all__: list[str] = []

# The memory's spread as a share of the state's. It is a correction, and must not drown the state in distances.
_MEMORY_SHARE = 0.2
_QUERIES, _PROBES, _PAIRS = 256, 128, 2048
# The shares of episodes that must end at the last step for a time limit, and at all for time to be tried.
_AT_LIMIT, _ENDING = 0.1, 0.9
# A state that leaves less than this share of the time's variance open has a clock of its own.
_CLOCK = 0.01
_FEW_LEVELS, _ENOUGH_EPISODES = 3, 20
# As a kurtosis, of which a normal has 3.
_HEAVY_TAILS = 6.0
_WEAK_OVERLAP = 0.05
_MUCH_HIDDEN = 0.02
# A log is large past this many steps, or this many numbers in its states.
_LARGE_LOG, _LARGE_CELLS = 200_000, 2**25
_GROWS_FROM, _MOST_GROWTH = 100_000, 2.5


class SelectionSample:
    """Turns chunks of a log into the batches that candidates are fitted on. Their states carry a memory.

    Args:
        folds: The folds, and the sample that sets every scale.
        decays: Those of the action history.
        equations: What the values mean.
        steps: The size of the whole log.
        query: The ``[m, d]`` states to weight the fit toward. None takes the starts.
        everywhere: Whether all logged states matter alike, and not those.

    Attributes:
        batches: The sample.
        is_large: Whether the whole log is worth short cuts.
        growth: That of ``growth_of``.
        plenty: Below 1 where episodes are so few that a fit could follow the luck of their starts.
        history: Appends the memory, which is the action history and, where episodes end, the time.
        remembering: The sample's states with their memory. Those that matter to the queries tend to come first.
        forgetful: The same, with the memory marked as constant so that feature maps pass over it. Under a time limit
            that the state does not show, the time stays.
        action: The action that was taken in each of those states.
        queries: Some of the queries, each with the memory of a start.
        probes: Some logged steps near them, for action values.
        is_table: Whether pairs of state and action are so few that a kernel can take any values on them.
        support: Measures how far states lie from the sample.
        overlap: The ratios' effective sample size, as a share of the steps. It is 0 without ratios.
        has_weak_overlap: Whether that is too little for state values.
        reward_range: The least and the greatest reward.
        reward_unit: The size of the largest, or 1 if all are 0.
        has_jumps: Whether a step can bring what most do not: an end, a far reward, or another than a usual one.
        least_jump: Where rewards take only a few values, their range. Any step might have had another of them.
        has_terminals: Whether any episode ends.
        is_single: Whether nothing after a decision counts.
        on_policy: Whether every ratio is 1.
    """

    def __init__(
        self,
        folds: Folds,
        decays: Sequence[float],
        equations: Discounted,
        steps: int,
        query: Tensor | None = None,
        everywhere: bool = False,
    ) -> None:
        self.folds, self.equations, self.gamma, self.steps = folds, equations, equations.discount, steps
        self.growth, self.plenty = growth_of(steps), min(folds.groups / _ENOUGH_EPISODES, 1.0)
        self.is_large = steps > folds.data.affordable(_LARGE_LOG, _LARGE_CELLS)
        self._blocks: dict[tuple[int, int], dict[int, Tensor]] = {}
        # One step must not outweigh a whole log. The limit grows with the log, so its bias vanishes.
        self.log_cap = math.log(max(100, math.sqrt(steps)))
        rows = [(one, [one.episodes.state, one.episodes.action, one.group, one.time]) for one in folds.chunks]
        state, action, group, time = folds.draw(rows)
        self.labels, states = folds.chunks[0].episodes.action_labels, StateSummary.of(state)
        limited, ending = self._ends()
        timed = bool(self.gamma) and (limited or ending) and not _shows_time(states, time)
        self.history = ActionHistory(decays if self.gamma and bool(time.any()) else (), timed)
        self.history.fit(action, self.labels)
        self.support, self.interest = Support(), None
        self.support.fit(states, group)
        self.is_even = everywhere or (query is None and not time.any())
        self._of_starts = query is None and not everywhere and not time.all()
        if query is None:
            query = state[time == 0] if self._of_starts else state
        query = thinned(query, _QUERIES).to(state)
        self.queries, self._unit = self.history(query), 1.0
        if not self.is_even:
            self.interest = Interest()
            self.interest.fit(states, query)
        batches = [batch for chunk in folds.chunks for batch in self.deal(chunk)]
        self._unit = float(folds.ranks.total(batch.occupancy.sum() for batch in batches)) / folds.steps
        self.batches = [batch._replace(occupancy=batch.occupancy / self._unit) for batch in batches]
        self._summarize(state.shape[1], timed and limited)
        ratios = [batch.tuples.log_ratio.exp().nan_to_num(0) for batch in batches]
        total, squares, off = folds.ranks.total([one.sum(), one @ one, (one - 1).abs().sum()] for one in ratios)
        self.overlap = float(total.square() / squares.clamp(min=1e-300)) / folds.steps
        self.has_weak_overlap = self.overlap < _WEAK_OVERLAP
        self._measure_rewards()
        self.on_policy = float(off) < 1e-5 * folds.steps

    @cached_property
    def past_share(self) -> float:
        """How much of some outcome only the past explains. It is 0 for a Markov state."""
        return past_share(self.folds, self.batches, self.forgetful, self.history) if self.gamma else 0.0

    @property
    def hides_much(self) -> bool:
        """Whether the state leaves out so much that what rests on its being Markov is better left undone."""
        return self.past_share > _MUCH_HIDDEN

    def deal(self, tuples: Tuples, longest: int = 2**62, by_fold: bool = True) -> Iterator[FoldBatch]:
        """A chunk's batches, with at most ``longest`` steps of each episode in one."""
        episodes, interest = tuples.episodes, torch.ones_like(tuples.log_ratio)
        occupancy = interest
        if self.interest is not None:
            interest = self.interest(episodes.state)
            occupancy = carry_forward(interest, self.gamma * (episodes.position > 0).to(interest))
            occupancy = occupancy ** (self.plenty**2) / self._unit
        return self.folds.deal(self.extend(tuples), interest, occupancy, longest, by_fold)

    def asked(self, batch: FoldBatch) -> Tensor:
        """The ``[n]`` weights of the logged states that stand in for those that the question is about."""
        return (batch.tuples.time == 0).to(batch.interest) if self._of_starts else batch.interest

    def extend(self, tuples: Tuples) -> Tuples:
        """The same steps with their memory, and with their ratios capped."""
        log_ratio = tuples.log_ratio.clamp(max=self.log_cap)
        return Tuples(self.history.extend(tuples.episodes), log_ratio, tuples.counted, tuples.choices)

    def blocks(self, place: int, count: int) -> dict[int, Tensor]:
        """The rows of the batch at ``place``, by which of ``count`` blocks of episodes they are in."""
        if (place, count) not in self._blocks:
            block = (self.folds.order[self.batches[place].tuples.group] % count).cpu()
            rows = {index: (block == index).nonzero()[:, 0] for index in block.unique().tolist()}
            self._blocks[place, count] = {index: part.to(self.queries.device) for index, part in rows.items()}
        return self._blocks[place, count]

    def _measure_rewards(self) -> None:
        mine = torch.cat([chunk.episodes.reward for chunk in self.folds.chunks]).cpu()
        rewards = torch.cat(self.folds.ranks.gather(mine))
        distinct, counts = rewards.unique(return_counts=True)
        levels, squares = distinct.tolist(), ((rewards - rewards.mean()) / rewards.std()).square()
        is_smooth = counts.max() < len(rewards) / 4 and squares.square().mean() < _HEAVY_TAILS
        self.has_jumps = self.has_terminals or not is_smooth
        self.reward_range = low, high = levels[0], levels[-1]
        self.reward_unit = max(abs(low), abs(high)) or 1.0
        self.least_jump = (high - low or self.reward_unit) * (len(levels) <= _FEW_LEVELS)

    def _ends(self) -> tuple[bool, bool]:
        """Whether episodes end at a time limit, and whether most of them end at all."""
        logs = [chunk.episodes for chunk in self.folds.chunks]
        mine = [torch.stack([log.first_step + log.length, log.terminal.long()]).cpu() for log in logs]
        end, terminal = torch.cat([part for rank in self.folds.ranks.gather(mine) for part in rank], 1)
        self.is_single = not self.gamma or bool(terminal.all() and end.max() == 1)
        self.has_terminals, last = bool(terminal.any()), terminal[end == end.max()]
        limited = bool(end.max() > 1 and last.double().mean() > 0.9 and last.sum() >= _AT_LIMIT * len(end))
        return limited, bool(end.max() > 1 and terminal.double().mean() >= _ENDING)

    def _summarize(self, width: int, keeps_time: bool) -> None:
        def fields(batch: FoldBatch) -> list[Tensor]:
            log, choices = batch.tuples.episodes, batch.tuples.choices
            return [batch.occupancy, batch.interest, log.state, log.action, *(choices[0] if choices else ())]

        occupancy, interest, state, action, *choices = self.folds.draw(
            [(one.tuples, fields(one)) for one in self.batches]
        )
        # Sorting by exponential waiting times draws without replacement, in proportion to the rates.
        generator = torch.Generator().manual_seed(self.folds.seed)
        waits = torch.empty(len(state), dtype=state.dtype).exponential_(generator=generator).to(state)
        order, near = (waits / (occupancy + 0.5)).argsort(), (waits / (interest + 1e-9)).argsort()[:_PROBES]
        mean, std, sample = StateSummary.of(state[order])
        visible, memory, clock = std.split([width, self.history.width - self.history.time, int(self.history.time)])
        damping = (memory.count_nonzero().double() / visible.count_nonzero().clamp(min=1)).sqrt() / _MEMORY_SHARE
        self.remembering = StateSummary(mean, torch.cat([visible, memory * damping, clock]), sample)
        self.forgetful = StateSummary(mean, torch.cat([visible, memory * 0, clock * keeps_time]), sample)
        self.action, self.probes = action[order], None
        pairs = torch.cat([sample * (self.forgetful.std > 0), self.action.reshape(len(sample), -1)], 1)[:_PAIRS]
        self.is_table = len(distinct_rows(pairs)) <= TABLE_LIMIT
        if choices:
            self.probes = _single_steps(state[near], action[near], Choices(*choices).take(near), self.labels)


def growth_of(steps: int) -> float:
    """By how much a large log raises the size of the sample, and with it that of the networks."""
    return min(max(steps / _GROWS_FROM, 1) ** (1 / 3), _MOST_GROWTH)


def _single_steps(state: Tensor, action: Tensor, choices: Choices, labels: tuple[str, ...] | None) -> Tuples:
    zero, one = state.new_zeros(len(state)), torch.ones(len(state), dtype=torch.long, device=state.device)
    episodes = Episodes(state, action, zero, one, state, one.bool(), one - 1, one - 1, labels)
    return Tuples(episodes, zero, one.bool(), (choices, choices))


def _shows_time(states: StateSummary, time: Tensor) -> bool:
    """A second clock would add nothing, and would put queries in mid-episode where no step was logged."""
    features, time = KernelFeatures(MaternKernel(), linear=True), time.to(states.mean)[:, None]
    features.fit(states)
    (seen, held), (known, wanted) = (rows.tensor_split(2) for rows in (with_intercept(features(states.sample)), time))
    error = held @ regress(seen.T @ seen, seen.T @ known, 1e-4) - wanted
    return bool(error.square().mean() <= _CLOCK * time.var(correction=0))
