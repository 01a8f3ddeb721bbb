"""The sample that the models of single decisions are fitted on, and the columns that they see."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.estimates import Peers
from mixedac_pl.modules.features.table import keys_of
from mixedac_pl.modules.features.tamed import TamedColumns

T = TypeVar("T")


class Rows(NamedTuple):
    """``n`` decisions. ``by`` is 0 without groups, and ``weight`` is the sampling weight."""

    state: Tensor
    by: Tensor
    action: Tensor
    reward: Tensor
    weight: Tensor
    log_ratio: Tensor
    group: Tensor
    fold: Tensor

    @classmethod
    def of(cls, tuples: Tuples, folds: Folds) -> "Rows":
        """Those of a chunk."""
        log, group = tuples.episodes, tuples.group
        by = torch.zeros_like(group) if log.by is None else log.by.long()
        return cls(log.state, by, log.action, log.reward, log.sampling, tuples.log_ratio, group, folds.fold_of(group))

    @classmethod
    def sampled(cls, folds: Folds) -> "Rows":
        """The whole sample in a random order, the same on every rank."""
        return cls(*gathered(folds, lambda tuples: list(cls.of(tuples, folds))))

    @property
    def groups_follow_actions(self) -> bool:
        """Whether the logged action tells the group, as when the treated are set beside the untreated."""
        if self.action.is_floating_point() or not self.by.any():
            return False
        pairs, actions = len((self.action * 256 + self.by).unique()), len(self.action.unique())
        return pairs == actions <= len(self.action) / 2


def gathered(folds: Folds, fields: Callable[[Tuples], list[Tensor]]) -> list[Tensor]:
    """Some fields of the sample's chunks, in the order of ``Rows.sampled``."""
    rows = folds.ranks.in_order([chunk.luck, *fields(chunk)] for chunk in folds.chunks)
    return [field.to(folds.ranks.device) for field in rows]


class Inputs:
    """The state's tamed columns, and a mark for each of ``groups`` groups."""

    def __init__(self, state: Tensor, groups: int) -> None:
        self.tamed, self.groups = TamedColumns().fit(state, constants.HEAVY_TAILS), groups

    def __call__(self, state: Tensor, by: Tensor) -> Tensor:
        """The ``[n, D]`` inputs of ``[n, d]`` states in ``[n]`` groups."""
        columns = self.tamed.to(state.device)(state)
        return torch.cat([columns, by[:, None] == torch.arange(self.groups, device=by.device)], 1)


def once(peers: Peers, name: str, columns: list[Tensor], make: Callable[[], T]) -> T:
    """Make something of a log's sample, unless a fit with the same ``columns`` beside the state has done so."""
    keys = keys_of(torch.column_stack(columns))
    key = name, int((keys * torch.arange(1, 2 * len(keys), 2, device=keys.device)).sum())
    if key not in peers.work:
        peers.work[key] = make()
    return peers.work[key]
