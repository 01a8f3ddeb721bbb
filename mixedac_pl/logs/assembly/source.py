"""Checked episodes that are encoded when they are asked for."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.bins import resampled
from mixedac_pl.logs.assembly.hot_deck import Donors, Neighbors, deal, pool_size
from mixedac_pl.logs.assembly.layout import PIECE, Ending
from mixedac_pl.logs.assembly.scan import Shard
from mixedac_pl.logs.assembly.store import PART_BYTES, Store, runs
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.limits import CHUNK_BYTES
from mixedac_pl.logs.parsing.records import Parser

_MOST_STEPS = 2**16


class LogSource:
    """The ``EpisodeSource`` of a log. Its tensors are those of ``Episodes``, and cover every rank's episodes.

    Attributes:
        owned: ``[E]`` bool, the episodes that this process works on. A group is never split between ranks.
        encoded_bytes: About what all the episodes would take in memory, once a target has scored them.
        chunk_steps: How many steps to select at once, so that this stays near 64 MiB.
    """

    def __init__(self, store: Store, parser: Parser, pieces: np.ndarray, group: np.ndarray, shard: Shard) -> None:
        self._store, self._parser = store, parser
        self._begin, self._ending = pieces["begin"].copy(), pieces["ending"].copy()
        self.length, self.first_step = _tensor(pieces["length"]), _tensor(pieces["first_step"])
        self.group, self.owned = _tensor(group), _tensor(group % shard.world_size == shard.rank)
        self.terminal = _tensor(self._ending == Ending.NOWHERE)
        self.steps = int(self.length.sum())
        self.action_labels, self.discrete = parser.encoder.action_labels, parser.discrete
        # Each step and each last state has a dense state, a probability for every action, and a few more numbers.
        tables = (not parser.weighs_rows) + bool(parser.behavior.columns.each)
        width = parser.encoder.width + (tables * len(self.action_labels or ()) or len(parser.roles.action)) + 5
        self.encoded_bytes = 8 * width * (self.steps + len(self))
        self.chunk_steps = max(1, min(_MOST_STEPS, CHUNK_BYTES * self.steps // self.encoded_bytes))
        self.censored: Tensor | None = None
        self.donor: Tensor | None = None
        self._borrow()

    def __len__(self) -> int:
        return len(self.length)

    @cached_property
    def starts(self) -> Tensor:
        """The logged start states, ``[m, d]``."""
        return self._parser.encoder.expand(self._parser.states(self._field("state", starts=True)))

    @cached_property
    def start_codes(self) -> np.ndarray:
        """``starts`` as ``StateEncoder.expand`` takes them, with one number for each of the user's columns."""
        return self._parser.states(self._field("state", starts=True))

    @property
    def step_codes(self) -> np.ndarray:
        """The codes of the state at every step, in the episodes' order. They are read anew each time."""
        return self._parser.states(self._field("state"))

    @property
    def step_rows(self) -> np.ndarray:
        """The table's row for each of those steps, counted from 0."""
        return self._field("row")

    def select(self, index: Tensor) -> Episodes:
        """Load the episodes at ``index``, in that order."""
        index, records, is_step, last = self._read(index)
        parser, ending = self._parser, self._ending[index.numpy()]
        steps = slice(None) if is_step.all() else is_step

        def per_step(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else torch.from_numpy(np.require(values[steps], requirements=["C", "O"]))

        def at_last_state(values: np.ndarray | None) -> Tensor | None:
            if values is None:
                return None
            ends = values[last]
            ends[(ending != Ending.NEXT_ROW) | np.isnan(ends).any(tuple(range(1, ends.ndim)))] = np.nan
            return torch.from_numpy(ends)

        after = records["state"][last]
        if (in_field := ending == Ending.NEXT_STATE).any():
            after[in_field] = records["next_state"][last[in_field]]
        after = parser.states(after)
        if (censored := ending == Ending.CENSORED).any():
            after[censored] = self._donors.following(after[censored], self._lender[index.numpy()[censored]])
        state = parser.encoder.expand(parser.states(records["state"][steps]))
        # Each single decision's filler is its own state, which need not be held twice.
        alone = len(records) == len(index) and bool((ending == Ending.NOWHERE).all())
        action = records["action"][steps]
        target_probs = parser.target.every(records, parser.actions)
        draws = records["target_draws"][:, None] if parser.target.draws else None
        return Episodes(
            state=state,
            action=_tensor(parser.actions.places(action[:, 0]).astype(np.int64) if self.discrete else action),
            reward=_tensor(records["reward"][steps, 0]),
            length=self.length[index],
            last_state=state if alone else parser.encoder.expand(after),
            terminal=self.terminal[index],
            group=self.group[index],
            first_step=self.first_step[index],
            action_labels=self.action_labels,
            behavior_logprob=per_step(parser.behavior.logprob(records, parser.actions)),
            target_logprob=per_step(parser.target.logprob(records, parser.actions)),
            behavior_probs=per_step(parser.behavior.every(records, parser.actions)),
            target_probs=per_step(target_probs),
            last_target_probs=at_last_state(target_probs),
            target_draws=per_step(draws),
            last_target_draws=at_last_state(draws),
            outcomes=per_step(records["reward"][:, 1:] if len(parser.roles.rewards) > 1 else None),
            by=per_step(parser.by.values(records["by"]) if parser.by else None),
            censored=None if self.censored is None else self.censored[index],
            donor=None if self.donor is None else self.donor[index],
            weight=per_step(parser.weights(records)),
        )

    def select_by(self, index: Tensor) -> tuple[Tensor, Tensor]:
        """The ``by`` column alone: at each step of these episodes, and at their last states (NaN if in no row)."""
        if self._parser.by is None:
            raise ValueError("The log was read without a by column.")
        index, records, is_step, last = self._read(index)
        values = self._parser.by.values(records["by"])
        return torch.from_numpy(values[is_step]), torch.from_numpy(np.where(is_step[last], np.nan, values[last]))

    def part(self, keep: np.ndarray) -> "LogSource":
        """The episodes that ``keep`` marks, with their groups numbered anew and donors from among themselves."""
        pieces = np.zeros(keep.sum(), PIECE)
        held = {"begin": self._begin, "ending": self._ending, "length": self.length, "first_step": self.first_step}
        for name, field in held.items():
            pieces[name] = np.asarray(field)[keep]
        group = np.unique(self.group.numpy()[keep], return_inverse=True)[1]
        return LogSource(self._store, self._parser, pieces, group, Shard())

    def table_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows that hold the episodes, in its order, and the codes of their states."""
        records = self._read(torch.arange(len(self), device="cpu"))[1]
        rows, first = np.unique(records["row"], return_index=True)
        return rows, self._parser.states(records["state"][first])

    def close(self) -> None:
        """Free the records. Nothing can be selected afterwards."""
        self._store.close()

    def _read(self, index: Tensor) -> tuple[Tensor, np.ndarray, np.ndarray, np.ndarray]:
        """The index as numbers, those episodes' records, which of them are steps, and each episode's last."""
        index = torch.arange(len(self), device="cpu")[index.cpu()] if index.dtype == torch.bool else index.cpu().long()
        in_row = self._ending[index.numpy()] == Ending.NEXT_ROW
        count = self.length[index].numpy() + in_row
        records, last = self._store.read(self._begin[index.numpy()], count), count.cumsum() - 1
        is_step = np.ones(len(records), bool)
        is_step[last[in_row]] = False
        return index, records, is_step, last

    def _field(self, name: str, *, starts: bool = False) -> np.ndarray:
        """One field of all steps or starts, read a part at a time."""
        count = (self.first_step == 0).long() if starts else self.length
        rows = runs(self._begin, count.numpy())
        parts = np.array_split(rows, len(rows) * self._store.dtype.itemsize // PART_BYTES + 1)
        return np.concatenate([self._store.read(part)[name].copy() for part in parts])

    def _borrow(self) -> None:
        """Find a donor for each censored step, in a sample of the steps that went on."""
        parser, length, read = self._parser, self.length.numpy(), self._store.read
        censored = self._ending == Ending.CENSORED
        if not censored.any():
            return
        moving = length - (censored | (self._ending == Ending.NOWHERE))
        ends, size = moving.cumsum(), pool_size(parser.encoder.width + len(parser.roles.action))
        drawn = np.random.default_rng(0).choice(ends[-1], min(ends[-1], size), replace=False)
        if "weight" in parser.roles.single:
            # What followed is borrowed as often as it happens in the population.
            weight: Any = parser.weights(read(self._begin[np.searchsorted(ends, drawn, side="right")]))
            drawn = np.random.default_rng(0).permutation(drawn[resampled(weight)])
        piece = np.searchsorted(ends, drawn, side="right")
        position = drawn - (ends - moving)[piece]

        def steps(records: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            action = records["action"]
            return parser.states(records["state"]), parser.actions.places(action[:, 0]) if self.discrete else action

        def points(state: np.ndarray, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            encoded = parser.encoder.expand(state).numpy()
            return (encoded, action) if self.discrete else (np.c_[encoded, action], np.zeros(len(action)))

        in_field = (self._ending[piece] == Ending.NEXT_STATE) & (position == length[piece] - 1)
        rows = self._begin[piece] + position
        records, following = read(rows), read(rows + ~in_field)["state"]
        if in_field.any():
            following[in_field] = records["next_state"][in_field]
        state, action = (field.copy() for field in steps(records))
        following = parser.states(following).copy()
        time = self.first_step.numpy()[piece] + position
        neighbors = Neighbors(*points(state, action), time, int(censored.sum()))

        cell = np.zeros(len(self), np.int64)
        for part in np.array_split(np.flatnonzero(censored), censored.sum() // size + 1):
            cell[part] = neighbors.nearest(*points(*steps(read(self._begin[part] + length[part] - 1))))
        self._lender = np.zeros(len(self), np.int32)
        self._lender[censored] = deal(cell[censored], neighbors.cell, time)
        self._donors = Donors(state, following, np.isin(np.arange(state.shape[1]), list(parser.categories)))
        self.censored = _tensor(censored)
        self.donor = _tensor(np.where(censored, self.group.numpy()[piece[self._lender]], -1))


def _tensor(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.copy())
