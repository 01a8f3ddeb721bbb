"""A log that has been read and checked."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial, reduce
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs.assembly.fingerprint import shuffle, sort_order
from mixedac_pl.logs.assembly.layout import PIECE, split_into_blocks
from mixedac_pl.logs.assembly.mending import mended
from mixedac_pl.logs.assembly.pieces import Survey, survey
from mixedac_pl.logs.assembly.scan import Shard, scan
from mixedac_pl.logs.assembly.source import LogSource
from mixedac_pl.logs.assembly.store import Sorter
from mixedac_pl.logs.checks.chances import check_chances
from mixedac_pl.logs.checks.columns import check_columns
from mixedac_pl.logs.checks.edges import check_direction, check_edges
from mixedac_pl.logs.checks.evidence import Reread, first_episodes
from mixedac_pl.logs.checks.flags import check_flags
from mixedac_pl.logs.checks.summary import cautions, describe, require_enough, require_one_meaning
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.formats import open_table
from mixedac_pl.logs.limits import MIN_GROUPS
from mixedac_pl.logs.options import DEFAULTS, LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_whole
from mixedac_pl.logs.parsing.finder import Finder, plain
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.roles import POLICY_FORMS
from mixedac_pl.logs.parsing.stages import Stages
from mixedac_pl.logs.query import as_written
from mixedac_pl.logs.table import Batch, Table

if TYPE_CHECKING:
    import pandas as pd

STREAM_BYTES = 2**28
_ALONE = Shard()
_LONG_ID = 40


class Column(NamedTuple):
    """A column of the table, beside a log's episodes. See ``LogSource.select_by`` and ``Log.by_labels``."""

    name: str
    labels: tuple[str, ...] | None
    select: Callable[[Tensor], tuple[Tensor, Tensor]]


