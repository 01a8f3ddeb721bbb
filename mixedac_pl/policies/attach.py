"""Writing a target policy's probabilities into a log."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs import Log, StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.adapters import TargetColumns
from mixedac_pl.policies.aligned import ContinuousTarget, DiscreteTarget, as_function_policy, renormalized
from mixedac_pl.policies.coverage import Coverage
from mixedac_pl.policies.draws import rows_at_once, with_target_draws
from mixedac_pl.policies.protocol import Policy

__all__ = ["TargetScorer", "attach_target"]


def attach_target(log: Log | Episodes, target: Any = None) -> tuple[Episodes, Policy | None]:
    """Score a whole log under a target, and refuse a target that the log cannot speak for.

    Args:
        log: A ``Log`` or ``Episodes``.
        target: An action, probabilities (a dict by action, or a list), a function or module of the state, a
            Stable-Baselines3 model, or one of this package's adapters. None uses the log's own target columns.

    Returns:
        The episodes with the target's fields filled in, and the target as a ``Policy`` over the log's actions.
    """
    scorer = TargetScorer(log, target)
    episodes = scorer(log.episodes if isinstance(log, Log) else log)
    scorer.check()
    return episodes, scorer.policy


class TargetScorer:
    """``attach_target`` for one chunk of episodes at a time. Score each chunk, then call ``check``.

    Args:
        log: A ``Log``, which may be streamed, or any ``Episodes`` with the log's actions, even an empty selection.
        target: As for ``attach_target``.

    Attributes:
        policy: The target as a ``Policy`` on the log's encoded states. None where it is known only from columns.
    """

    def __init__(self, log: Log | Episodes, target: Any = None) -> None:
        self._other_columns = isinstance(target, TargetColumns)
        if self._other_columns:
            if not isinstance(log, Log):
                raise InputError(f"The target is the column {target.name}, but Episodes have no further columns.")
            log, target = log.with_target_columns(target.name), None
        self._source = log.source if isinstance(log, Log) else log
        like = self._source.select(torch.zeros(0, dtype=torch.int64))
        name, encoder, subject, behavior = "The log", StateEncoder.numeric(like.state.shape[1]), None, None
        if isinstance(log, Log):
            name, encoder, subject, behavior = log.name, log.encoder, log.target_column, log.behavior_column
        self.policy: DiscreteTarget | ContinuousTarget | None = None
        if target is not None:
            source = as_function_policy(target)
            subject = f"the target ({source})"
            self.policy = (
                ContinuousTarget(source, encoder, like.action.shape[1])
                if like.action_labels is None
                else DiscreteTarget(source, encoder, like.action_labels)
            )
        elif like.target_logprob is None and like.target_draws is None and like.target_probs is None:
            raise InputError(
                f"{name} has no target policy. Add a target_prob or target_action column, or name a policy: "
                "target=... in Python, --target on the command line."
            )
        # A Log has already warned of the ratios in its own columns.
        warned = isinstance(log, Log) and target is None and not self._other_columns
        behavior = None if warned or like.behavior_logprob is None else behavior or "behavior_prob"
        self._names, self._coverage = (name, subject or "target_prob", behavior), Coverage(like.action_labels)

    def __call__(self, chunk: Episodes) -> Episodes:
        """Fill in ``target_logprob`` where there is one, and the target's probabilities or draws at every state."""
        if not self._other_columns:
            return self._score(chunk)
        same = self.select(torch.isin(self._source.group, chunk.group).nonzero()[:, 0])
        if not torch.equal(same.state, chunk.state):
            raise ValueError("For a target in other columns, give whole groups in the log's order, or use select.")
        return same

    def select(self, index: Tensor) -> Episodes:
        """Load and score the log's episodes at ``index``."""
        return self._score(self._source.select(index))

    def check(self, gather: Callable[[Any], list[Any]] = lambda alone: [alone]) -> tuple[Caution, ...]:
        """Raise ``InputError`` if the chunks so far show no overlap, and return warnings of smaller gaps.

        Args:
            gather: Where several processes share the log, collects an object from each of them.
        """
        self._coverage.unknown = dict(getattr(self.policy, "unknown", {}))
        return reduce(add, gather(self._coverage)).verdict(*self._names)

    def _score(self, chunk: Episodes) -> Episodes:
        if isinstance(self.policy, DiscreteTarget):
            return self._score_discrete(self.policy, chunk)
        if isinstance(self.policy, ContinuousTarget):
            return self._score_continuous(self.policy, chunk)
        chunk = _both_of_two(chunk)
        self._coverage.update(chunk)
        return chunk

    def _score_discrete(self, policy: DiscreteTarget, chunk: Episodes) -> Episodes:
        size = rows_at_once(chunk.state.shape[1] + len(policy.labels))

        def probabilities(state: Tensor) -> Tensor:
            return torch.cat([policy.probabilities(batch) for batch in state.split(size)])

        own = probabilities(chunk.state)
        probs = renormalized(own)
        # After a terminal step the state is a filler, which the policy may not accept.
        last = own.new_zeros(len(chunk), own.shape[1])
        last[~chunk.terminal] = probabilities(chunk.last_state[~chunk.terminal])
        logprob = probs.gather(1, chunk.action[:, None])[:, 0].log()
        chunk = replace(chunk, target_logprob=logprob, target_probs=probs, last_target_probs=renormalized(last))
        self._coverage.update(chunk, kept=own.sum(-1))
        return chunk

    def _score_continuous(self, policy: ContinuousTarget, chunk: Episodes) -> Episodes:
        try:
            if policy.deterministic is None and not chunk.steps:
                # A chunk with no step must still have the same fields as all others.
                self._ask_once(policy)
            chunk = with_target_draws(chunk, policy)
            chunk = replace(chunk, target_logprob=None if policy.deterministic else _densities(policy, chunk))
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"The target's distribution failed on the logged actions ({error!r}). It must have sample and log_prob."
            ) from error
        assert chunk.target_draws is not None
        assert chunk.last_target_draws is not None
        if not (chunk.target_draws.isfinite().all() and chunk.last_target_draws.isfinite().all()):
            raise InputError("The target draws actions that are not finite. Check its weights, and the states it gets.")
        self._coverage.update(chunk)
        return chunk

    def _ask_once(self, policy: ContinuousTarget) -> None:
        usable = (self._source.length > 0) & getattr(self._source, "owned", True)
        if usable.any():
            policy(self._source.select(usable.nonzero()[0]).state[:8])


