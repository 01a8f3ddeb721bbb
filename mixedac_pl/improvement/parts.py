"""Parts of a log, and lesser questions about them."""

from dataclasses import dataclass, replace

import numpy as np

from mixedac_pl.datamodules.groups import Grouping
from mixedac_pl.errors import InputError
from mixedac_pl.evaluation.origin import row_keys
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.logs import Log, Query

FEWEST_EPISODES = 5
# Equal rows are copies if there are at most this many distinct rows for each distinct state.
_COPIED = 1.1


@dataclass(frozen=True, eq=False)
class _Plain(Question):
    groups: Grouping | None = None

    @property
    def grouping(self) -> Grouping | None:
        return self.groups

    @property
    def outcomes(self) -> tuple[str, ...]:
        return self.log.outcome_names[:1]


def plain(
    question: Question, log: Log, pairing: Pairing, *, query: Query | None, groups: Grouping | None = None
) -> Question:
    """Ask a log only for the mean of the first outcome."""
    over = question.settings.over if query is None else "starts"
    asked = replace(question.arguments.estimand, over=over, distribution=False, confounding=None)
    arguments = replace(question.arguments, estimand=asked, log_dir=None)
    return _Plain(
        log, query, arguments, replace(question.settings, **vars(asked), by=None), question.ranks, pairing, groups
    )


def units_of(log: Log) -> np.ndarray:
    """The independent groups of episodes that have a start and a step."""
    source = log.source
    return np.unique(source.group[(source.first_step == 0) & (source.length > 0)].numpy())


def without_copies(log: Log) -> Log:
    """The log with one of each set of groups that are copies, as a join leaves them. They would cross any split.

    Among a few kinds of state, equal rows are no copies. Equal states then come with other actions or rewards as well.
    """
    group = log.source.group.repeat_interleave(log.source.length).numpy()
    states, rows = np.zeros((2, int(log.source.group.max()) + 1), np.uint64)
    for total, keys in zip((states, rows), row_keys(log), strict=True):
        np.add.at(total, group, keys)
    first = np.unique(rows, return_index=True)[1]
    has_copies = 2 * FEWEST_EPISODES <= len(first) < len(rows) and len(first) <= _COPIED * len(np.unique(states))
    return log.part(first) if has_copies else log


def split(log: Log, share: float, seed: int) -> tuple[Log, Log]:
    """Draw this share of the independent episodes. Returns the others, and those."""
    units = units_of(log)
    if len(units) < 2 * FEWEST_EPISODES:
        raise InputError(
            f"{log.name} has too few independent episodes ({len(units)}) to learn a policy from some and value it on "
            f"others, which takes {2 * FEWEST_EPISODES}. Log more episodes."
        )
    count = np.clip(round(share * len(units)), FEWEST_EPISODES, len(units) - FEWEST_EPISODES)
    drawn = np.random.default_rng(seed).choice(units, count, replace=False)
    return log.part(np.setdiff1d(log.source.group.numpy(), drawn)), log.part(drawn)