class Log:
    """Checked episodes in canonical order, with all that leads back to the user's table. See ``read_log``.

    Attributes:
        name: What messages call it.
        columns: Every column of the table.
        options: Those with which it was read.
        settled: The same, with whatever the log proved about itself.
        shard: The process that read it.
        source: The episodes, to be fetched a few at a time.
        streamed: Whether it is too large to hold encoded. If so, use ``source`` and not ``episodes``.
        encoder: How the state columns became numbers.
        summary: Two or three lines on what was read.
        warnings: Reasons to think that the log was not read as it was meant.
        start_order: ``values[start_order]`` puts values at the starts into the order of the table.
        start_count: How many starts there are.
        chunk_steps: How many steps of a streamed log to select at once.
        single_decisions: Whether each row was taken for an episode, as it is with gamma 0 and no episode column.
        outcome_names: The reward columns: that of ``Episodes.reward``, then those of ``Episodes.outcomes``.
        missing_rewards: For each of them, the share of the steps in which it was not recorded.
        by_columns: The columns that form groups. The first is that of ``Episodes.by``.
        by_labels: The labels that ``Episodes.by`` counts. None where it holds the column's own numbers.
        weight_column: The column of sampling weights, if one was named.
        behavior_column: The column or columns of the behavior policy, for messages. Likewise ``target_column``.
    """

    def __init__(
        self,
        table: Table,
        options: LogOptions,
        gamma: float | None,
        shard: Shard,
        stream: bool | None,
        places: np.ndarray | None = None,
        immediate: bool = False,
    ) -> None:
        large = table.size > STREAM_BYTES if stream is None else stream
        self._immediate = immediate = immediate or gamma == 0
        settled, proofs = options, []
        if options.stages and not isinstance(table, Stages):
            table = Stages(table, options)
            settled = table.options
        while True:
            try:
                parser, sorter = scan(table, settled, gamma, stream=large, may_spill=stream is None)
                parser.settle()
                found = _survey(parser, sorter, immediate)
                break
            except Reread as proof:
                proofs.append(proof.reason)
                settled = replace(settled, **proof.changes)
        require_enough(parser, found, gamma)
        require_one_meaning(parser, found)
        self._places = shuffle(found.units) if places is None else places
        found.units, pieces = found.units[:0].copy(), found.pieces
        order = sort_order(self._places[pieces["unit"]], [pieces[name] for name in ("reward", "hash", "first_step")])
        for name in set(PIECE.names or ()) - {"reward", "hash"}:  # Field by field, so that there is no second copy.
            pieces[name] = pieces[name].copy()[order]
        group = np.r_[0, (np.diff(pieces["unit"]) != 0).cumsum()]
        too_few = np.count_nonzero(np.diff(group[pieces["length"] > 0], prepend=-1)) < MIN_GROUPS
        if too_few:
            pieces, group = split_into_blocks(pieces)
        is_start = pieces["first_step"] == 0
        order = sort_order(pieces["first_row"][is_start], [])

        self._parser, self._gamma, self.shard, self._stream = parser, gamma, shard, stream
        self._ids, self.start_count, self.options = pieces["episode"].copy(), len(order), options
        self.settled = settled
        self._parts: tuple[np.ndarray, ...] = ()
        self.name, self.columns = table.name, tuple(table.columns)
        self.source = LogSource(sorter.store, parser, pieces, group, shard)
        self.streamed = large or (stream is None and self.source.encoded_bytes > STREAM_BYTES)
        self.chunk_steps, self.single_decisions = self.source.chunk_steps, parser.single_decisions
        self.outcome_names = tuple(parser.roles.rewards)
        self.missing_rewards = tuple((found.unrecorded / self.source.steps).tolist())
        self.by_columns = tuple(parser.roles.by)
        self.by_labels = parser.by.labels if parser.by else None
        self.encoder, self.weight_column = parser.encoder, parser.roles.single.get("weight")
        self.warnings = cautions(parser, found)
        self.summary = describe(parser, found, int(group[-1]) + 1 if too_few else None, proofs)
        self.start_order: Tensor = torch.from_numpy(order)
        self.behavior_column, self.target_column = parser.behavior.name, parser.target.name

    @cached_property
    def episodes(self) -> Episodes:
        """All the episodes, in memory."""
        return self.source.select(torch.arange(len(self.source), device="cpu"))

    def episode_names(self, index: Tensor) -> np.ndarray:
        """The table's id for each of the episodes at ``index``, as text."""
        known, codes = self._parser.episode_ids.names, self._ids[index.numpy()]
        names = known.take(codes).combine_chunks() if len(known) else pa.array(codes).cast(pa.string())
        longest = pc.max(pc.utf8_length(names)).as_py() or 1
        found = np.empty(len(names), object if longest > _LONG_ID else f"U{longest}")
        for start in range(0, len(names), 2**16):
            found[start : start + 2**16] = names.slice(start, 2**16).to_numpy(zero_copy_only=False)
        return found

    def refuse(self, cautions: Iterable[Caution], *codes: str) -> None:
        """Raise ``InputError`` for the first warning with one of these codes, unless the log is to be taken literally.

        Whether such a warning makes the answer wrong depends on the question, which the reader does not know.
        """
        for one in cautions:
            if one.code in codes and not self.options.literal:
                raise InputError(f"{self.name}: {one.message} {one.remedy} To go on all the same, set --literal.")

    def column(self, name: str) -> Column:
        """Read one more column, whether or not it is a state, for the same episodes in the same order."""
        column = Finder(self._parser.table).named(name, "the name")
        names = (column, *(other for other in self.by_columns if other != column))
        other = self if names == self.by_columns else self._with(by=names)
        return Column(column, other.by_labels, other.source.select_by)

    def with_target_columns(self, name: str) -> "Log":
        """The same episodes in the same order, with the target policy that other columns describe.

        ``name`` stands where ``target`` does in the default names: ``b`` finds ``b_prob``, ``b_logprob``, ``b_action``
        or ``b_prob_<action>``. It may also be the prefix of one column per action, or the name of one column. That
        holds log-probabilities if its name has ``logp``, actions if it has ``action`` but not ``prob``, and otherwise
        probabilities.
        """
        finder = Finder(self._parser.table)
        chosen: dict[str, Any] = {f"target_{form}": finder.one([f"{name}_{form}"]) for form in POLICY_FORMS}
        if column := finder.one([name]):
            words = plain(column).replace("log_p", "logp")
            form = "logprob" if "logp" in words else "action" if "action" in words and "prob" not in words else "prob"
            chosen = dict.fromkeys(chosen) | {f"target_{form}": column}
        elif not any(chosen.values()) and finder.parts([f"{name}_action"]):
            chosen["target_action"] = f"{name}_action"
        elif not any(chosen.values()):
            chosen["target_prob"] = next((stem for stem in (f"{name}_prob", name) if finder.parts([stem])), None)
        if not any(chosen.values()):
            raise finder.absent(name, f"A policy's column is {name}, {name}_prob, {name}_logprob or {name}_action.")
        return self._with(**chosen)

    def part(self, groups: np.ndarray) -> "Log":
        """The episodes of these ``source.group``s, read as the whole was. It is for a log that one process holds."""
        part, keep = copy.copy(self), np.isin(self.source.group.numpy(), groups)
        vars(part).pop("episodes", None)
        part.source = self.source.part(keep)
        order = self.start_order.argsort()[keep[self.source.first_step.numpy() == 0]].argsort()
        part.start_order, part.start_count, part._ids = order, len(order), self._ids[keep]
        part._parts = (*self._parts, groups)
        return part

    def to_frame(self) -> "pd.DataFrame":
        """The episodes' rows of the table, under their positions there. States are as a policy gets them."""
        table, (rows, codes) = self._parser.table, self.source.table_rows()
        states = self.encoder.decode_codes(codes).set_axis(rows)
        others = [name for name in self.columns if name not in states and name not in getattr(table, "unreadable", ())]
        batch = Batch.join([one.take(np.flatnonzero(np.isin(one.rows, rows))) for one in table.batches(others)])
        numbers = Numbers(batch, others, self.options)
        for name in others:
            cells = as_written(batch, name, numbers)
            states[name] = cells.astype(np.int64) if is_whole(cells) else cells
        return states[[name for name in self.columns if name in states]].replace("", np.nan)

    def _with(self, **changes: Any) -> "Log":
        options = replace(self.settled, **changes)
        whole = Log(self._parser.table, options, self._gamma, self.shard, self._stream, self._places, self._immediate)
        return reduce(Log.part, self._parts, whole)

    def close(self) -> None:
        """Free the temporary file of a streamed log now, and not when the log is collected."""
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return "\n".join(self.summary)


