"""A log under a target policy, without holding it in memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from mixedac_pl.errors import Caution
from mixedac_pl.logs import Episodes, Log, Shard
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.scoring.attach import TargetScorer
from mixedac_pl.policies.scoring.endings import LastChoices, with_last_choices
from mixedac_pl.ranks import Ranks

# The numbers in a chunk that is checked, and in the largest table of the target's that is kept in memory.
_CHUNK_CELLS = 2**22
_RESIDENT_CELLS = 2**25


class StreamedEpisodes:
    """An ``EpisodeSource`` that loads and scores episodes when asked."""

    def __init__(self, log: Log, select: Callable[[Tensor], Episodes], starts: Callable[[], Tensor]) -> None:
        source = log.source
        self.log, self.select, self._starts = log, select, starts
        self.length, self.group, self.first_step = source.length, source.group, source.first_step
        self.terminal, self.owned, self.steps = source.terminal, source.owned, source.steps
        self.censored, self.donor = source.censored, source.donor
        self.action_labels, self.discrete = source.action_labels, source.discrete

    def __len__(self) -> int:
        return len(self.length)

    @property
    def starts(self) -> Tensor:
        """The start states of all ranks. They are encoded when they are first asked for."""
        return self._starts()

    def map(self, change: Callable[[Episodes], Episodes]) -> "StreamedEpisodes":
        """The same episodes, changed as they are loaded."""
        return self.with_select(lambda index: change(self.select(index)))

    def with_select(self, select: Callable[[Tensor], Episodes]) -> "StreamedEpisodes":
        """The same episodes, loaded in another way."""
        return StreamedEpisodes(self.log, select, self._starts)


class Scored(NamedTuple):
    """The scored episodes, the target itself where it is known, the warnings so far, and ``Task.uncovered``."""

    episodes: Episodes | StreamedEpisodes
    policy: Policy | None
    cautions: tuple[Caution, ...]
    uncovered: float


def shard_of(ranks: Ranks) -> Shard:
    """This rank's share in the work on a log."""
    return Shard(ranks.rank, ranks.size, ranks.gather)


def score_log(log: Log, target: Any, ranks: Ranks, *, is_baseline: bool = False) -> Scored:
    """Check a log against a target.

    Args:
        log: One that is small and not shared between ranks comes back in memory.
        target: As for ``attach_target``.
        ranks: The processes that share the log.
        is_baseline: Whether the logger's chances are left for another target to judge, which may explain them.

    Returns:
        The scored episodes, the target as a policy, and the warnings so far.
    """
    scored = _scored(log, target, ranks)
    log.refuse(scored.cautions, "impossible_ratios", "target_is_logger", *["behavior_frequency"] * (not is_baseline))
    return scored


def _scored(log: Log, target: Any, ranks: Ranks) -> Scored:
    scorer, source = TargetScorer(log, target), log.source
    if not log.streamed and ranks.size == 1 and source.steps * scorer.table_width <= _RESIDENT_CELLS:
        episodes, cautions = scorer(log.episodes), (*log.warnings, *scorer.check())
        return Scored(
            episodes if scorer.policy else with_last_choices(episodes), scorer.policy, cautions, scorer.uncovered
        )

    index = source.owned.nonzero()[:, 0]
    size = min(_CHUNK_CELLS // (log.encoder.width + scorer.table_width + 1) + 1, source.chunk_steps)
    parts = split_by_steps(index, source.length[index], size)
    shard_of(ranks).together(lambda: sum(scorer.select(part).steps for part in parts))
    cautions = (*log.warnings, *scorer.check(ranks.gather))
    streamed = StreamedEpisodes(log, scorer.select, lambda: source.starts)
    if scorer.policy is None:
        fill = LastChoices(streamed, ranks)
        streamed = streamed.with_select(lambda index: fill(scorer.select(index), index))
    return Scored(streamed, scorer.policy, cautions, scorer.uncovered)
