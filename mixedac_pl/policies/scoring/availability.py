"""The logger's chances where a column says that an action was not available.

Trials often log the chance that was planned on every row, also where nobody could be reached.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs import Episodes, Shard, StateColumn, StateEncoder
from mixedac_pl.logs.log import Column
from mixedac_pl.policies.calling.aligned import Situations
from mixedac_pl.policies.calling.labels import listing, number_of
from mixedac_pl.policies.scoring.fill import situations_of

# An action that was due this often fails to come by chance once in a thousand logs.
_DUE = 7.0
Loaded = tuple[Episodes, dict[str, Tensor]]  # Some episodes, with their columns outside the state.


class Gate(NamedTuple):
    """A yes/no column, in the state or outside it, and the place of the action whose availability it tells."""

    column: StateColumn | Column
    encoder: StateEncoder
    action: int | None

    def is_open(self, steps: Situations) -> Tensor:
        """Where it says yes. It must answer on every row."""
        (cells, labels), subject = self._read(steps), f"The column {self.column.name}"
        if np.isnan(cells).any():
            raise InputError(f"{subject} has missing values. Say yes or no on every row.")
        return yes_or_no(cells if labels is None else np.array(labels)[cells.astype(int)], subject)

    def is_closed(self, steps: Situations) -> Tensor:
        """Where it says no."""
        cells, labels = self._read(steps)
        noes = [0] if labels is None else [at for at, label in enumerate(labels) if number_of(label) == 0]
        return torch.from_numpy(np.isin(cells, noes))

    def _read(self, steps: Situations) -> tuple[np.ndarray, tuple[str, ...] | None]:
        if isinstance(column := self.column, Column):
            return steps.columns[column.name].cpu().numpy(), column.labels
        own = steps.state[:, self.encoder.slices[column.name]]
        return StateEncoder((column,), ()).compress(own)[:, 0], column.categories


class Availability:
    """Finds the actions that each gate bars: those never taken where it is closed, against their logged chances."""

    def __init__(self, gates: Sequence[Gate], chunks: Iterable[Loaded], shard: Shard) -> None:
        self._gates = gates
        parts = shard.together(lambda: torch.stack([self._count(*chunk) for chunk in chunks]).sum(0))
        taken, due = torch.stack(parts).sum(0)
        named = torch.tensor([[place == gate.action for place in range(due.shape[1])] for gate in gates], device="cpu")
        self.barred: Tensor = (taken == 0) & torch.where(named, due > 0, due > _DUE)

    def __call__(self, chunk: Episodes, columns: dict[str, Tensor]) -> Episodes:
        """Set the barred actions' chances to 0, and scale up the others."""
        closed, chances = self._read(chunk, columns)
        kept = chances * (closed.T @ self.barred.to(closed) == 0)
        share = torch.where((kept < chances).any(1), kept.sum(1), 1)
        assert chunk.behavior_logprob is not None
        probs = None if chunk.behavior_probs is None else kept / share[:, None]
        logprob = (chunk.behavior_logprob - share.log()).clamp(max=0)
        return replace(chunk, behavior_logprob=logprob, behavior_probs=probs)

    def _count(self, chunk: Episodes, columns: dict[str, Tensor]) -> Tensor:
        closed, chances = self._read(chunk, columns)
        taken = closed.new_zeros(len(closed), chances.shape[1]).index_add_(1, chunk.action, closed)
        return torch.stack([taken, closed @ chances]).cpu()

    def _read(self, chunk: Episodes, columns: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """``[gates, n]``, 1 where a gate is closed, and the logged ``[n, A]`` chances, 0 where they are not known."""
        rows, count = situations_of(chunk, columns, slice(None)), len(chunk.action_labels or ())
        closed = torch.stack([gate.is_closed(rows) for gate in self._gates]).to(chunk.reward)
        if rows.behavior is not None:
            return closed, rows.behavior
        assert chunk.behavior_logprob is not None
        is_uniform = (chunk.behavior_logprob + math.log(count)).abs() < 0.02
        return closed, is_uniform.to(closed)[:, None].expand(-1, count) / count


def yes_or_no(answer: Any, subject: str) -> Tensor:
    """Read an answer for each state, however it is spelled."""
    if not isinstance(answer, np.ndarray) or answer.size != len(answer):
        raise InputError(f"{subject} must say yes or no, once for each state.")
    spellings, index = np.unique(answer.flatten().astype(str), return_inverse=True)
    if odd := [spelling for spelling in spellings if number_of(spelling) not in (0, 1)]:
        raise InputError(f"{subject} gives {listing(odd)}. It must say yes or no, or 1 or 0, to what is available.")
    return torch.tensor([number_of(spelling) == 1 for spelling in spellings], dtype=torch.bool, device="cpu")[index]
