"""From a call's arguments and its log to the estimator's tasks."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import torch

from mixedac_pl.datamodules.groups import Grouping, grouping_of
from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimand import Estimand
from mixedac_pl.estimates import Estimator, Peers, Task
from mixedac_pl.evaluation.arguments import Arguments
from mixedac_pl.evaluation.fits import Source, changed
from mixedac_pl.evaluation.methods import estimator_of, join_ranks, name_of, require_answers, streams
from mixedac_pl.evaluation.origin import Origin
from mixedac_pl.findings.policy import Settings
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.logs import Episodes, Log, LogOptions, Query, open_log, read_query
from mixedac_pl.logs.options import DEFAULTS
from mixedac_pl.policies.scoring.scored import StreamedEpisodes, score_log, shard_of
from mixedac_pl.policies.stated import UsualCare, WhereAvailable
from mixedac_pl.policies.targets import as_function_policy, describe_target
from mixedac_pl.ranks import Ranks
from mixedac_pl.text import printable

# These options also say how to read the query.
_SPELLING = ("encoding", "delimiter", "decimal", "date_order", "sheet")


@dataclass(frozen=True, eq=False)
class Question:
    """All of a request but its target, read and checked. ``query`` is None for the log's own states."""

    log: Log
    query: Query | None
    arguments: Arguments
    settings: Settings
    ranks: Ranks
    pairing: Pairing
    # Whether each row's target was learned from the other rows.
    is_cross_fitted: ClassVar[bool] = False

    @cached_property
    def estimator(self) -> Estimator:
        """Built late, because bad input should be refused without waiting for Lightning's import."""
        estimator, settings = estimator_of(self.arguments.method), self.settings
        read = {"groups": settings.by, "weight": settings.weight}
        require_answers(estimator, settings.method, [*settings.asked, *filter(read.get, read)])
        return estimator

    @cached_property
    def outcomes(self) -> tuple[str, ...]:
        """The names of the reward columns, in the user's own letter case."""
        given, names = self.log.options.reward, self.log.outcome_names
        spelled = {name.casefold(): name for name in ([given] if isinstance(given, str) else given or ())}
        own = tuple(spelled.get(name.casefold(), name) for name in names)
        return own if len(set(own)) == len(own) else names

    @property
    def count(self) -> int:
        """How many returns the log holds. Where one long episode is cut into blocks, each stands for an episode."""
        source = self.log.source
        return (
            source.steps
            if self.settings.over == "decisions"
            else max(self.log.start_count, int(source.group.max()) + 1)
        )

    @cached_property
    def grouping(self) -> Grouping | None:
        """The groups, where some were asked for."""
        return None if self.settings.by is None else grouping_of(self.log, self.ranks, **self.scope)

    @property
    def scope(self) -> dict[str, Any]:
        """What decides the rows that groups are formed from."""
        return {name: getattr(self.settings, name) for name in ("over", "per_step", "is_immediate")}

    @cached_property
    def valued(self) -> tuple[Query, Any]:
        """The states that get a value, in the user's order, and the estimator's row for each."""
        if self.query is not None:
            return self.query, slice(None)
        log, source = self.log, self.log.source
        if self.settings.over == "starts":
            episode, order = (source.first_step == 0).nonzero()[:, 0], log.start_order.numpy()
            codes = source.start_codes
        else:
            episode = torch.repeat_interleave(source.length)
            order = source.step_rows.argsort(kind="stable")
            codes = source.step_codes
        return Query.from_codes(codes[order], log.encoder, extras={"episode": log.episode_names(episode[order])}), order

    def tasks_for(self, target: Any, *, is_baseline: bool = False) -> tuple[list[Task], tuple[Caution, ...]]:
        """Score the log under a target. Returns a task for each outcome, and the warnings that came up so far."""
        query, settings, arguments = self.query, self.settings, self.arguments
        if settings.confounding is not None and _follows_the_logger(target):
            raise InputError(
                f"confounding bounds policies that act on the logged state, and this one ({describe_target(target)}) "
                "follows the logger's action, and with it whatever swayed that. Give it as an action or a function of "
                "the state, or leave confounding out."
            )
        if isinstance(origin := getattr(target, "origin", None), Origin):
            origin.refuse(self.log, self.ranks)
        episodes, policy, cautions, uncovered = score_log(self.log, target, self.ranks, is_baseline=is_baseline)
        if not streams(self.estimator) and isinstance(episodes, StreamedEpisodes):
            episodes = episodes.select(torch.arange(len(episodes), device="cpu"))
        if self.grouping is not None:
            episodes, cautions = numbered(episodes, self.grouping), cautions + self.grouping.cautions
        if query is not None or settings.per_step or settings.over != "starts":
            cautions = tuple(caution for caution in cautions if caution.code not in ("single_start", "unknown_starts"))
        self.log.refuse(cautions, "unknown_starts")
        task = Task(
            episodes,  # type: ignore[arg-type]
            query=None if query is None else query.states,
            query_history=None if query is None else query.history,
            target=policy,
            seed=settings.seed,
            log_dir=None if arguments.log_dir is None else Path(arguments.log_dir),
            progress=bool(arguments.progress),
            trainer=dict(arguments.trainer or {}),
            groups=0 if self.grouping is None else len(self.grouping.counts),
            uncovered=uncovered,
            columns=self.log.encoder.slices,
            **vars(arguments.estimand),
        )
        if len(self.outcomes) == 1:
            return self.together([task]), cautions
        task, numbers = replace(task, shared={}), range(len(self.outcomes))
        tasks = self.together([replace(task, episodes=changed(episodes, partial(_with_outcome, at))) for at in numbers])
        return [tasks[0], *(logged_in(one, f"outcome{number}") for number, one in enumerate(tasks[1:], 2))], cautions

    def together(self, tasks: Sequence[Task]) -> list[Task]:
        """Make some tasks each other's peers."""
        peers = Peers(tuple(task.episodes for task in tasks) if len(tasks) > 1 else (), self._work)
        return [replace(task, peers=peers) for task in tasks]

    @cached_property
    def _work(self) -> dict[Any, Any]:
        return {}

    @cached_property
    def baseline(self) -> tuple[list[Task], tuple[Caution, ...]] | None:
        """``tasks_for`` the baseline, if there is one."""
        if self.arguments.baseline is None:
            return None
        with naming("baseline"):
            tasks, cautions = self.tasks_for(self.arguments.baseline, is_baseline=True)
        return [logged_in(task, "baseline") for task in tasks], cautions

    def say(self, *lines: str) -> None:
        """Tell of progress, if that was asked for."""
        if self.arguments.progress and self.ranks.rank == 0:
            print(*map(printable, lines), sep="\n", file=sys.stderr)