def read_log(source: Any, options: LogOptions = DEFAULTS, *, gamma: float | None = None) -> Log:
    """Read a log into memory, and check it.

    Args:
        source: A path; a pandas, Polars or Arrow table; a dictionary of arrays, or a list of them with one for each
            episode; a Minari dataset; or ``Episodes``.
        options: What the log itself does not tell.
        gamma: The discount, if it is known. With 0 no step needs a next state, and without an episode column each
            row is a decision of its own. With 1 some episode must terminate.

    >>> log = read_log([{"state": [2, 1], "action": ["go", "go"], "reward": [0, 1], "terminal": [0, 1]}] * 6)
    >>> log.summary[0]
    'Read the log: 6 episodes (6 terminal, 0 cut off), 12 steps.'
    """
    return open_log(source, options, gamma=gamma, stream=False)


def open_log(
    source: Any,
    options: LogOptions = DEFAULTS,
    *,
    gamma: float | None = None,
    shard: Shard = _ALONE,
    stream: bool | None = None,
    horizon: int | None = None,
) -> Log:
    """Like ``read_log``, for a log that may not fit in memory or that several processes share.

    Args:
        shard: Which of the processes this is. Each works on whole groups of episodes; see ``LogSource.owned``.
        stream: Whether to keep the rows in a temporary file. By default, those of a table past 256 MiB are, and a
            smaller one that would pass that size once encoded is streamed too.
        horizon: How many steps the question looks ahead, if it has a limit. With 1 no step needs a next state.
    """
    if not isinstance(options, LogOptions):
        raise InputError(f"options is a {type(options).__name__}. Give LogOptions, such as LogOptions(reward='spend').")
    if gamma is not None and not (isinstance(gamma, Real) and 0 <= float(gamma) <= 1):
        raise InputError(f"gamma is {gamma!r}. Choose a discount from 0 to 1.")
    if isinstance(source, Log):
        alike = gamma in (None, source._gamma) or {gamma, source._gamma}.isdisjoint({0, 1})
        if alike and (horizon == 1 or source._gamma == 0 or not source._immediate):
            return source
        return Log(source._parser.table, source.settled, gamma, source.shard, source._stream)
    if isinstance(source, Episodes):
        # A policy gives its probabilities in the order of these labels.
        options = replace(options, actions=options.actions or source.action_labels or (), match_case=True)
        options = replace(options, action_type="discrete" if source.discrete else "continuous")
        options = options if source.weight is None else replace(options, weight="weight")
    return Log(open_table(source, options, "the log"), options, gamma, shard, stream, immediate=horizon == 1)


def _survey(parser: Parser, sorter: Sorter, immediate: bool) -> Survey:
    """The second pass over the rows, which sorts and checks them once all labels are known."""
    parts: list[Survey] = []
    for begin, records in sorter.parts():
        if parser.options.reshapes:
            records = mended(records, parser, is_first=not parts)
            sorter.store.write(begin, records)
        if not parts:
            # Each check takes for granted what those before it have tested.
            for check in (
                check_columns,
                check_direction,
                check_flags,
                partial(check_edges, immediate=immediate),
                check_chances,
            ):
                check(first_episodes(records), parser)
        parts.append(survey(records, parser, immediate=immediate, is_first=not parts))
        parts[-1].pieces["begin"] += begin
    return Survey.join(parts)
