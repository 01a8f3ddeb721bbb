"""The pass over a table."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.assembly.mending import without_reset_rows
from mixedac_pl.logs.assembly.store import Sorter, drained
from mixedac_pl.logs.checks.totals import without_totals
from mixedac_pl.logs.limits import check_loaded
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import is_empty
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.roles import find_roles
from mixedac_pl.logs.table import Batch, Table

T = TypeVar("T")

_HELD_BYTES = 2**26


def _alone(value: Any) -> list[Any]:
    return [value]


@dataclass(frozen=True)
class Shard:
    """One of several processes that work on a log together. Each reads all of it, and owns some episodes.

    Attributes:
        gather: Takes a small object from every rank and gives each the list of them, in the order of the ranks.
    """

    rank: int = 0
    world_size: int = 1
    gather: Callable[[Any], list[Any]] = _alone

    def together(self, work: Callable[[], T]) -> list[T]:
        """Gather the result of ``work``. Bad input on one rank is raised on all, so that none is left waiting."""
        try:
            outcome: Any = work()
        except InputError as error:
            outcome = error
        outcomes = self.gather(outcome)
        for fault in (one for one in outcomes if isinstance(one, InputError)):
            raise fault
        return outcomes


def filled(batches: Iterable[Batch], columns: Iterable[str]) -> Iterator[Batch]:
    """Drop the rows that have nothing in any of these columns."""
    for batch in batches:
        blank = np.arange(len(batch))
        for column in columns:
            cells = batch.cells[column]
            blank = blank[is_empty(cells if len(blank) == len(batch) else cells.take(blank))]
            if not len(blank):
                break
        if len(blank) < len(batch):
            yield batch.take(np.delete(np.arange(len(batch)), blank)) if len(blank) else batch


def scan(
    table: Table, options: LogOptions, gamma: float | None, *, stream: bool, may_spill: bool
) -> tuple[Parser, Sorter]:
    """Parse all rows into records."""
    roles = find_roles(table, options)
    batches = filled(table.batches(roles.used), roles.used)
    batches = batches if options.literal else without_totals(batches, roles, options)
    batches = without_reset_rows(batches, roles) if options.autoreset else batches
    if not (head := list(islice(batches, 1) if stream else _bounded(batches))):
        raise InputError(f"{table.name} has a header but no rows. Check that it was saved in full.")
    sample = Batch.join(head)
    parser = Parser(sample, roles, options, gamma, whole=not stream)
    # A table of few columns takes several times its size as records.
    spills = may_spill and len(sample) * parser.dtype.itemsize > _HELD_BYTES
    sorter = Sorter(parser.dtype, on_disk=stream or spills)
    if "episode" not in roles.single and parser.steps is not None:
        head = _by_step(parser, sample, stream) or head
    del sample

    for batch in chain(drained(head), batches):
        sorter.add(parser.parse(batch))
    pa.default_memory_pool().release_unused()
    return parser, sorter


def _bounded(batches: Iterable[Batch]) -> Iterator[Batch]:
    size = 0
    for batch in batches:
        size += 8 * len(batch) * len(batch.cells)
        check_loaded(batch.table.name, size)
        yield batch


def _by_step(parser: Parser, sample: Batch, stream: bool) -> list[Batch] | None:
    """Where steps never restart and there are no ids, the flags cut episodes in the order of the steps."""
    assert parser.steps is not None
    steps = parser.steps.read(sample)
    if (np.diff(steps) > 0).all() or len(np.unique(steps)) < len(steps):
        return None
    if stream:
        raise InputError(
            f"{sample.table.name} has no episode column and is not sorted by {parser.steps.column}, and it is too "
            "large to sort in memory. Sort it, or name the episodes with --episode COLUMN."
        )
    return [sample.take(steps.argsort())]
