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
        last = probs.new_full((len(chunk), count), torch.nan)
        last[chunk.terminal] = 1 / count
        # After a terminal step the state is a filler, which the policy may not accept.
        for ends in (~chunk.terminal).nonzero()[:, 0].split(size) if rule.of_state else ():
            last[ends] = renormalized(rule.probabilities(Situations(chunk.last_state[ends])))
    logprob = probs.gather(1, chunk.action[:, None])[:, 0].log() if rule.exact else None
    return replace(chunk, target_logprob=logprob, target_probs=probs, last_target_probs=last), kept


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


def all_chances(episodes: Episodes, who: str, rows: slice = slice(None)) -> Tensor | None:
    """The ``behavior`` or ``target`` policy's ``[n, A]`` probabilities. Of two actions, the logged one's tells both."""
    probs, logprob = getattr(episodes, f"{who}_probs"), getattr(episodes, f"{who}_logprob")
    if probs is not None or logprob is None or not 0 < (count := len(episodes.action_labels or ())) <= 2:
        return None if probs is None else probs[rows]
    taken = logprob[rows].exp().clamp(max=1)[:, None].to(episodes.reward)
    return torch.where(one_hot(episodes.action[rows], 2).bool(), taken, 1 - taken)[:, :count]


def _with_changed_actions(chunk: Episodes, policy: ContinuousTarget) -> Episodes:
    def changed(rows: Tensor) -> Any:
        return policy(rows[:, : -policy.width], rows[:, -policy.width :].cpu().numpy())

    draws = draw_actions(changed, torch.cat([chunk.state, chunk.action], -1), policy.width, salt=places_of(chunk)[0])
    draws = draws[:, :1] if policy.deterministic else draws
    last = draws.new_zeros(len(chunk), *draws.shape[1:]).masked_fill(~chunk.terminal[:, None, None], torch.nan)
    return replace(chunk, target_draws=draws, last_target_draws=last)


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
    cells = {name: cells[rows] for name, cells in columns.items()}
    return Situations(chunk.state[rows], chunk.action[rows], all_chances(chunk, "behavior", rows), cells)
