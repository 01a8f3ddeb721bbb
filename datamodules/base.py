"""From episodes to two-step tuples, in splits that share no trajectory."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from mixedac_pl.datamodules.batches import Decisions, Queries, QueriesWithHistory, StateSummary, Tuples
from mixedac_pl.datamodules.groups import Grouping
from mixedac_pl.datamodules.loaders import Batches, Chunks, Minibatches, NoValidation
from mixedac_pl.datamodules.shared import of_log, of_question
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Task
from mixedac_pl.functional.intervals import cluster_count
from mixedac_pl.logs import Episodes, EpisodeSource, Log, Query, StateEncoder, read_query
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.scoring.attach import attach_target
from mixedac_pl.policies.scoring.ratios import require_ratios
from mixedac_pl.ranks import Ranks

T = TypeVar("T")

# A split of up to this many steps stays in memory between passes, and networks train on no more.
RESIDENT_STEPS = 200_000
# Wide steps meet these limits first. A step has a cell for each encoded state column and each action.
_CHUNK_CELLS, _RESIDENT_CELLS, _SAMPLE_CELLS = 2**21, 2**23, 2**24


class EpisodesDataModule(LightningDataModule):
    """The base of all data modules. A subclass provides ``load_episodes`` and may provide ``load_queries``.

    Wherever a method takes ``split``, it is ``"critic"``, ``"fit"``, ``"val"``, ``"all"`` or a tensor of groups.

    Args:
        query: States to value, as a path, table or array. A column ``reference_value`` holds their true values.
        validation: Split three ways (critic, fit, val) and not two. None leaves it to the model.
        tuples_per_episode: Count only each episode's first tuples, as the paper does. None counts every step.
        chunk_steps: About how many steps a batch of whole episodes holds. Wide steps come in smaller batches.
        seed: Fixes the splits, the samples and the order of minibatches.

    Attributes:
        policy: The target, in any form that ``evaluate`` takes. Episodes that do not tell the target's probabilities
            are scored under it.
    """

    policy: Any = None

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
        self.discounted, self._holds_out = True, False
        self._loaded: dict[str, Any] = {}
        self._encoder: StateEncoder | None = None
        self._behavior: Callable[[Decisions], Tensor] | None = None
        self._grouping: Grouping | None = None
        self._rewards: Callable[[Tuples], Tensor] | None = None
        self._splits: dict[str, Tensor] | None = None
        self._history: Tensor | None = None
        self._columns: Mapping[str, slice] | None = None

    def load_episodes(self) -> EpisodeSource | Log:
        """Read or simulate the log: ``Episodes``, or what ``read_log`` gives, which also knows its columns' names."""
        raise NotImplementedError

    def load_queries(self) -> Queries:
        """The states to value when ``query`` names none: by default the logged starts, with no references."""
        return Queries.of(self.source.starts)

    def load_encoder(self) -> StateEncoder:
        """How the log's state columns became numbers."""
        return self._given.encoder if isinstance(self._given, Log) else StateEncoder.numeric(self.layout.state.shape[1])

    def load_grouping(self, **question: Any) -> Grouping | None:
        """The groups to value besides the whole, if the log names any. ``question`` is as in ``grouping_of``."""
        return None

    @property
    def scored_policy(self) -> Policy | None:
        """``policy`` as a distribution over the log's own actions, for a model of the process to roll out."""
        return self._scored[1] or self.policy

    @property
    def encoder(self) -> StateEncoder:
        """The encoding of a loaded checkpoint, or else the log's."""
        return self._encoder or self.load_encoder()

    @property
    def columns(self) -> Mapping[str, slice]:
        """By name, the encoded state columns that each of the user's became."""
        return self.encoder.slices if self._columns is None else self._columns

    @of_log
    def source(self) -> EpisodeSource:
        """The log, with what the target does on it."""
        return self._scored[0]

    @of_question
    def queries(self) -> Queries:
        """The states to value."""
        if self.query is None:
            return self.load_queries()
        return Queries.of(self._query.states, self._query.extras.get("reference_value"))

    @property
    def query_history(self) -> Tensor | None:
        """The actions that led to each query, as in ``Task.query_history``, if its table has them."""
        return self._history if self.query is None or "queries" in vars(self) else self._query.history

    @of_log
    def layout(self) -> Episodes:
        """No episodes, but with the log's widths, labels and optional fields."""
        return self.source.select(torch.zeros(0, dtype=torch.long, device="cpu"))

    @property
    def clusters(self) -> int:
        """How many clusters the intervals rest on."""
        return cluster_count(len(self._group_steps))

    @property
    def has_ratios(self) -> bool:
        """False for a target that is known by its actions alone. Its tuples have NaN for ``log_ratio``."""
        layout = self.layout
        return layout.target_logprob is not None or (layout.target_probs is None and layout.target_draws is None)

    def require_ratios(self) -> None:
        """Refuse a target that has no ratio to the behavior policy."""
        require_ratios(self.layout, "The paper's method")

    @property
    def has_queries(self) -> bool:
        """Whether the states to value are given, and are not just the logged starts, which may be very many."""
        return self.query is not None or "queries" in vars(self) or self._loads_queries

    @property
    def has_references(self) -> bool:
        """Whether there are true values to test against."""
        return self.has_queries and not self.queries.reference.isnan().any()

    def affordable(self, steps: int, cells: int = _SAMPLE_CELLS) -> int:
        """``steps``, or fewer if so many would be too wide to hold in memory at once."""
        layout = self.layout
        actions = layout.action if layout.target_draws is None else layout.target_draws
        # A log with both chances of each row's own action, and of no other, holds nothing for each action.
        is_bare = layout.target_probs is None and layout.behavior_probs is None and layout.behavior_logprob is not None
        width = layout.state.shape[1] + (len(layout.action_labels or ()) * (not is_bare) or actions.shape[1:].numel())
        return max(1, min(steps, cells // width))

    def setup(self, stage: str) -> None:
        """Learn the ranks and the model's question from the Trainer."""
        if self.trainer is not None:
            model, self.ranks = self.trainer.lightning_module, Ranks.of(self.trainer)
            self.gamma = getattr(model, "gamma", self.gamma)
            self._holds_out = getattr(model, "holds_out", False)
            self.discounted = not (getattr(model, "horizon", None) or getattr(model, "per_step", False))

    def state_dict(self) -> dict[str, Any]:
        """The encoding of states, so that a checkpoint can read queries without the log."""
        return {"encoder": self.encoder.to_json()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take the encoding that the model was fitted with."""
        self._encoder = StateEncoder.from_json(state_dict["encoder"])

    def use_behavior(self, log_prob: Callable[[Decisions], Tensor] | None) -> None:
        """Take the behavior probabilities from a model from now on, or with None, from the log."""
        self._behavior = log_prob

    @property
    def behavior_model(self) -> Any:
        """The model whose ``log_prob`` gives the behavior probabilities. None where they are the log's own."""
        return getattr(self._behavior, "__self__", self._behavior)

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
        names = ("critic", "fit", "val") if self.validates else ("critic", "fit")
        return dict(zip(names, self.folds(len(names)), strict=True))

    @property
    def training_groups(self) -> Tensor:
        """All groups but those of the validation split."""
        return torch.cat([groups for name, groups in self.splits.items() if name != "val"])

    @property
    def validates(self) -> bool:
        """Whether there is a validation split."""
        if self._splits is not None:
            return "val" in self._splits
        return self._holds_out if self.validation is None else self.validation

    def with_splits(self, **splits: Tensor) -> Self:
        """The same log, split another way."""
        return self._view(_splits=splits)

    def with_critic_steps(self, most: int) -> Self:
        """The same log, in which the fit split takes over what the critic split has beyond so many steps."""
        splits, kept = self.splits, self.bounded("critic", most)
        return self.with_splits(
            **splits | {"critic": kept, "fit": torch.cat([splits["fit"], splits["critic"][len(kept) :]])}
        )

    def with_behavior(self, log_prob: Callable[[Decisions], Tensor] | None) -> Self:
        """The same log, with behavior probabilities from a model, or with None, from the log."""
        return self._view(_behavior=log_prob)

    def for_task(self, task: Task) -> Self:
        """The same log, with a task's names of columns, its states to value, and the actions that led to those."""
        queries = {} if task.query is None else {"queries": Queries.of(task.query)}
        return self._view(_columns=task.columns, _history=task.query_history, **queries)

    def with_rewards(self, rewards: Callable[[Tuples], Tensor]) -> Self:
        """The same log, whose tuples take their rewards from a model."""
        return self._view(_rewards=rewards)

    def with_grouping(self, grouping: Grouping | None) -> Self:
        """The same log, with each step's group in ``by``."""
        return self._view(_grouping=grouping)

    def with_ranks(self, ranks: Ranks) -> Self:
        """The same log, shared between other processes or served on another device."""
        return self._view(ranks=ranks)

    def with_validation(self, wanted: bool) -> Self:
        """The same log, with a validation split if ``wanted``, unless ``validation`` has settled that."""
        return self._view(validation=wanted if self.validation is None else self.validation)

    def steps(self, split: str | Tensor = "all") -> int:
        """How many steps a split holds, over all ranks."""
        return int(self._group_steps[self.groups(split)].sum())

    def bounded(self, split: str | Tensor, steps: int, least: int = 1) -> Tensor:
        """As many of a split's groups as hold at most ``steps`` steps, but at least ``least`` of them."""
        groups = self.groups(split)
        return groups[: max(least, int((self._group_steps[groups].cumsum(0) <= steps).sum()))]

    def episodes(self, split: str | Tensor) -> Chunks[Episodes]:
        """This rank's episodes of a split."""
        return self._chunks(split, self._select)

    def tuples(self, split: str | Tensor, steps: int | None = None) -> Chunks[Tuples]:
        """This rank's tuples of a split. ``steps`` asks for chunks smaller than ``chunk_steps``."""
        behavior = self._behavior
        return self._chunks(split, lambda index: self._rewarded(self._as_tuples(self._select(index), behavior)), steps)

    def mean_of(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """The mean of a function of ``[m, d]`` states over the queries, or without any, over the logged starts."""
        if self.has_queries:
            return function(self.queries.state).mean(0)
        first_step = getattr(self.source, "first_step", None)
        chunks = self.episodes(self.source.group if first_step is None else self.source.group[first_step == 0])
        each = (function(episodes.starts) for episodes in chunks)
        total, count = self.ranks.total([values.sum(0), values.new_tensor(len(values))] for values in each)
        return total / count

    def counted(self, episodes: Episodes) -> Tensor:
        """Mark the steps that begin a tuple."""
        return episodes.position < (torch.inf if self.tuples_per_episode is None else self.tuples_per_episode)

    def minibatches(self, split: str | Tensor, rows: Callable[[Episodes], Any], batch_size: int | None) -> Minibatches:
        """Minibatches of ``rows(episodes)``, a named tuple with one row a step, from a bounded sample of a split."""
        index, number, total = self._numbered(self.bounded(split, self.affordable(RESIDENT_STEPS)))
        return Minibatches(rows(self._select(index)), number, total, batch_size, self.seed)

    def summarize_states(self, split: str | Tensor = "all", sample: int = 1000) -> StateSummary:
        """The mean and standard deviation of a split's states, and up to ``sample`` of them."""
        groups = self.bounded(split, RESIDENT_STEPS // 10, least=10)
        _, number, total = self._numbered(groups)
        places = torch.randperm(total, generator=torch.Generator().manual_seed(self.seed), device="cpu")[number]
        drawn = self.layout.state.new_zeros(min(sample, total), self.layout.state.shape[1], device=self.ranks.device)
        for episodes in self.episodes(groups):
            place, places = places[: episodes.steps], places[episodes.steps :]
            drawn[place[place < sample]] = episodes.state[place < sample]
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
        module: Any = self.trainer and self.trainer.lightning_module
        return module.batches(self) if hasattr(module, "batches") else self.tuples("fit")

    def val_dataloader(self) -> Iterable[Any]:
        """Likewise for the validation split, if there is one."""
        module: Any = self.trainer and self.trainer.lightning_module
        if hasattr(module, "val_batches"):
            return module.val_batches(self) or NoValidation()
        return self.tuples("val") if self.validates else NoValidation()

    def test_dataloader(self) -> Iterable[Any]:
        """This rank's share of the queries."""
        if self.queries.reference.isnan().any():
            raise InputError("There are no reference values to test against. Use predict to get the values alone.")
        return self._query_batch(slice(self.ranks.rank, None, self.ranks.size))

    def predict_dataloader(self) -> Iterable[Any]:
        """All the queries, on every rank."""
        return self._query_batch(slice(None))

    def _query_batch(self, rows: slice) -> Iterable[Any]:
        queries, history = Queries(*(field[rows] for field in self.queries)), self.query_history
        return Batches(queries if history is None else QueriesWithHistory(*queries, history[rows]))

    @of_question
    def _query(self) -> Query:
        return read_query(self.query, self.encoder)

    @property
    def _loads_queries(self) -> bool:
        return type(self).load_queries is not EpisodesDataModule.load_queries

    def _view(self, **changes: Any) -> Self:
        view = object.__new__(type(self))
        vars(view).update(vars(self), **changes)
        return view

    def __getstate__(self) -> dict[str, Any]:
        # A loaded log may hold open files. Another process reads its own share.
        return {**vars(self), "_loaded": {}}

    @of_log
    def _given(self) -> EpisodeSource | Log:
        return self.load_episodes()

    @of_log
    def _scored(self) -> tuple[EpisodeSource, Policy | None]:
        given: Any = self._given
        if isinstance(given, Episodes):
            has_target = any(
                field is not None for field in (given.target_logprob, given.target_probs, given.target_draws)
            )
            return (given, None) if has_target or self.policy is None else attach_target(given, self.policy)
        return attach_target(given, self.policy) if isinstance(given, Log) else (given, None)

    @of_log
    def _group_steps(self) -> Tensor:
        return torch.bincount(self.source.group, self.source.length.double())

    @of_log
    def _shuffled(self) -> Tensor:
        groups = self._group_steps.nonzero()[:, 0]
        return groups[torch.randperm(len(groups), generator=torch.Generator().manual_seed(self.seed), device="cpu")]

    def _select(self, index: Tensor) -> Episodes:
        episodes = self.source.select(index)
        return (episodes if self._grouping is None else self._grouping.number(episodes, index)).to(self.ranks.device)

    def _members(self, split: str | Tensor) -> tuple[Tensor, Tensor]:
        """Mark the episodes of a split, and those of them that this rank handles."""
        chosen = torch.zeros_like(self._group_steps, dtype=torch.bool)
        chosen[self.groups(split).to(chosen.device)] = True
        member = chosen[self.source.group]
        if self.ranks.size == 1:
            return member, member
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
        steps = self.affordable(min(self.chunk_steps, steps or self.chunk_steps), _CHUNK_CELLS)
        parts = split_by_steps(index, length.clamp(min=1), steps)
        parts += [index[:0]] * (max(self.ranks.gather(len(parts))) - len(parts))
        return Chunks(
            parts, load, self.ranks, keep=int(length.sum()) <= self.affordable(RESIDENT_STEPS, _RESIDENT_CELLS)
        )

    def _as_tuples(self, episodes: Episodes, behavior: Callable[[Decisions], Tensor] | None) -> Tuples:
        if not self.has_ratios:
            return Tuples(episodes, torch.full_like(episodes.reward, torch.nan), self.counted(episodes))
        logged = episodes.behavior_logprob if behavior is None else _modelled(behavior, episodes)
        if episodes.target_logprob is None:
            raise InputError("The log has no target_prob column. Add one, or name a target policy.")
        if logged is None:
            raise InputError("The log has no behavior_prob column. Add one, or give the model a behavior model.")
        episodes = episodes if behavior is None else replace(episodes, behavior_logprob=logged)
        return Tuples(episodes, episodes.target_logprob - logged, self.counted(episodes))  # type: ignore[operator]

    def _rewarded(self, tuples: Tuples) -> Tuples:
        if self._rewards is not None:
            return Tuples(replace(tuples.episodes, reward=self._rewards(tuples)), tuples.log_ratio, tuples.counted)
        if tuples.episodes.reward.isnan().any():
            raise InputError("Some rewards are missing. Only the method auto can use those steps: set missing_reward.")
        return tuples


@torch.no_grad()
def _modelled(log_prob: Callable[[Decisions], Tensor], episodes: Episodes) -> Tensor:
    # A Trainer puts a model back on the CPU when its fit ends, and the next stage's episodes may be elsewhere.
    here = episodes.state.device
    there = getattr(getattr(log_prob, "__self__", None), "device", here)
    return log_prob(Decisions(*(field.to(there) for field in Decisions.of(episodes)))).to(here)
