"""Writing a target policy's probabilities into a log."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.logs import Log, StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.adapters import TargetColumns
from mixedac_pl.policies.aligned import ContinuousTarget, Rule, Steps, renormalized
from mixedac_pl.policies.coverage import Coverage
from mixedac_pl.policies.draws import draw_actions, places_of, rows_at_once, with_target_draws
from mixedac_pl.policies.protocol import Policy
from mixedac_pl.policies.rules import rule_of
from mixedac_pl.policies.stated import UsualCare, WhereAvailable
from mixedac_pl.policies.targets import as_function_policy, describe_target

__all__ = ["TargetScorer", "attach_target"]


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
    return episodes, scorer.policy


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
        like = self._source.select(torch.zeros(0, dtype=torch.int64))
        name, encoder, subject, behavior = "The log", StateEncoder.numeric(like.state.shape[1]), None, None
        if isinstance(log, Log):
            name, encoder, subject, behavior = log.name, log.encoder, log.target_column, log.behavior_column
        self._rule: Rule | ContinuousTarget | None = None
        self._changes = False
        if target is not None:
            target = target if isinstance(target, WhereAvailable) else as_function_policy(target)
            subject, self._changes = f"the target ({describe_target(target)})", isinstance(target, UsualCare)
            self._rule = rule_of(target, encoder, like) if like.discrete else _continuous(target, encoder, like)
        elif like.target_logprob is None and like.target_draws is None and like.target_probs is None:
            raise InputError(
                f"{name} has no target policy. Add a target_prob or target_action column, or name a policy: "
                "target=... in Python, --target on the command line."
            )
        of_state = getattr(self._rule, "of_state", not self._changes)
        self.policy: Policy | None = self._rule if of_state else None
        tabled = like.target_probs is not None if self._rule is None else not getattr(self._rule, "constant", False)
        self.table_width = len(like.action_labels or ()) if tabled else 0
        # A Log has already warned of the ratios in its own columns.
        warned = isinstance(log, Log) and target is None and not self._other_columns
        behavior = None if warned or like.behavior_logprob is None else behavior or "behavior_prob"
        self._names, self._coverage = (
            (name, subject or "target_prob", behavior),
            Coverage(like.action_labels, changes_actions=self._changes),
        )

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
        if isinstance(self._rule, Rule):
            self._coverage.unknown, self._coverage.unmade = self._rule.strays()
        return reduce(add, gather(self._coverage)).verdict(*self._names)

    def _score(self, chunk: Episodes) -> Episodes:
        if isinstance(self._rule, Rule):
            return self._score_discrete(self._rule, chunk)
        if isinstance(self._rule, ContinuousTarget):
            return self._score_continuous(self._rule, chunk)
        if chunk.target_probs is None and chunk.target_logprob is not None and len(chunk.action_labels or ()) == 2:
            self._coverage.certain += int((chunk.target_logprob == 0).sum())
            probs = _both_of_two(chunk.target_logprob, chunk.action)
            chunk = replace(chunk, target_probs=probs, last_target_probs=_unknown_at_ends(chunk, probs))
        self._coverage.update(chunk)
        return chunk

    def _score_discrete(self, rule: Rule, chunk: Episodes) -> Episodes:
        count = len(chunk.action_labels or ())
        if rule.constant:
            # One row stands for all of them, so many actions take no memory.
            own = rule.probabilities(Steps(chunk.state.new_zeros(1, chunk.state.shape[1])))
            probs, last = (renormalized(own).expand(rows, -1) for rows in (chunk.steps, len(chunk)))
            kept = own.sum(-1).expand(chunk.steps)
        else:
            size = rows_at_once(chunk.state.shape[1] + count)
            probs, kept = chunk.reward.new_empty(chunk.steps, count), torch.empty_like(chunk.reward)
            for start in range(0, chunk.steps, size):
                rows = slice(start, start + size)
                own = rule.probabilities(_steps_of(chunk, rows))
                probs[rows], kept[rows] = renormalized(own), own.sum(-1)
            last = _unknown_at_ends(chunk, probs)
            # After a terminal step the state is a filler, which the policy may not accept.
            for ends in (~chunk.terminal).nonzero()[:, 0].split(size) if rule.of_state else ():
                last[ends] = renormalized(rule.probabilities(Steps(chunk.last_state[ends])))
        logprob = probs.gather(1, chunk.action[:, None])[:, 0].log() if rule.exact else None
        chunk = replace(chunk, target_logprob=logprob, target_probs=probs, last_target_probs=last)
        self._coverage.update(chunk, kept=kept)
        return chunk

    def _score_continuous(self, policy: ContinuousTarget, chunk: Episodes) -> Episodes:
        try:
            if policy.deterministic is None and not chunk.steps:
                # A chunk with no step must still have the same fields as all others.
                self._ask_once(policy)
            chunk = _with_changed_actions(chunk, policy) if self._changes else with_target_draws(chunk, policy)
            has_density = not (policy.deterministic or self._changes)
            chunk = replace(chunk, target_logprob=_densities(policy, chunk) if has_density else None)
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"The target's distribution failed on the logged actions ({error!r}). It must have sample and log_prob."
            ) from error
        assert chunk.target_draws is not None
        if not chunk.target_draws.isfinite().all():
            raise InputError("The target draws actions that are not finite. Check its weights, and the states it gets.")
        self._coverage.update(chunk)
        return chunk

    def _ask_once(self, policy: ContinuousTarget) -> None:
        usable = (self._source.length > 0) & getattr(self._source, "owned", True)
        if usable.any():
            some = self._source.select(usable.nonzero()[0])
            policy(some.state[:8], *([some.action[:8].cpu().numpy()] if self._changes else []))


def _continuous(target: Any, encoder: StateEncoder, like: Episodes) -> ContinuousTarget:
    if isinstance(target, WhereAvailable):
        raise InputError(
            "Availability is for discrete actions, and the log's are continuous. Write a function of the state that "
            "gives the action, or set --action-type discrete if the actions are a few levels."
        )
    if isinstance(target, UsualCare):
        target.check_actions(None)
    return ContinuousTarget(target, encoder, like.action.shape[1])


def _with_changed_actions(chunk: Episodes, policy: ContinuousTarget) -> Episodes:
    def changed(rows: Tensor) -> Any:
        return policy(rows[:, : -policy.width], rows[:, -policy.width :].cpu().numpy())

    draws = draw_actions(changed, torch.cat([chunk.state, chunk.action], -1), policy.width, salt=places_of(chunk)[0])
    draws = draws[:, :1] if policy.deterministic else draws
    return replace(chunk, target_draws=draws, last_target_draws=_unknown_at_ends(chunk, draws))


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


def _steps_of(chunk: Episodes, rows: slice) -> Steps:
    action, count, behavior = chunk.action[rows], len(chunk.action_labels or ()), None
    if chunk.behavior_probs is not None:
        behavior = chunk.behavior_probs[rows]
    elif chunk.behavior_logprob is not None and count <= 2:
        behavior = _both_of_two(chunk.behavior_logprob[rows], action)[:, :count].to(chunk.reward)
    return Steps(chunk.state[rows], action, behavior)


def _both_of_two(logprob: Tensor, action: Tensor) -> Tensor:
    """Of two actions, the chance of the logged one tells that of the other."""
    taken = logprob.exp().clamp(max=1)[:, None]
    return torch.where(one_hot(action, 2).bool(), taken, 1 - taken)


def _unknown_at_ends(chunk: Episodes, at_steps: Tensor) -> Tensor:
    """NaN at each last state, but where it is a terminal step's filler: there, numbers that are valid probabilities."""
    last = at_steps.new_full((len(chunk), *at_steps.shape[1:]), torch.nan)
    last[chunk.terminal] = 1 / at_steps.shape[1]
    return last
