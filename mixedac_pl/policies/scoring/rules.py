"""Discrete targets that look at more than the state: at what was available, or at what the logger did."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateEncoder
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.calling.aligned import DiscreteTarget, Rule, Situations, Strays
from mixedac_pl.policies.calling.inputs import OnLogStates, find_column
from mixedac_pl.policies.calling.labels import listing, number_of
from mixedac_pl.policies.scoring.availability import Gate
from mixedac_pl.policies.stated import UsualCare, WhereAvailable, action_values
from mixedac_pl.policies.targets import as_function_policy

__all__: list[str] = []

# Has a column outside the state put into ``Situations.columns``, and gives its labels, or None for numbers.
Reader = Callable[[str], tuple[str, ...] | None]
_Test = Callable[[Situations], Tensor]

_NAME_IT = (
    "Name a yes/no column that tells: WhereAvailable(..., available=NAME), or ',available=NAME' after the target."
)


def rule_of(target: Any, encoder: StateEncoder, like: Episodes, read: Reader, gates: list[Gate]) -> Rule:
    """Line a target up with a log that has the actions and fields of ``like``. Adds its columns to ``gates``."""
    labels = like.action_labels
    assert labels is not None
    logger_known = like.behavior_probs is not None or (like.behavior_logprob is not None and len(labels) <= 2)
    if not isinstance(target, WhereAvailable):
        source = as_function_policy(target)
        if not isinstance(source, UsualCare):
            return DiscreteTarget(source, encoder, labels)
        source.check_actions(labels)
        return _Changed(DiscreteTarget(source, encoder, labels), exact=logger_known)
    first, second = (rule_of(one, encoder, like, read, gates) for one in (target.action, target.otherwise))
    if callable(target.available):
        test = OnLogStates(as_function_policy(target.available), encoder)
        return _Switch(first, second, lambda steps: _yes_or_no(test(steps.state), f"The test {test.policy}"), True)
    if target.available is not None:
        flag = _Flag(target.available, encoder, like, read)
        wanted = first.probabilities(Situations(like.state.new_zeros(1, encoder.width)))[0] if first.constant else None
        gates.append(Gate(flag.says_no, None if wanted is None or wanted.max() < 1 else int(wanted.argmax())))
        return _Switch(first, second, flag.says_yes, flag.column is not None)
    if not logger_known:
        raise InputError(
            "The target depends on which actions were available, and the log lacks the logger's probability of every "
            f"action. Add one behavior_prob_<action> column for each. {_NAME_IT}"
        )
    return _Switch(first, second, None, False)


class _Switch(Rule):
    """``first`` where ``test`` holds or, with no test, for the actions that the logger gave a chance."""

    def __init__(self, first: Rule, second: Rule, test: _Test | None, of_state: bool) -> None:
        self.first, self.second, self.test = first, second, test
        self.of_state = of_state and first.of_state and second.of_state
        self.exact = first.exact and second.exact

    def strays(self) -> Strays:
        first, second = self.first.strays(), self.second.strays()
        return Strays(first.actions | second.actions, first.unmade + second.unmade)

    def probabilities(self, steps: Situations) -> Tensor:
        if self.test is not None:
            holds = (
                self.test(steps).to(steps.state.device)
                if len(steps.state)
                else steps.state.new_zeros(0, dtype=torch.bool)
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
        self._unmade = 0.0

    def strays(self) -> Strays:
        return Strays(self.change.strays().actions, self._unmade)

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
        self._unmade += float(chance @ short[:, 0])
        return chance[:, None] * probs.scatter_add_(1, action[:, None], short)


class _Flag:
    """A yes/no column. ``column`` is None for one outside the state."""

    def __init__(self, name: Any, encoder: StateEncoder, like: Episodes, read: Reader) -> None:
        if not isinstance(name, str):
            raise InputError(f"available is {name!r}. Give the name of a yes/no column, or a function of the state.")
        self._name, self._slices, self.column = name, encoder.slices, None
        try:
            self.column = find_column(name, encoder)
        except InputError as error:
            if like.behavior_logprob is None:
                raise InputError(
                    f"{error} The logger has to be estimated, and it knew what was available, so that must be part of "
                    "the state. Name it with the others, in state=[...] or --state."
                ) from None
        self._labels = read(name) if self.column is None else self.column.categories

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
        raise InputError(
            f"{subject} gives {listing(odd)}. To tell what is available, it must say yes or no, or 1 or 0."
        )
    return torch.tensor([number_of(spelling) == 1 for spelling in spellings], dtype=torch.bool)[index]
