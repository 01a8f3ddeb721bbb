"""The target's choice after an episode's last step, where the target is known only on the log's rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.functional.choices import scrambled
from mixedac_pl.logs.assembly.hot_deck import Neighbors, pool_size
from mixedac_pl.logs.episodes import Episodes, split_by_steps
from mixedac_pl.ranks import Ranks

_CHUNK_STEPS = 2**14


def with_last_choices(episodes: Episodes) -> Episodes:
    """``LastChoices`` for episodes in memory."""
    return LastChoices(episodes, Ranks())(episodes, torch.arange(len(episodes), device="cpu"))


class LastChoices:
    """Fills the NaN in ``last_target_probs`` or ``last_target_draws`` from the logged step with the nearest state.

    Steps with equal states give the mean of their probabilities, or the draws of one of them.

    Args:
        source: Scored episodes, in memory or streamed. All ranks must make this together.
    """

    def __init__(self, source: Any, ranks: Ranks) -> None:
        self._source, self._ranks = source, ranks
        self._cell = np.full(len(source), -1)
        like = source.select(torch.zeros(0, dtype=torch.int64, device="cpu"))
        self._name = "target_probs" if like.discrete else "target_draws"
        self._neighbors: Neighbors | None = None
        if (choices := getattr(like, self._name)) is not None and not source.terminal.all():
            self._collect(pool_size(like.state.shape[1] + choices.shape[1:].numel()))

    def __call__(self, chunk: Episodes, index: Tensor) -> Episodes:
        """Complete the source's episodes at ``index``."""
        if self._neighbors is None:
            return chunk
        last = getattr(chunk, f"last_{self._name}")
        if last is None:
            last = self._choices.new_full((len(chunk), *self._choices.shape[1:]), torch.nan)
        unknown = last.isnan().flatten(1).any(1) & ~chunk.terminal
        episodes = np.arange(len(self._cell))[index.numpy()] if index.dtype == torch.bool else index.numpy()
        # A streamed log is loaded many times, and searched once.
        if (new := unknown.numpy() & (self._cell[episodes] < 0)).any():
            self._cell[episodes[new]] = self._neighbors.nearest(chunk.last_state.numpy()[new], np.zeros(new.sum()))
        place = cell = torch.from_numpy(self._cell[episodes])[unknown]
        if not chunk.discrete:
            share = scrambled(chunk.group, chunk.first_step + chunk.length, 2)[unknown]
            place = self._ends[cell] - 1 - (share * self._sizes[cell]).long()
        return replace(chunk, **{f"last_{self._name}": last.index_put((unknown,), self._choices[place])})

    def _collect(self, most: int) -> None:
        source = self._source
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(source)))
        chosen = split_by_steps(order, source.length[order], most)[0]
        stride, offset = max(1, int(source.length[chosen].sum()) // most), source.length.cumsum(0) - source.length
        chosen = chosen[source.owned[chosen]] if hasattr(source, "owned") else chosen

        def steps(index: Tensor) -> list[Tensor]:
            chunk = source.select(index)
            row, time = offset[index][chunk.episode] + chunk.position, chunk.first_step[chunk.episode] + chunk.position
            return [field[row % stride == 0] for field in (row, chunk.state, time, getattr(chunk, self._name))]

        parts = split_by_steps(chosen, source.length[chosen], min(most, _CHUNK_STEPS))
        state, time, choices = self._ranks.in_order(map(steps, parts))
        if not len(state):
            return
        self._neighbors = Neighbors(state.numpy(), np.zeros(len(state)), time.numpy(), int((~source.terminal).sum()))
        cell = torch.from_numpy(self._neighbors.cell)
        self._sizes = cell.bincount()
        self._ends, self._choices = self._sizes.cumsum(0), choices[cell.argsort(stable=True)]
        if source.discrete:
            sums = choices.new_zeros(len(self._sizes), choices.shape[1]).index_add_(0, cell, choices)
            self._choices = sums / self._sizes[:, None]
