"""Discrete targets that look at more than the state: at what was available, or at what the logger did."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.log import Column, Log
from mixedac_pl.policies.calling.aligned import DiscreteTarget, Rule, Situations, Strays
from mixedac_pl.policies.calling.inputs import OnLogStates, find_column
from mixedac_pl.policies.calling.labels import listing, number_of
from mixedac_pl.policies.scoring.availability import Gate
from mixedac_pl.policies.stated import UsualCare, WhereAvailable, action_values
from mixedac_pl.policies.targets import as_function_policy

__all__: list[str] = []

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
            return _Switch(first, second, lambda rows: _yes_or_no(test(rows.state), f"The test {test.policy}"), True)
        if target.available is not None:
            flag = _Flag(target.available, self)
            wanted = first(like.state.new_zeros(1, encoder.width)).probs[0] if first.constant else torch.zeros(1)
            self.gates.append(Gate(flag.says_no, int(wanted.argmax()) if wanted.max() == 1 else None))
            return _Switch(first, second, flag.says_yes, flag.column is not None)
        if not logger_known:
            raise InputError(
                "The target depends on which actions were available, and the log lacks the logger's probability of "
                "every action. Add one behavior_prob_<action> column for each. Name a yes/no column that tells: "
                "WhereAvailable(..., available=NAME), or ',available=NAME' after the target."
            )
        return _Switch(first, second, None, False)


class _Switch(Rule):
    """``first`` where ``test`` holds or, with no test, for the actions that the logger gave a chance."""

    def __init__(self, first: Rule, second: Rule, test: _Test | None, of_state: bool) -> None:
        self.first, self.second, self.test = first, second, test
        self.of_state = of_state and first.of_state and second.of_state
        self.exact = first.exact and second.exact

    def probabilities(self, steps: Situations) -> Tensor:
        if self.test is not None:
            holds = (self.test(steps) if len(steps.state) else torch.zeros(0).bool()).to(steps.state.device)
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


class _Flag:
    """A yes/no column. ``column`` is None for one outside the state."""

    def __init__(self, name: Any, rules: Rules) -> None:
        if not isinstance(name, str):
            raise InputError(f"available is {name!r}. Give the name of a yes/no column, or a function of the state.")
        self._name, self._slices, self.column = name, rules.encoder.slices, None
        try:
            self.column = find_column(name, rules.encoder)
        except InputError as error:
            if rules.like.behavior_logprob is None:
                raise InputError(
                    f"{error} The logger has to be estimated, and it knew what was available, so that must be part of "
                    "the state. Name it with the others, in state=[...] or --state."
                ) from None
            if not isinstance(rules.log, Log):
                raise InputError(
                    f"The target asks for the column {name}, but Episodes have no other columns."
                ) from None
            rules.columns[name] = rules.log.column(name)
        self._labels = rules.columns[name].labels if self.column is None else self.column.categories

    def says_yes(self, steps: Situations) -> Tensor:
        cells, name = self._cells(steps), self._name if self.column is None else self.column.name
        if np.isnan(cells).any():
            raise InputError(f"The column {name} has missing values. Say yes or no on every row.")
        answer = cells if self._labels is None else np.array(self._labels)[cells.astype(int)]
        return _yes_or_no(answer, f"The column {name}")

    def says_no(self, steps: Situations) -> Tensor:
        noes = [0] if self._labels is None else [at for at, label in enumerate(self._labels) if number_of(label) == 0]
        return torch.from_numpy(np.isin(self._cells(steps), noes))

    def _cells(self, steps: Situations) -> np.ndarray:
        if self.column is None:
            return steps.columns[self._name].cpu().numpy()
        return StateEncoder((self.column,), ()).compress(steps.state[:, self._slices[self.column.name]])[:, 0]


def _yes_or_no(answer: Any, subject: str) -> Tensor:
    if not isinstance(answer, np.ndarray) or answer.size != len(answer):
        raise InputError(f"{subject} must say yes or no, once for each state.")
    spellings, index = np.unique(answer.flatten().astype(str), return_inverse=True)
    if odd := [spelling for spelling in spellings if number_of(spelling) not in (0, 1)]:
        raise InputError(f"{subject} gives {listing(odd)}. It must say yes or no, or 1 or 0, to what is available.")
    return torch.tensor([number_of(spelling) == 1 for spelling in spellings], dtype=torch.bool)[index]
