"""Writing a target policy's probabilities into a log."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.aligned import ContinuousTarget, DiscreteTarget, as_function_policy, renormalized
from mixedac_pl.policies.overlap import Overlap
from mixedac_pl.policies.protocol import Policy

if TYPE_CHECKING:
    from mixedac_pl.estimates import Caution

__all__ = ["TargetScorer", "attach_target"]

_BATCH = 8192


def attach_target(log: Any, target: Any = None) -> tuple[Episodes, Policy | None]:
    """Score a whole log under a target, and refuse a target that the log cannot speak for.

    Args:
        log: A ``Log`` or ``Episodes``.
        target: An action, probabilities (a dict by action, or a list), a function or module of the state, a
            Stable-Baselines3 model, or one of this package's adapters. None uses the log's own target columns.

    Returns:
        The episodes with the target's fields filled in, and the target as a ``Policy`` over the log's actions.
    """
    scorer = TargetScorer(log, target)
    episodes = scorer(getattr(log, "episodes", log))
    scorer.check()
    return episodes, scorer.policy


class TargetScorer:
    """``attach_target`` for one chunk of episodes at a time. Call it on each chunk, then call ``check``.

    Args:
        log: A ``Log``, or any ``Episodes`` with the log's actions, even an empty selection.
        target: As for ``attach_target``.
    """

    def __init__(self, log: Any, target: Any = None) -> None:
        like = getattr(log, "episodes", log).select(torch.zeros(0, dtype=torch.int64))
        names = list(log.encoder.names) if hasattr(log, "encoder") else None
        self.policy: DiscreteTarget | ContinuousTarget | None = None
        if target is None and like.target_logprob is None:
            raise InputError(
                "There is no target policy. Add a target_prob or target_action column to the log, or name a policy: "
                "target=... in Python, --target on the command line."
            )
        if target is not None:
            source = as_function_policy(target)
            self.policy = (
                ContinuousTarget(source, names, like.action.shape[1])
                if like.action_labels is None
                else DiscreteTarget(source, names, like.action_labels)
            )
        self._overlap = Overlap("the target" if self.policy else "the target (target_prob)", like.action_labels)

    def __call__(self, chunk: Episodes) -> Episodes:
        """Fill in ``target_logprob`` and, for discrete actions, ``target_probs`` and ``last_target_probs``."""
        if isinstance(self.policy, DiscreteTarget):
            return self._score_discrete(self.policy, chunk)
        if isinstance(self.policy, ContinuousTarget):
            return self._score_continuous(self.policy, chunk)
        self._overlap.update(chunk)
        return chunk

    def check(self) -> tuple["Caution", ...]:
        """Raise ``InputError`` if the chunks so far show no overlap, and return warnings of smaller gaps."""
        return self._overlap.verdict(list(getattr(self.policy, "unknown", ())))

    def _score_discrete(self, policy: DiscreteTarget, chunk: Episodes) -> Episodes:
        def probabilities(state: Tensor) -> Tensor:
            return torch.cat([policy.probabilities(batch) for batch in state.split(_BATCH)])

        own = probabilities(chunk.state)
        probs = renormalized(own)
        # After a terminal step the state is a filler, which the policy may not accept.
        last = own.new_zeros(len(chunk), own.shape[1])
        last[~chunk.terminal] = probabilities(chunk.last_state[~chunk.terminal])
        logprob = probs.gather(1, chunk.action[:, None])[:, 0].log()
        chunk = replace(chunk, target_logprob=logprob, target_probs=probs, last_target_probs=renormalized(last))
        self._overlap.update(chunk, kept=own.sum(-1))
        return chunk

    def _score_continuous(self, policy: ContinuousTarget, chunk: Episodes) -> Episodes:
        if not chunk.steps:
            return replace(chunk, target_logprob=torch.zeros_like(chunk.reward))
        batches = zip(chunk.state.split(_BATCH), chunk.action.split(_BATCH), strict=True)
        try:
            logprob = torch.cat([policy(state).log_prob(action).detach() for state, action in batches])
        except (RuntimeError, NotImplementedError) as error:
            raise InputError(
                f"The target's distribution failed on the logged actions ({error!r}). It must have sample and log_prob."
            ) from error
        if (broken := logprob.isnan() | logprob.isposinf()).any():
            at = int(broken.nonzero()[0])
            raise InputError(
                f"The target's log-density is {float(logprob[at])} for the action {chunk.action[at].tolist()}, at step "
                f"{int(chunk.position[at])} of an episode. A squashed distribution has no density on its bounds: move "
                "such actions just inside. Otherwise check the target's weights, and that its scale is positive."
            )
        chunk, draws = replace(chunk, target_logprob=logprob), None
        if self._overlap.wants_draws:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(0)
                draws = policy(chunk.state[:: 1 + chunk.steps // 2000]).sample().to(chunk.action)
        self._overlap.update(chunk, draws=draws)
        return chunk
