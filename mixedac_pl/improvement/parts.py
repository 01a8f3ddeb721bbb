"""Parts of a log, and lesser questions about them."""

from dataclasses import dataclass, replace

import numpy as np

from mixedac_pl.datamodules.groups import Grouping
from mixedac_pl.errors import InputError
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.quantities import Pairing
from mixedac_pl.logs import Log, Query

FEWEST_EPISODES = 5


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
