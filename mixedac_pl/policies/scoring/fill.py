"""The target's fields of a chunk of episodes, for each kind of target."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.calling.aligned import ContinuousTarget, Rule, Situations, renormalized
from mixedac_pl.policies.scoring.draws import draw_actions, places_of, rows_at_once, with_target_draws

__all__: list[str] = []


def with_probabilities(chunk: Episodes, rule: Rule, columns: dict[str, Tensor]) -> tuple[Episodes, Tensor]:
    """Score discrete actions. Also gives the ``[n]`` share of the target that falls on the log's labels."""
    count = len(chunk.action_labels or ())
    if rule.constant:
        # One row stands for all of them, so many actions take no memory.
        own = rule.probabilities(Situations(chunk.state.new_zeros(1, chunk.state.shape[1])))
        probs, last = (renormalized(own).expand(rows, -1) for rows in (chunk.steps, len(chunk)))
        kept = own.sum(-1).expand(chunk.steps)
    else:
        size = rows_at_once(chunk.state.shape[1] + count)
        probs, kept = chunk.reward.new_empty(chunk.steps, count), torch.empty_like(chunk.reward)
        for start in range(0, chunk.steps, size):
            rows = slice(start, start + size)
            own = rule.probabilities(situations_of(chunk, columns, rows))
            probs[rows], kept[rows] = renormalized(own), own.sum(-1)
        last = _unknown_at_ends(chunk, probs)
        # After a terminal step the state is a filler, which the policy may not accept.
        for ends in (~chunk.terminal).nonzero()[:, 0].split(size) if rule.of_state else ():
            last[ends] = renormalized(rule.probabilities(Situations(chunk.last_state[ends])))
    logprob = probs.gather(1, chunk.action[:, None])[:, 0].log() if rule.exact else None
    chunk = replace(chunk, target_logprob=logprob, target_probs=probs, last_target_probs=last)
    return chunk, kept


def with_actions(chunk: Episodes, policy: ContinuousTarget, *, changes: bool) -> Episodes:
    """Score continuous actions, under a policy or one that ``changes`` the logged action."""
    try:
        chunk = _with_changed_actions(chunk, policy) if changes else with_target_draws(chunk, policy)
        has_density = not (policy.deterministic or changes)
        chunk = replace(chunk, target_logprob=_densities(policy, chunk) if has_density else None)
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"The target's distribution failed on the logged actions ({error!r}). It must have sample and log_prob."
        ) from error
    assert chunk.target_draws is not None
    if not chunk.target_draws.isfinite().all():
        raise InputError("The target draws actions that are not finite. Check its weights, and the states it gets.")
    return chunk


def with_both_of_two(chunk: Episodes) -> Episodes:
    """Complete the probabilities of two actions from ``target_logprob``."""
    assert chunk.target_logprob is not None
    probs = _both_of_two(chunk.target_logprob, chunk.action)
    return replace(chunk, target_probs=probs, last_target_probs=_unknown_at_ends(chunk, probs))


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


def situations_of(chunk: Episodes, columns: dict[str, Tensor], rows: slice) -> Situations:
    """What a target may look at on some of a chunk's steps."""
    action, count, behavior = chunk.action[rows], len(chunk.action_labels or ()), None
    if chunk.behavior_probs is not None:
        behavior = chunk.behavior_probs[rows]
    elif chunk.behavior_logprob is not None and count <= 2:
        behavior = _both_of_two(chunk.behavior_logprob[rows], action)[:, :count].to(chunk.reward)
    return Situations(chunk.state[rows], action, behavior, {name: cells[rows] for name, cells in columns.items()})


def _both_of_two(logprob: Tensor, action: Tensor) -> Tensor:
    """Of two actions, the chance of the logged one tells that of the other."""
    taken = logprob.exp().clamp(max=1)[:, None]
    return torch.where(one_hot(action, 2).bool(), taken, 1 - taken)


def _unknown_at_ends(chunk: Episodes, at_steps: Tensor) -> Tensor:
    """NaN at each last state, but where it is a terminal step's filler: there, numbers that are valid probabilities."""
    last = at_steps.new_full((len(chunk), *at_steps.shape[1:]), torch.nan)
    last[chunk.terminal] = 1 / at_steps.shape[1]
    return last
