"""The fits made on one log, none of them twice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.estimates import Estimate, Estimator, Peers, Task
from mixedac_pl.evaluation.methods import run
from mixedac_pl.logs import Episodes
from mixedac_pl.logs.episodes import split_by_steps
from mixedac_pl.policies.scoring.scored import StreamedEpisodes
from mixedac_pl.ranks import Ranks

Source = Episodes | StreamedEpisodes

_CHUNK_STEPS = 65_536
# A policy that runs in float32 agrees with its own logged probabilities to about this.
_SAME_PROBABILITY = 1e-5

# Every other field counts, so that a new one cannot be left out of the key.
_NO_PART_OF_THE_ANSWER = ("log_dir", "progress", "trainer", "shared", "memo", "peers", "per_state")
_COMPARED_APART = ("episodes", "target", "confounding")
# These only add to what the probabilities of the logged actions say of a policy.
_BEYOND_THE_LOGGED_ACTION = ("target_probs", "last_target_probs", "target_draws", "last_target_draws")


@dataclass(eq=False)
class Fits:
    """Runs one estimator on tasks about one log, and answers a task that it has seen from memory.

    Attributes:
        chunk_steps: How many steps of a streamed log are small enough to load at once.
    """

    estimator: Estimator
    ranks: Ranks
    chunk_steps: int = _CHUNK_STEPS
    _done: list[tuple[Task, Estimate]] = field(default_factory=list)

    def of(self, task: Task) -> Estimate:
        """The estimate for a task."""
        for done, estimate in self._done:
            if _same_question(done, task):
                pairs = zip(self._chunks(done.episodes), self._chunks(task.episodes), strict=True)
                if all(self.ranks.gather(all(_same_episodes(*pair) for pair in pairs))):
                    return estimate
        self._done.append((task, _with_uncovered(run(self.estimator, task), task)))
        return self._done[-1][1]

    def parts(self, index: Tensor, length: Tensor) -> list[Tensor]:
        """Cut a list of episodes into parts to load. ``length`` is that of all episodes."""
        return split_by_steps(index, length[index], min(self.chunk_steps, _CHUNK_STEPS))

    def _chunks(self, episodes: Source) -> Iterator[Episodes]:
        if isinstance(episodes, Episodes):
            return iter([episodes])
        return map(episodes.select, self.parts(episodes.owned.nonzero()[:, 0], episodes.length))


def _with_uncovered(estimate: Estimate, task: Task) -> Estimate:
    """Widen an answer by what the target's unlogged actions could be worth. Any one of them may change all the rest."""
    if not task.uncovered:
        return estimate
    decisions = min(task.horizon or math.inf, 1 / (1 - task.gamma) if task.gamma < 1 else math.inf)
    share = task.uncovered * (decisions if decisions < math.inf else float(task.episodes.length.double().mean()))
    return replace(estimate.with_unknown(share), groups=tuple(one.with_unknown(share) for one in estimate.groups))


def logger_task(task: Task) -> Task:
    """The same question about the logger, whose value no confounding can move."""
    episodes = changed(task.episodes, _under_logger)
    apart: dict[str, Any] = dict.fromkeys(("target", "log_dir", "confounding", "shared", "memo"))
    return replace(
        task,
        episodes=episodes,
        peers=task.peers and Peers(work=task.peers.work),
        per_state=False,
        uncovered=0.0,
        **apart,
    )


def changed(episodes: Source, change: Callable[[Episodes], Episodes]) -> Any:
    """Change episodes now or, if they are streamed, as they are loaded."""
    return change(episodes) if isinstance(episodes, Episodes) else episodes.map(change)


def _under_logger(episodes: Episodes) -> Episodes:
    """Every ratio is 1, so the logger's probabilities need not be known."""
    logprob = torch.zeros_like(episodes.reward) if episodes.behavior_logprob is None else episodes.behavior_logprob
    beyond: dict[str, Any] = dict.fromkeys(_BEYOND_THE_LOGGED_ACTION) | {"target_probs": episodes.behavior_probs}
    return replace(episodes, behavior_logprob=logprob, target_logprob=logprob, **beyond)


def _same_question(done: Task, task: Task) -> bool:
    names = [one.name for one in fields(Task) if one.name not in _NO_PART_OF_THE_ANSWER + _COMPARED_APART]
    return (
        all(_same(getattr(done, name), getattr(task, name)) for name in names)
        # Bounds come on top of the usual answer.
        and task.confounding in (None, done.confounding)
        and done.per_state >= task.per_state
        and _same_at_query(done, task)
    )


def _same_at_query(done: Task, task: Task) -> bool:
    """Two policies that agree on the whole log can still part at a state that it lacks."""
    if task.query is None or done.target is None or task.target is None or done.target is task.target:
        return True
    with torch.no_grad():
        first, second = (getattr(policy(task.query), "probs", None) for policy in (done.target, task.target))
    return first is not None and _same(first, second, _SAME_PROBABILITY)


def _same_episodes(first: Episodes, second: Episodes) -> bool:
    def agree(name: str) -> bool:
        one, other = getattr(first, name), getattr(second, name)
        if name in _BEYOND_THE_LOGGED_ACTION and first.target_logprob is not None and (one is None or other is None):
            return True
        if name.startswith("last_target") and one is not None and other is not None:
            # After a terminal step, they are fillers.
            one, other = one[~first.terminal], other[~second.terminal]
        return _same(one, other, _SAME_PROBABILITY if "prob" in name else 0.0)

    return all(agree(one.name) for one in fields(Episodes))


def _same(one: Any, other: Any, tolerance: float = 0.0) -> bool:
    if one is other or not (isinstance(one, Tensor) and isinstance(other, Tensor)):
        return one is other or (type(one) is type(other) and one == other)
    if (one.shape, one.dtype) != (other.shape, other.dtype):
        return False
    return torch.equal(one, other) or torch.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True)
