"""What all candidates of one log share: a sample in folds, its scales, and the weights toward the queries."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks.markov import past_share
from mixedac_pl.auto.checks.timing import Timing
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.neighbors import Interest, Support, thinned
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Peers
from mixedac_pl.functional.choices import Choices
from mixedac_pl.functional.equations import Discounted
from mixedac_pl.functional.landmarks import distinct_rows
from mixedac_pl.functional.traces import carry_forward
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.features.kernel import TABLE_LIMIT
from mixedac_pl.modules.features.table import keys_of

T = TypeVar("T")

# No target's width shrinks a chunk of this size, so that all peers' batches hold the same steps.
_PEER_CHUNK = 2048


class Sample:
    """Turns chunks of a log into the batches that candidates are fitted on. Their states carry a memory.

    Args:
        folds: The folds, and the steps that set every scale.
        decays: Those of the action history.
        equations: What the values mean.
        asked: The states to weight the fit toward.
        columns: As in ``Task``.
        peers: Likewise.

    Attributes:
        batches: The sample.
        discount: That under which candidates are fitted and compared.
        steps: The size of the whole log.
        outcome: Stands for the rewards in the key of whatever they enter.
        timing: How episodes end, and whether the step's number matters.
        history: Appends the memory, which is the action history and, if it matters, the time.
        states: Some of the sample's states with their memory. Those that matter to the queries tend to come first.
        action: The action that was taken in each of those states.
        probes: Some logged steps near the queries.
        support: Measures how far states lie from the sample.
        sufficiency: From 0 to 1, how far there are enough episodes to tell the queries' states from the others.
    """

    def __init__(
        self,
        folds: Folds,
        decays: Sequence[float],
        equations: Discounted,
        asked: Asked,
        columns: Mapping[str, slice],
        peers: Peers,
    ) -> None:
        self.asked, self.columns, self.peers, query = asked, columns, peers, asked.query
        self.folds, self.equations, self.discount, self.steps = folds, equations, equations.discount, folds.data.steps()
        self.sufficiency = min(folds.groups / constants.ENOUGH_EPISODES, 1.0)
        rows = [(one, [one.episodes.state, one.episodes.action, one.group, one.time]) for one in folds.chunks]
        state, action, group, time = folds.draw(rows)
        self.labels, visible = folds.data.layout.action_labels, StateSummary.of(state)
        self.outcome = self.outcome_of(folds.chunks)
        self.timing = self.once(("timing", self.outcome), lambda: Timing(folds, bool(self.discount)))
        decays = decays if self.discount and time.any() else ()
        self.history = ActionHistory(decays, self.timing.is_hidden, self.timing.last)
        self.history.fit(action, self.labels)
        self.support, self.interest, self._unit = Support(), None, 1.0
        self.support.fit(visible, group)
        if not (asked.everywhere or equations.restarts) and (query is not None or time.any()):
            query = query if query is not None else state if time.all() else state[time == 0]
            self.interest = Interest()
            self.interest.fit(visible, thinned(query, constants.PROBES).to(state))
        batches = self.dealt(folds.chunks)
        self._unit = float(folds.ranks.total(batch.occupancy.sum() for batch in batches)) / folds.steps
        self.batches = [batch._replace(occupancy=batch.occupancy / self._unit) for batch in batches]
        self.states, self.action, self.probes = self._drawn()

    @property
    def is_large(self) -> bool:
        """Whether the whole log is worth short cuts."""
        return self.steps > self.folds.data.affordable(constants.LARGE_LOG, 4 * constants.SAMPLE_CELLS)

    @cached_property
    def is_table(self) -> bool:
        """Whether pairs of state and action are so few that a kernel can take any values on them."""
        states = self.forgetful
        pairs = torch.cat([states.sample * (states.std > 0), self.action.reshape(len(states.sample), -1)], 1)
        return len(distinct_rows(pairs[: 5 * TABLE_LIMIT])) <= TABLE_LIMIT

    @cached_property
    def recurs(self) -> bool:
        """Whether most steps are in a state that the log has more than once."""
        counts = keys_of(self.states.sample[:, self.present]).unique(return_counts=True)[1]
        # A state that the draw has twice stands for many that only the whole log has twice.
        scale = min(self.steps, constants.LARGE_LOG) / counts.sum()
        return bool(counts[counts > 1].sum() / counts.sum() * scale.sqrt() > 0.5)

    @cached_property
    def forgetful(self) -> StateSummary:
        """``states`` with the action history marked as constant, so that feature maps pass over it."""
        return self.states._replace(std=self.states.std.index_fill(0, self._memory, 0))

    @property
    def width(self) -> int:
        """How many columns a state has without its memory."""
        return len(self.support.center)

    @cached_property
    def present(self) -> Tensor:
        """``[d]`` bool, all columns but those of the action history."""
        return torch.ones_like(self.states.std, dtype=torch.bool).index_fill(0, self._memory, False)

    @cached_property
    def overlap(self) -> float:
        """The ratios' effective sample size, as a share of the steps. It is 0 without ratios."""
        ratios = (batch.tuples.log_ratio.exp().nan_to_num(0) for batch in self.batches)
        total, squares = self.folds.ranks.total([one.sum(), one @ one] for one in ratios)
        return float(total.square() / squares.clamp(min=1e-300)) / self.folds.steps

    @property
    def on_policy(self) -> bool:
        """Whether all ratios are the same."""
        return self.overlap > 1 - 1e-9

    @cached_property
    def past_share(self) -> float:
        """How much of some outcome only the past explains. It is 0 for a Markov state."""
        if not self.discount:
            return 0.0
        return self.once(
            ("past", self.outcome), lambda: past_share(self.folds, self.batches, self.forgetful, self.history)
        )

    @cached_property
    def valued(self) -> Tensor:
        """The queries or else the starts, with their memory."""
        state = self.folds.data.source.starts if self.asked.query is None else self.asked.query
        return self.history(state.to(self.states.mean), self.asked.history)

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        """Something that is made for the first fit that asks for it under this key, and serves the others."""
        if (key := (key, self.folds.steps)) not in self.peers.work:
            self.peers.work[key] = make()
        return self.peers.work[key]

    def outcome_of(self, batches: Sequence[Tuples | FoldBatch]) -> float:
        """A number that tells the sample's rewards from those of another outcome."""
        return self._fingerprint(batches, lambda tuples: [tuples.episodes.reward])

    def under_peers(self) -> list[list[FoldBatch]]:
        """``batches`` for each peer whose choices are known, in an order that does not depend on theirs."""

        def fields(tuples: Tuples) -> list[Tensor]:
            return [tuples.episodes.reward, *(part.flatten(1) for part in tuples.choices[0])]  # type: ignore[index]

        each = (self.folds.chunks_of(self._peer(log)) for log in self.peers.logs)
        known = [self.dealt(chunks) for chunks in each if chunks[0].choices is not None]
        return sorted(known, key=lambda batches: self._fingerprint(batches, fields)) or [self.batches]

    def outcomes(self) -> dict[float, EpisodesDataModule]:
        """The log under each ``outcome`` of the peers, in an order that does not depend on theirs."""
        found = {self.outcome_of(self.folds.chunks_of(data)): data for data in map(self._peer, self.peers.logs)}
        return dict(sorted(found.items())) or {self.outcome: self.folds.data}

    def wider(self, steps: int) -> Folds:
        """The same folds, with up to so many steps."""
        return Folds(self.folds.data, self.folds.count, self.folds.data.affordable(steps, constants.SAMPLE_CELLS))

    def _peer(self, log: Episodes) -> EpisodesDataModule:
        data = InMemoryDataModule(log, chunk_steps=_PEER_CHUNK, seed=self.folds.seed).with_ranks(self.folds.ranks)
        # What is fitted to these takes no ratios.
        return data.with_behavior(lambda decisions: torch.zeros_like(decisions.target_logprob))

    def _fingerprint(self, batches: Sequence[Tuples | FoldBatch], fields: Callable[[Tuples], list[Tensor]]) -> float:
        steps = (one.tuples if isinstance(one, FoldBatch) else one for one in batches)
        keys = (keys_of(torch.column_stack([tuples.luck, *fields(tuples)])) % 2**30 for tuples in steps)
        return float(self.folds.ranks.total([own.sum().double()] for own in keys)[0])

    def deal(self, tuples: Tuples, longest: int = 2**62, by_fold: bool = True) -> Iterator[FoldBatch]:
        """A chunk's steps with their weights toward the queries, split as ``Folds.deal`` does."""
        episodes, interest = tuples.episodes, torch.ones_like(tuples.log_ratio)
        occupancy = interest
        if self.interest is not None:
            interest = self.interest(episodes.state)
            occupancy = carry_forward(interest, self.discount * (episodes.position > 0).to(interest))
            occupancy = occupancy ** (self.sufficiency**2) / self._unit
        return self.folds.deal(self.extend(tuples), interest, occupancy, longest, by_fold)

    def dealt(self, chunks: Iterable[Tuples]) -> list[FoldBatch]:
        """The batches of all of some chunks."""
        return [batch for chunk in chunks for batch in self.deal(chunk)]

    def extend(self, tuples: Tuples) -> Tuples:
        """The same steps with their memory, and with their ratios capped."""
        log_ratio = tuples.log_ratio.clamp(max=math.log(max(constants.RATIO_CAP, math.sqrt(self.steps))))
        return Tuples(self.history.extend(tuples.episodes), log_ratio, tuples.counted, tuples.choices)

    @property
    def _memory(self) -> Tensor:
        """The columns of the action history."""
        visible = self.support.center
        return len(visible) + torch.arange(self.history.width - self.history.time, device=visible.device)

    def _drawn(self) -> tuple[StateSummary, Tensor, Tuples]:
        def fields(batch: FoldBatch) -> list[Tensor]:
            log, choices = batch.tuples.episodes, batch.tuples.choices
            return [batch.occupancy, batch.interest, log.state, log.action, *(choices[0] if choices else ())]

        drawn = self.folds.draw([(batch.tuples, fields(batch)) for batch in self.batches])
        occupancy, interest, state, action, *choices = drawn
        # Sorting by exponential waiting times draws without replacement, in proportion to the rates.
        generator = torch.Generator().manual_seed(self.folds.seed)
        waits = torch.empty(len(state), dtype=state.dtype, device="cpu").exponential_(generator=generator).to(state)
        order, near = (waits / (occupancy + 0.5)).argsort(), (waits / (interest + 1e-9)).argsort()[: constants.PROBES]
        states, width = StateSummary.of(state[order]), len(self.support.center)
        if self.equations.restarts and not self.timing.has_terminals:
            # A clock never comes back to a value that was logged.
            states.std[:width] *= ~self.timing.clocks
        columns = states.std[self._memory].count_nonzero().double() / states.std[:width].count_nonzero().clamp(min=1)
        states.std[self._memory] *= columns.sqrt() / constants.MEMORY_SHARE
        near = near[interest[near] > 0]
        chosen = Choices(*choices).take(near) if choices else None
        return states, action[order], single_steps(state[near], action[near], chosen, self.labels)


def growth_of(steps: int) -> float:
    """By how much a large log raises the size of the sample, and with it that of the kernels and networks."""
    return min(max(steps / constants.GROWS_FROM, 1) ** (1 / 3), constants.MOST_GROWTH)


def require_endings(data: EpisodesDataModule, equations: Discounted) -> None:
    """Refuse a sum that has neither a discount nor an end."""
    if equations.discount == 1:
        some = data.episodes(data.bounded("all", constants.LARGE_LOG, least=100))
        if not some.total(lambda log: log.is_terminal.sum()):
            raise InputError("gamma is 1, but no episode ends in a terminal step. Give a gamma below 1, or a horizon.")


def single_steps(state: Tensor, action: Tensor, choices: Choices | None, labels: tuple[str, ...] | None) -> Tuples:
    """Episodes of one terminal step each, on which to evaluate a fit."""
    zero, one = state.new_zeros(len(state)), torch.ones(len(state), dtype=torch.long, device=state.device)
    episodes = Episodes(state, action, zero, one, state, one.bool(), one - 1, one - 1, labels)
    return Tuples(episodes, zero, one.bool(), choices and (choices, choices))
