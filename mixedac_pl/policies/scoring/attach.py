"""Writing a target policy's probabilities into a log."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs import Log, Shard, StateEncoder
from mixedac_pl.logs.episodes import Episodes, split_by_steps
from mixedac_pl.policies.adapters import TargetColumns
from mixedac_pl.policies.calling.aligned import ContinuousTarget, Rule
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.scoring.availability import Availability
from mixedac_pl.policies.scoring.coverage import Coverage
from mixedac_pl.policies.scoring.endings import with_last_choices
from mixedac_pl.policies.scoring.fill import all_chances, with_actions, with_probabilities
from mixedac_pl.policies.scoring.rules import Rules
from mixedac_pl.policies.stated import UsualCare, WhereAvailable
from mixedac_pl.policies.targets import as_function_policy, describe_target


def attach_target(log: Log | Episodes, target: Any = None) -> tuple[Episodes, Policy | None]:
    """Score a whole log under a target, and refuse a target that the log cannot speak for.

    Args:
        log: A ``Log`` or ``Episodes``.
        target: An action, probabilities (a dict by action, or a list), ``"uniform"``, a function or module of the
            state, a function of the state and the logged action, a Stable-Baselines3 model, or one of this package's
            adapters. None uses the log's own target columns.

    Returns:
        The episodes with the target's fields filled in, and the target as a ``Policy`` over the log's actions.
    """
    scorer = TargetScorer(log, target)
    episodes = scorer(log.episodes if isinstance(log, Log) else log)
    scorer.check()
    return episodes if scorer.policy else with_last_choices(episodes), scorer.policy


class TargetScorer:
    """``attach_target`` for one chunk of episodes at a time. Score each chunk, then call ``check``.

    Args:
        log: A ``Log``, which may be streamed, or any ``Episodes`` with the log's actions, even an empty selection.
        target: As for ``attach_target``.

    Attributes:
        policy: The target as a ``Policy`` on the log's encoded states. None where it is known only on the log's rows.
        table_width: How many probabilities of the target's a scored step holds. A constant's take no room.
    """

    def __init__(self, log: Log | Episodes, target: Any = None) -> None:
        self._other_columns = isinstance(target, TargetColumns)
        if self._other_columns:
            if not isinstance(log, Log):
                raise InputError(f"The target is the column {target.name}, but Episodes have no further columns.")
            log, target = log.with_target_columns(target.name), None
        self._source = log.source if isinstance(log, Log) else log
        like = self._source.select(torch.zeros(0, dtype=torch.int64, device="cpu"))
        name, encoder, subject, behavior = "The log", StateEncoder.numeric(like.state.shape[1]), None, None
        if isinstance(log, Log):
            name, encoder, subject, behavior = log.name, log.encoder, log.target_column, log.behavior_column
        self._rule: Rule | ContinuousTarget | None = None
        rules, self._changes = Rules(log, encoder, like), False
        if target is not None:
            target = target if isinstance(target, WhereAvailable) else as_function_policy(target)
            subject, self._changes = f"the target ({describe_target(target)})", isinstance(target, UsualCare)
            self._rule = rules.of(target) if like.discrete else _continuous(target, encoder, like)
        elif like.target_logprob is None and like.target_draws is None and like.target_probs is None:
            raise InputError(
                f"{name} has no target policy. Add a target_prob or target_action column, or name a policy: "
                "target=... in Python, --target on the command line."
            )
        of_state = getattr(self._rule, "of_state", not self._changes)
        self.policy: Policy | None = self._rule if of_state else None
        tabled = like.target_probs is not None if self._rule is None else not getattr(self._rule, "constant", False)
        self.table_width = len(like.action_labels or ()) if tabled else 0
        behavior = None if like.behavior_logprob is None else behavior or "behavior_prob"
        self._names = name, subject or "target_prob", behavior
        self._columns, self._availability = rules.columns, None
        if rules.gates and like.behavior_logprob is not None:
            found = Availability(rules.gates, self._chunks(), getattr(log, "shard", Shard()))
            self._availability = found if found.barred.any() else None
        self._coverage = Coverage(like.action_labels, rules.strays, self._changes, encoder)

    def __call__(self, chunk: Episodes) -> Episodes:
        """Fill in ``target_logprob`` where there is one, and the target's probabilities or draws at every state."""
        if not (self._other_columns or self._columns):
            return self._score(chunk, {})
        same = self.select(torch.isin(self._source.group, chunk.group).nonzero()[:, 0])
        if not torch.equal(same.state, chunk.state):
            raise ValueError("For a target in other columns, give whole groups in the log's order, or use select.")
        return same

    def select(self, index: Tensor) -> Episodes:
        """Load and score the log's episodes at ``index``."""
        return self._score(*self._load(index))

    def check(self, gather: Callable[[Any], list[Any]] = lambda alone: [alone]) -> tuple[Caution, ...]:
        """Raise ``InputError`` if the chunks so far show no overlap, and return warnings of smaller gaps.

        The attribute ``uncovered`` is then as in ``Task``.

        Args:
            gather: Where several processes share the log, collects an object from each of them.
        """
        coverage = reduce(add, gather(self._coverage))
        self.uncovered = coverage.uncovered
        return coverage.verdict(*self._names)

    def _load(self, index: Tensor) -> tuple[Episodes, dict[str, Tensor]]:
        return self._source.select(index), {name: column.select(index)[0] for name, column in self._columns.items()}

    def _chunks(self) -> Iterator[tuple[Episodes, dict[str, Tensor]]]:
        source = self._source
        index = (
            torch.arange(len(source), device="cpu") if isinstance(source, Episodes) else source.owned.nonzero()[:, 0]
        )
        return map(self._load, split_by_steps(index, source.length[index].cpu(), getattr(source, "chunk_steps", 2**16)))

    def _score(self, chunk: Episodes, columns: dict[str, Tensor]) -> Episodes:
        rule, kept = self._rule, None
        chunk = chunk if self._availability is None else self._availability(chunk, columns)
        if isinstance(rule, Rule):
            chunk, kept = with_probabilities(chunk, rule, columns)
        elif isinstance(rule, ContinuousTarget):
            if rule.deterministic is None and not chunk.steps:
                # A chunk with no step must still have the same fields as all others.
                for index in ((self._source.length > 0) & getattr(self._source, "owned", True)).nonzero()[:1]:
                    with_actions(self._source.select(index), rule, changes=self._changes)
            chunk = with_actions(chunk, rule, changes=self._changes)
        elif chunk.target_probs is None and chunk.target_logprob is not None and chunk.discrete:
            self._coverage.certain += int((chunk.target_logprob.exp() > 0.51).sum())
            if len(self._coverage.taken) == 2:
                chunk = replace(chunk, target_probs=all_chances(chunk, "target"))
        self._coverage.update(chunk, kept=kept)
        return chunk


def _continuous(target: Any, encoder: StateEncoder, like: Episodes) -> ContinuousTarget:
    if isinstance(target, WhereAvailable):
        raise InputError(
            "Availability is for discrete actions, and the log's are continuous. Write a function of the state that "
            "gives the action, or set --action-type discrete if the actions are a few levels."
        )
    if isinstance(target, UsualCare):
        target.check_actions(None)
    return ContinuousTarget(target, encoder, like.action.shape[1])
