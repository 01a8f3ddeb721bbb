"""Discrete targets that look at more than the state: at what was available, or at what the logger did."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.log import Column, Log
from mixedac_pl.policies.calling.aligned import DiscreteTarget, Rule, Situations, Strays
from mixedac_pl.policies.calling.inputs import OnLogStates, find_column
from mixedac_pl.policies.scoring.availability import Gate, yes_or_no
from mixedac_pl.policies.stated import UsualCare, WhereAvailable, action_values
from mixedac_pl.policies.targets import as_function_policy

_Test = Callable[[Situations], Tensor]


class Rules:
    """Lines targets up with a log, whose actions and fields are those of ``like``, and notes what they ask of it.

    Attributes:
        columns: By name, those outside the state that belong in ``Situations.columns``.
        gates: The availability columns.
        strays: Grows as the rules are called.
    """

    def __init__(self, log: Log | Episodes, encoder: StateEncoder, like: Episodes) -> None:
        self.log, self.encoder, self.like, self.strays = log, encoder, like, Strays()
        self.columns: dict[str, Column] = {}
        self.gates: list[Gate] = []

    def of(self, target: Any) -> Rule:
        """The rule of a target over discrete actions."""
        like, encoder, labels = self.like, self.encoder, self.like.action_labels or ()
        logger_known = like.behavior_probs is not None or (like.behavior_logprob is not None and len(labels) <= 2)
        if not isinstance(target, WhereAvailable):
            rule = DiscreteTarget(as_function_policy(target), encoder, labels, self.strays)
            if not isinstance(rule.source, UsualCare):
                return rule
            rule.source.check_actions(labels)
            return _Changed(rule, exact=logger_known)
        first, second = self.of(target.action), self.of(target.otherwise)
        if callable(target.available):
            test = OnLogStates(as_function_policy(target.available), encoder)
            return _Switch(first, second, lambda rows: yes_or_no(test(rows.state), f"The test {test.policy}"), True)
        if target.available is not None:
            column = self._column(target.available)
            wanted = (
                first(like.state.new_zeros(1, encoder.width)).probs[0]
                if first.constant
                else torch.zeros(1, device="cpu")
            )
            self.gates.append(gate := Gate(column, encoder, int(wanted.argmax()) if wanted.max() == 1 else None))
            return _Switch(first, second, gate.is_open, isinstance(column, StateColumn))
        if not logger_known:
            raise InputError(
                "The target depends on which actions were available, and the log lacks the logger's probability of "
                "every action. Add one behavior_prob_<action> column for each. Name a yes/no column that tells: "
                "WhereAvailable(..., available=NAME), or ',available=NAME' after the target."
            )
        return _Switch(first, second, None, False)

    def _column(self, name: Any) -> StateColumn | Column:
        """The state's column of that name or, failing that, any other of the log."""
        if not isinstance(name, str):
            raise InputError(f"available is {name!r}. Give the name of a yes/no column, or a function of the state.")
        try:
            return find_column(name, self.encoder)
        except InputError as error:
            if self.like.behavior_logprob is None:
                raise InputError(
                    f"{error} The logger has to be estimated, and it knew what was available, so that must be part of "
                    "the state. Name it with the others, in state=[...] or --state."
                ) from None
        if not isinstance(self.log, Log):
            raise InputError(f"The target asks for the column {name}, but Episodes have no other columns.")
        return self.columns.setdefault(name, self.log.column(name)._replace(name=name))


class _Switch(Rule):
    """``first`` where ``test`` holds or, with no test, for the actions that the logger gave a chance."""

    def __init__(self, first: Rule, second: Rule, test: _Test | None, of_state: bool) -> None:
        self.first, self.second, self.test = first, second, test
        self.of_state = of_state and first.of_state and second.of_state
        self.exact = first.exact and second.exact

    def probabilities(self, steps: Situations) -> Tensor:
        if self.test is not None:
            holds = (self.test(steps) if len(steps.state) else torch.zeros(0, device="cpu").bool()).to(
                steps.state.device
            )
            first = self.first.probabilities(steps.take(holds))
            probs = first.new_empty(len(holds), first.shape[1])
            probs[holds], probs[~holds] = first, self.second.probabilities(steps.take(~holds))
            return probs
        assert steps.behavior is not None
        wanted = self.first.probabilities(steps)
        # An action that the log never names is left short, and so reported: it is more likely misspelled than barred.
        kept = wanted * (steps.behavior > 0)
        return kept + (wanted - kept).sum(-1, True) * self.second.probabilities(steps)


class _Changed(Rule):
    """A change to the logged action or, if ``exact``, its mean over all that the logger might have done."""

    of_state = False

    def __init__(self, change: DiscreteTarget, *, exact: bool) -> None:
        self.change, self.exact, self.values = change, exact, action_values(change.labels)

    def probabilities(self, steps: Situations) -> Tensor:
        if steps.behavior is None:
            assert steps.action is not None
            return self._after(steps.state, steps.action, steps.state.new_ones(len(steps.action)))
        probs = torch.zeros_like(steps.behavior)
        for action, chance in enumerate(steps.behavior.T):
            rows = chance.nonzero()[:, 0]
            probs[rows] += self._after(steps.state[rows], torch.full_like(rows, action), chance[rows])
        return probs

    def _after(self, state: Tensor, action: Tensor, chance: Tensor) -> Tensor:
        """``chance`` times the changed actions. A change that leads out of the log's actions is not made."""
        probs = self.change.answer(state, self.values[action.cpu().numpy()])
        short = 1 - probs.sum(-1, True)
        short *= short > 1e-9
        self.change.strays.unmade += float(chance @ short[:, 0])
        return chance[:, None] * probs.scatter_add_(1, action[:, None], short)
