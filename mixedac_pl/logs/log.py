"""A log that has been read and checked."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.blocks import MIN_GROUPS, split_into_blocks
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.finder import Finder, plain
from mixedac_pl.logs.fingerprint import shuffle
from mixedac_pl.logs.formats import open_table
from mixedac_pl.logs.options import DEFAULTS, LogOptions
from mixedac_pl.logs.pieces import Survey, survey
from mixedac_pl.logs.records import Parser, Seen
from mixedac_pl.logs.roles import POLICY_FORMS, find_roles
from mixedac_pl.logs.scan import Shard, scan
from mixedac_pl.logs.source import LogSource
from mixedac_pl.logs.store import Sorter
from mixedac_pl.logs.summary import cautions, describe, require_enough
from mixedac_pl.logs.table import Table

__all__ = ["Log", "open_log", "read_log"]

STREAM_BYTES = 2**28
_ALONE = Shard()


class Log:
    """Checked episodes in canonical order, with all that leads back to the user's table. See ``read_log``.

    Attributes:
        name: What messages call it.
        columns: Every column of the table.
        source: The episodes, to be fetched a few at a time.
        rows: ``rows.where(step)`` names the row that a step came from.
        streamed: Whether the rows wait on disk. If so, use ``source`` and not ``episodes``.
        encoder: How the state columns became numbers.
        summary: Two or three lines on what was read.
        warnings: Reasons to think that the log was not read as it was meant.
        start_order: ``values[start_order]`` puts values at the starts into the order of the table.
        behavior_column: The column or columns of the behavior policy, for messages. Likewise ``target_column``.
    """

    def __init__(
        self,
        table: Table,
        options: LogOptions,
        gamma: float | None,
        shard: Shard,
        stream: bool,
        places: np.ndarray | None = None,
    ) -> None:
        parser, sorter, found = _survey(table, options, gamma, shard, stream)
        require_enough(parser, found, gamma)
        self._places = shuffle(found.units) if places is None else places
        pieces = found.pieces
        pieces = pieces[
            np.lexsort((pieces["reward"], pieces["hash"], pieces["first_step"], self._places[pieces["unit"]]))
        ]
        group = np.r_[0, (np.diff(pieces["unit"]) != 0).cumsum()]
        too_few = len(np.unique(group[pieces["length"] > 0])) < MIN_GROUPS
        if too_few:
            pieces, group = split_into_blocks(pieces)
        starts = pieces[pieces["first_step"] == 0]
        order = np.argsort(starts["first_row"], kind="stable")

        self._parser, self._gamma, self._shard, self._start_codes = parser, gamma, shard, starts["episode"][order]
        self.name, self.columns, self.streamed = table.name, tuple(table.columns), stream
        self.source = self.rows = LogSource(sorter.store, parser, pieces, group, shard.rank)
        self.encoder = parser.encoder
        self.warnings = cautions(parser, found)
        self.summary = describe(parser, found, int(group[-1]) + 1 if too_few else None)
        self.start_order: Tensor = torch.from_numpy(order)
        self.behavior_column, self.target_column = parser.behavior.name, parser.target.name

    @cached_property
    def episodes(self) -> Episodes:
        """All the episodes, in memory."""
        return self.source.select(torch.arange(len(self.source)))

    @cached_property
    def start_ids(self) -> tuple[str, ...]:
        """The id of each episode that has a start, in the order of the table. Without ids, they count from 0."""
        names = self._parser.episode_ids.names
        return tuple(names[code] if names else str(code) for code in self._start_codes.tolist())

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
        elif not any(chosen.values()):
            chosen["target_prob"] = next((stem for stem in (f"{name}_prob", name) if finder.parts([stem])), None)
        if not any(chosen.values()):
            raise finder.absent(name, f"A policy's column is {name}, {name}_prob, {name}_logprob or {name}_action.")
        options = replace(self._parser.options, **chosen)
        return Log(self._parser.table, options, self._gamma, self._shard, self.streamed, self._places)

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
        gamma: The discount, if it is known. With 0 no step needs a next state, and with 1 some episode must terminate.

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
) -> Log:
    """Like ``read_log``, for a log that may not fit in memory or that several processes share.

    Args:
        shard: Which of the processes this is. Each keeps whole groups of episodes; see ``LogSource.owned``.
        stream: Whether to keep the rows in a temporary file. By default, those of a log past 256 MiB are.
    """
    if gamma is not None and not (math.isfinite(gamma) and 0 <= gamma <= 1):
        raise InputError(f"gamma is {gamma}. Choose a discount from 0 to 1.")
    if isinstance(source, Log):
        if gamma in (None, source._gamma) or {gamma, source._gamma}.isdisjoint({0, 1}):
            return source
        return Log(source._parser.table, source._parser.options, gamma, source._shard, source.streamed)
    if isinstance(source, Episodes):
        # A policy gives its probabilities in the order of these labels.
        options = replace(options, actions=options.actions or source.action_labels or (), match_case=True)
        options = replace(options, action_type="discrete" if source.discrete else "continuous")
    table = open_table(source, options, "the log")
    return Log(table, options, gamma, shard, table.size > STREAM_BYTES if stream is None else stream)


def _survey(
    table: Table, options: LogOptions, gamma: float | None, shard: Shard, stream: bool
) -> tuple[Parser, Sorter, Survey]:
    """Pass twice over this rank's rows: to parse them, and, once all labels are known, to sort and check them."""
    parser: Parser
    sorter: Sorter

    def parse() -> Seen:
        nonlocal parser, sorter
        parser, sorter = scan(table, find_roles(table, options), options, shard, stream=stream)
        return parser.seen

    def check() -> Survey:
        parts = []
        for begin, records in sorter.parts():
            parts.append(survey(records, parser, gamma))
            parts[-1].pieces["begin"] += begin
            parts[-1].pieces["owner"] = shard.rank
        return Survey.join(parts)

    seen = shard.together(parse)
    parser.settle(seen)
    return parser, sorter, Survey.join(shard.together(check))
