"""From episodes to two-step tuples, in splits that share no trajectory."""

import copy
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from mixedac_pl.datamodules.batches import Decisions, Queries, StateSummary, Tuples
from mixedac_pl.datamodules.loaders import Batches, Chunks, Minibatches
from mixedac_pl.errors import InputError
from mixedac_pl.functional.intervals import cluster_count
from mixedac_pl.logs import Episodes, EpisodeSource, StateEncoder, read_query
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.ranks import Ranks

__all__ = ["EpisodesDataModule"]

T = TypeVar("T")

# A split of up to this many steps stays in memory between passes, and networks train on no more.
RESIDENT_STEPS = 200_000


class EpisodesDataModule(LightningDataModule):
    """The base of all data modules. A subclass provides ``load_episodes`` and may provide ``load_queries``.

    Wherever a method takes ``split``, it is ``"critic"``, ``"fit"``, ``"val"``, ``"all"`` or a tensor of groups.

    Args:
        query: States to value, as a path, table or array. A column ``reference_value`` holds their true values.
        validation: Split three ways (critic, fit, val) and not two. None leaves it to the model.
        tuples_per_episode: Count only each episode's first tuples, as the paper does. None counts every step.
        chunk_steps: About how many steps a batch of whole episodes holds.
        seed: Fixes the splits, the samples and the order of minibatches.
    """

    def __init__(
        self,
        query: Any = None,
        validation: bool | None = None,
        tuples_per_episode: int | None = None,
        chunk_steps: int = 16_384,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if chunk_steps < 1 or (tuples_per_episode is not None and tuples_per_episode < 1):
            raise InputError(f"Both counts must be at least 1. Got {chunk_steps=} and {tuples_per_episode=}.")
        self.query, self.validation, self.tuples_per_episode = query, validation, tuples_per_episode
        self.chunk_steps, self.seed = chunk_steps, seed
        self.ranks = Ranks()
        self.gamma: float | None = None
        self._encoder: StateEncoder | None = None
        self._behavior: Callable[[Decisions], Tensor] | None = None
        self._splits: dict[str, Tensor] | None = None

    def load_episodes(self) -> EpisodeSource:
        """Read or simulate the log."""
        raise NotImplementedError

    def load_queries(self) -> Queries:
        """The states to value when ``query`` names none: by default the logged starts, with no references."""
        return Queries.of(self.source.starts)

    def load_encoder(self) -> StateEncoder:
        """How the log's state columns became numbers."""
        return StateEncoder.numeric(self.layout.state.shape[1])

    @property
    def encoder(self) -> StateEncoder:
        """The encoding of a loaded checkpoint, or else the log's."""
        return self._encoder or self.load_encoder()

    @cached_property
    def source(self) -> EpisodeSource:
        """The log."""
        return self.load_episodes()

    @cached_property
    def queries(self) -> Queries:
        """The states to value."""
        if self.query is None:
            return self.load_queries()
        asked = read_query(self.query, self.encoder)
        return Queries.of(asked.states, asked.extras.get("reference_value"))

    @cached_property
    def layout(self) -> Episodes:
        """No episodes, but with the log's widths, labels and optional fields."""
        return self.source.select(torch.zeros(0, dtype=torch.long))

    @property
    def clusters(self) -> int:
        """How many clusters the intervals rest on."""
        return cluster_count(int(self.source.group.max()) + 1)

    def setup(self, stage: str) -> None:
        """Learn the ranks and the discount from the Trainer."""
        if self.trainer is not None:
            self.ranks = Ranks.of(self.trainer)
            self.gamma = getattr(self.trainer.lightning_module, "gamma", self.gamma)

    def state_dict(self) -> dict[str, Any]:
        """The encoding of states, so that a checkpoint can read queries without the log."""
        return {"encoder": self.encoder.to_json()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the encoding that the model was fitted with."""
        self._encoder = StateEncoder.from_json(state_dict["encoder"])

    def use_behavior(self, log_prob: Callable[[Decisions], Tensor] | None) -> None:
        """Take the logger's probabilities from a model from now on, or with None, from the log."""
        self._behavior = log_prob

    def folds(self, count: int, split: str | Tensor = "all") -> list[Tensor]:
        """Deal the groups into folds whose sizes differ by at most one, larger first."""
        groups = self.groups(split)
        if len(groups) < count:
            raise InputError(f"The log has {len(groups)} independent episodes with steps; this fit needs {count}.")
        return list(groups.tensor_split(count))

    def groups(self, split: str | Tensor) -> Tensor:
        """The groups in a split, in a seeded random order."""
        if isinstance(split, Tensor):
            return split
        return self._shuffled if split == "all" else self.splits[split]

    @property
    def splits(self) -> dict[str, Tensor]:
        """The groups of each named split."""
        if self._splits is not None:
            return self._splits
        names = ("critic", "fit", "val") if self.validation else ("critic", "fit")
        return dict(zip(names, self.folds(len(names)), strict=True))

    def with_splits(self, **splits: Tensor) -> Self:
        """The same log, split another way."""
        view = copy.copy(self)
        view._splits = splits
        return view

    def bounded(self, split: str | Tensor, steps: int, least: int = 1) -> Tensor:
        """As many of a split's groups as hold at most ``steps`` steps, but at least ``least`` of them."""
        groups = self.groups(split)
        size = torch.bincount(self.source.group, self.source.length.double())[groups]
        return groups[: max(least, int((size.cumsum(0) <= steps).sum()))]

    def episodes(self, split: str | Tensor) -> Chunks[Episodes]:
        """This rank's episodes of a split."""
        return self._chunks(split, self._select)

    def tuples(self, split: str | Tensor, steps: int | None = None) -> Chunks[Tuples]:
        """This rank's tuples of a split. ``steps`` asks for chunks smaller than ``chunk_steps``."""
        behavior = self._behavior
        return self._chunks(split, lambda index: self._as_tuples(self._select(index), behavior), steps)

    def counted(self, episodes: Episodes) -> Tensor:
        """Mark the steps that begin a tuple."""
        return episodes.position < (torch.inf if self.tuples_per_episode is None else self.tuples_per_episode)

    def minibatches(self, split: str | Tensor, rows: Callable[[Episodes], Any], batch_size: int | None) -> Minibatches:
        """Minibatches of ``rows(episodes)``, a named tuple with one row a step, from a bounded sample of a split."""
        index, number, total = self._numbered(self.bounded(split, RESIDENT_STEPS))
        return Minibatches(rows(self._select(index)), number, total, batch_size, self.seed)

    def summarize_states(self, split: str | Tensor = "all", sample: int = 1000) -> StateSummary:
        """The mean and standard deviation of a split's states, and up to ``sample`` of them."""
        index, number, total = self._numbered(self.bounded(split, RESIDENT_STEPS // 10, least=10))
        state = self._select(index).state
        place = torch.randperm(total, generator=torch.Generator().manual_seed(self.seed))[number].to(state.device)
        drawn = state.new_zeros(min(sample, total), state.shape[1])
        drawn[place[place < sample]] = state[place < sample]
        drawn = self.ranks.sum(drawn)

        def sums(episodes: Episodes) -> list[Tensor]:
            # Measured from a logged state, a constant column is exactly 0 and a large offset cancels.
            shifted = episodes.state - drawn[0]
            return [shifted.new_tensor(len(shifted)), shifted.sum(0), shifted.square().sum(0)]

        count, first, second = self.episodes(split).total(sums)
        variance = (second / count - (first / count).square()).clamp(min=0)
        return StateSummary(drawn[0] + first / count, variance.sqrt(), drawn)

    def train_dataloader(self) -> Iterable[Any]:
        """The batches that the module in training asks for, or the fit split's tuples."""
        batches = getattr(self.trainer and self.trainer.lightning_module, "batches", None)
        return self.tuples("fit") if batches is None else batches(self)

    def val_dataloader(self) -> Iterable[Tuples]:
        """The validation split's tuples, if there is one."""
        return self.tuples("val") if "val" in self.splits else []

    def test_dataloader(self) -> Iterable[Queries]:
        """This rank's share of the queries."""
        state, reference = self.queries
        if reference.isnan().any():
            raise InputError("There are no reference values to test against. Use predict to get the values alone.")
        mine = slice(self.ranks.rank, None, self.ranks.size)
        return Batches(Queries(state[mine], reference[mine]))

    def predict_dataloader(self) -> Iterable[Queries]:
        """All the queries, on every rank."""
        return Batches(self.queries)

    @cached_property
    def _shuffled(self) -> Tensor:
        groups = self.source.group[self.source.length > 0].unique()
        return groups[torch.randperm(len(groups), generator=torch.Generator().manual_seed(self.seed))]

    def _select(self, index: Tensor) -> Episodes:
        return self.source.select(index).to(self.ranks.device)

    def _members(self, split: str | Tensor) -> tuple[Tensor, Tensor]:
        """Mark the episodes of a split, and those of them that this rank handles."""
        member = torch.isin(self.source.group, self.groups(split))
        owned = getattr(self.source, "owned", None)
        if owned is None or all(self.ranks.gather(bool(owned.all()))):
            owned = self.source.group % self.ranks.size == self.ranks.rank
        return member, member & owned

    def _numbered(self, split: str | Tensor) -> tuple[Tensor, Tensor, int]:
        """This rank's episodes, its steps' places among all the split's steps, and how many those are."""
        member, mine = self._members(split)
        is_mine = mine[member].repeat_interleave(self.source.length[member])
        return mine.nonzero()[:, 0], is_mine.nonzero()[:, 0], len(is_mine)

    def _chunks(self, split: str | Tensor, load: Callable[[Tensor], T], steps: int | None = None) -> Chunks[T]:
        index = self._members(split)[1].nonzero()[:, 0]
        length = self.source.length[index]
        parts = split_by_steps(index, length, min(self.chunk_steps, steps or self.chunk_steps))
        parts += [index[:0]] * (max(self.ranks.gather(len(parts))) - len(parts))
        return Chunks(parts, load, self.ranks, keep=int(length.sum()) <= RESIDENT_STEPS)

    def _as_tuples(self, episodes: Episodes, behavior: Callable[[Decisions], Tensor] | None) -> Tuples:
        with torch.no_grad():
            logged = episodes.behavior_logprob if behavior is None else behavior(Decisions.of(episodes))
        if episodes.target_logprob is None:
            raise InputError("The log has no target_prob column. Add one, or name a target policy.")
        if logged is None:
            raise InputError("The log has no behavior_prob column. Add one, or give the model a behavior model.")
        return Tuples(episodes, episodes.target_logprob - logged, self.counted(episodes))