def read_question(log: Any, arguments: Arguments) -> Question:
    """Read the log and the query."""
    options, query = arguments.options, arguments.query
    if isinstance(log, Log):
        for name, value in _changes(options).items():
            if name not in _SPELLING and value != getattr(log.options, name):
                raise InputError(f"{log.name} has been read already, and not with this {name}. Give it to read_log.")
        Estimand.of(arguments.estimand, ["query", "by"] if query is not None and log.options.by else ())
        arguments = arguments.read_with(log.options)
    ranks = join_ranks(arguments.method, arguments.trainer or {})
    read = open_log(
        log, options, gamma=arguments.reading_discount, shard=shard_of(ranks), horizon=arguments.estimand.horizon
    )
    if arguments.estimand.confounding is not None and not read.source.discrete:
        raise InputError(
            f"confounding bounds the odds of discrete actions, and those of {read.name} are continuous. "
            "Leave it out or, if the actions are choices, set --action-type discrete."
        )
    asked = None if query is None else read_query(query, read.encoder, options)
    with naming("baseline"):
        baseline = None if arguments.baseline is None else describe_target(arguments.baseline)
    settings = Settings(
        log=_source(log, read.name),
        query=None if query is None else _source(query, "the query"),
        target="",
        method=name_of(arguments.method),
        seed=int(arguments.seed),
        options=_changes(log.options if isinstance(log, Log) else options),
        version=version("mixedac-pl"),
        by=", ".join(read.by_columns) or None,
        baseline=baseline,
        weight=read.weight_column,
        **vars(arguments.estimand),
    )
    question = Question(read, asked, arguments, settings, ranks, Pairing(settings.level))
    question.say(*read.summary)
    return question


@contextmanager
def naming(policy: str) -> Iterator[None]:
    """Say which of several policies a refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Policy {policy!r}: {error}") from error


def logged_in(task: Task, folder: str) -> Task:
    """Give a task its own folder for events, inside the one that it has."""
    return replace(task, log_dir=task.log_dir and task.log_dir / folder)


def numbered(episodes: Source, grouping: Grouping) -> Any:
    """The episodes with each step's group."""
    if isinstance(episodes, Episodes):
        return grouping.number(episodes)
    return episodes.with_select(lambda index: grouping.number(episodes.select(index), index))


def _follows_the_logger(target: Any) -> bool:
    if isinstance(target, WhereAvailable):
        return _follows_the_logger(target.action) or _follows_the_logger(target.otherwise)
    return callable(target) and isinstance(as_function_policy(target), UsualCare)


def _with_outcome(number: int, episodes: Episodes) -> Episodes:
    if episodes.outcomes is None:
        return episodes
    reward = episodes.outcomes[:, number - 1].contiguous() if number else episodes.reward
    return replace(episodes, reward=reward, outcomes=None)


def _changes(options: LogOptions) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if value != getattr(DEFAULTS, name)}


def _source(source: Any, name: str) -> str:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else name