def _densities(policy: ContinuousTarget, chunk: Episodes) -> Tensor:
    if not chunk.steps:
        return torch.zeros_like(chunk.reward)
    size = rows_at_once(chunk.state.shape[1] + policy.width)
    batches = zip(chunk.state.split(size), chunk.action.split(size), strict=True)
    logprob = torch.cat([policy(state).log_prob(action).detach() for state, action in batches])
    if (broken := logprob.isnan() | logprob.isposinf()).any():
        at = int(broken.nonzero()[0])
        raise InputError(
            f"The target's log-density is {float(logprob[at])} for the action {chunk.action[at].tolist()}, at step "
            f"{int(chunk.position[at])} of an episode. A squashed distribution has no density on its bounds: move "
            "such actions just inside. Otherwise check the target's weights, and that its scale is positive."
        )
    return logprob


def _both_of_two(chunk: Episodes) -> Episodes:
    """Of two actions, the chance of the logged one tells that of the other."""
    if chunk.target_probs is not None or chunk.target_logprob is None or len(chunk.action_labels or ()) != 2:
        return chunk
    taken = chunk.target_logprob.exp().clamp(max=1)[:, None]
    probs = torch.where(torch.nn.functional.one_hot(chunk.action, 2).bool(), taken, 1 - taken)
    last = torch.where(chunk.terminal[:, None], 0.5, probs.new_full((len(chunk), 2), torch.nan))
    return replace(chunk, target_probs=probs, last_target_probs=last)
