"""Checked episodes that are encoded when they are asked for."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.layout import Ending
from mixedac_pl.logs.records import Parser
from mixedac_pl.logs.store import PART_BYTES, Store

__all__ = ["LogSource"]


class LogSource:
    """The ``EpisodeSource`` of a log. Its tensors are those of ``Episodes``, and cover every rank's episodes.

    Attributes:
        owned: ``[E]`` bool, the episodes that this process can select. A group is never split between ranks.
    """

    def __init__(self, store: Store, parser: Parser, pieces: np.ndarray, group: np.ndarray, rank: int) -> None:
        self._store, self._parser = store, parser
        self._begin, self._ending = pieces["begin"].copy(), pieces["ending"].copy()
        self.length, self.first_step = _tensor(pieces["length"]), _tensor(pieces["first_step"])
        self.group, self.owned = _tensor(group), _tensor(pieces["owner"] == rank)
        self.terminal = _tensor(self._ending == Ending.NOWHERE)
        self.steps = int(self.length.sum())
        self.action_labels, self.discrete = parser.encoder.action_labels, parser.discrete

    def __len__(self) -> int:
        return len(self.length)

    @cached_property
    def starts(self) -> Tensor:
        """The logged start states of the owned episodes, ``[m, d]``."""
        begin = self._begin[(self.owned & (self.first_step == 0)).numpy()]
        parts = np.array_split(begin, len(begin) * self._store.dtype.itemsize // PART_BYTES + 1)
        return torch.cat([self._encode(self._store.read(part, np.ones_like(part))["state"]) for part in parts])

    def select(self, index: Tensor) -> Episodes:
        """Load the episodes at ``index``, in that order."""
        index = torch.arange(len(self))[index.cpu()] if index.dtype == torch.bool else index.cpu().long()
        if not self.owned[index].all():
            raise IndexError("Some of these episodes belong to another rank. Select only those that are owned.")
        parser, at = self._parser, index.numpy()
        length, ending = self.length[index].numpy(), self._ending[at]
        in_row = ending == Ending.NEXT_ROW
        records = self._store.read(self._begin[at], length + in_row)
        last = (length + in_row).cumsum() - 1
        is_step = np.ones(len(records), bool)
        is_step[last[in_row]] = False

        after = records["state"][last]
        if (in_field := ending == Ending.NEXT_STATE).any():
            after[in_field] = records["next_state"][last[in_field]]
        action = records["action"][is_step]
        behavior, behavior_probs = parser.behavior.resolve(records, parser.actions)
        target, target_probs = parser.target.resolve(records, parser.actions)
        last_probs = None
        if target_probs is not None:
            known = in_row & ~np.isnan(target_probs[last]).any(1)
            last_probs = _tensor(np.where(known[:, None], target_probs[last], np.nan))

        def per_step(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else torch.from_numpy(values[is_step])

        return Episodes(
            state=self._encode(records["state"][is_step]),
            action=_tensor(parser.actions.places(action[:, 0]).astype(np.int64) if self.discrete else action),
            reward=torch.from_numpy(records["reward"][is_step]),
            length=self.length[index],
            last_state=self._encode(after),
            terminal=self.terminal[index],
            group=self.group[index],
            first_step=self.first_step[index],
            action_labels=self.action_labels,
            behavior_logprob=per_step(behavior),
            target_logprob=per_step(target),
            behavior_probs=per_step(behavior_probs),
            target_probs=per_step(target_probs),
            last_target_probs=last_probs,
        )

    def where(self, step: int) -> str:
        """Name the row that a step came from, such as ``log.csv, line 41``. Steps are counted over all episodes."""
        ends = self.length.cumsum(0).numpy()
        piece = int(np.searchsorted(ends, int(step), side="right"))
        if not self.owned[piece]:
            return self._parser.table.name
        begin = self._begin[[piece]] + int(step) - ends[piece] + int(self.length[piece])
        return self._parser.table.where(int(self._store.read(begin, np.ones_like(begin))["row"][0]))

    def close(self) -> None:
        """Free the records. Nothing can be selected afterwards."""
        self._store.close()

    def _encode(self, codes: np.ndarray) -> Tensor:
        return self._parser.encoder.expand(self._parser.states(codes))


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.copy())
