"""What all candidate fits of one log share: its folds, the action history, and the weights toward the queries."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mixedac_pl.auto.neighbors import Interest, Support, thinned
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.datamodules.folds import FoldBatch, Folds
from mixedac_pl.functional.traces import carry_forward
from mixedac_pl.modules.features.history import ActionHistory

__all__: list[str] = []

# The memory's spread as a share of the state's. It is a correction, and must not drown the state in distances.
_MEMORY_SHARE = 0.2
_QUERIES = 256


class Outlook:
    """Turns chunks of a log into the batches that candidates are fitted on.

    Args:
        folds: The folds, and the sample that sets every scale.
        history: It is fitted here.
        query: The ``[m, d]`` states to weight the fit toward.
        gamma: The discount.
        steps: The size of the whole log.

    Attributes:
        batches: The sample.
        remembering: The sample's states with their memory. Those that matter to the queries tend to come first.
        forgetful: The same, with the memory's columns marked as constant so that feature maps pass over them.
        queries: Some of the queries, each with the memory of a start.
        support: Measures how far states lie from the sample.
    """

    def __init__(self, folds: Folds, history: ActionHistory, query: Tensor, gamma: float, steps: int) -> None:
        self.folds, self.history, self.gamma = folds, history, gamma
        # One step must not outweigh a whole log. The limit grows with the log, so its bias vanishes.
        self.log_cap = math.log(max(100, math.sqrt(steps)))
        sample = [chunk.episodes for chunk in folds.chunks]
        state, action, group = folds.draw([(part, [part.state, part.action, folds.place(part)]) for part in sample])
        states = _summary(state)
        self.interest, self.support = Interest(), Support()
        history.fit(action, sample[0].action_labels)
        query = thinned(query, _QUERIES).to(state)
        self.queries = history(query)
        self.interest.fit(states, query)
        self.support.fit(states, group)

        self.unit = 1.0
        batches = [batch for chunk in folds.chunks for batch in self.deal(chunk)]
        self.unit = float(folds.total([[batch.occupancy.sum()] for batch in batches])[0]) / folds.steps
        self.batches = [batch._replace(occupancy=batch.occupancy / self.unit) for batch in batches]
        self.remembering, self.forgetful = self._summaries(state.shape[1])

    def deal(self, tuples: Tuples, longest: int = 2**62) -> Iterator[FoldBatch]:
        """A chunk's batches, with at most ``longest`` steps of each episode in one."""
        episodes = tuples.episodes
        interest = self.interest(episodes.state)
        occupancy = carry_forward(interest, self.gamma * (episodes.position > 0).to(interest)) / self.unit
        extended = Tuples(self.history.extend(episodes), tuples.log_ratio.clamp(max=self.log_cap), tuples.counted)
        return self.folds.deal(extended, interest, occupancy, longest)

    def _summaries(self, width: int) -> tuple[StateSummary, StateSummary]:
        rows = [(batch.tuples.episodes, [batch.tuples.episodes.state, batch.occupancy]) for batch in self.batches]
        state, occupancy = self.folds.draw(rows)
        # Sorting by exponential waiting times draws without replacement, in proportion to the rates.
        waits = torch.empty(len(state), dtype=state.dtype).exponential_(
            generator=torch.Generator().manual_seed(self.folds.seed)
        )
        mean, std, sample = _summary(state[(waits.to(state) / (occupancy + 0.5)).argsort()])
        visible, memory = std[:width], std[width:]
        damping = (memory.count_nonzero().double() / visible.count_nonzero().clamp(min=1)).sqrt() / _MEMORY_SHARE
        remembering, forgetful = (torch.cat([visible, memory * factor]) for factor in (damping, 0))
        return StateSummary(mean, remembering, sample), StateSummary(mean, forgetful, sample)


def _summary(state: Tensor) -> StateSummary:
    # Measured from a logged state, a constant column is exactly 0 and a large offset cancels.
    std, mean = torch.std_mean(state - state[0], 0, correction=0)
    mean = mean + state[0]
    return StateSummary(mean, torch.where(std > 1e-14 * mean.abs(), std, 0), state)
