"""A user's policy, checked and lined up with one log's state columns and actions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, OneHotCategorical

from mixedac_pl.errors import InputError
from mixedac_pl.logs.encoder import StateEncoder
from mixedac_pl.logs.parsing.vocabulary import match_label
from mixedac_pl.policies.adapters import Constant, FunctionPolicy
from mixedac_pl.policies.calling.functions import Output
from mixedac_pl.policies.calling.inputs import OnLogStates
from mixedac_pl.policies.calling.labels import default_actions, is_binary, listing, number_of
from mixedac_pl.policies.distributions import ActionVectors, PointMass, support_of

_READ_AS_CONTINUOUS = "the log's actions were read as continuous. Log them as integers or labels, in one column."


class ContinuousTarget:
    """A ``Policy`` over vectors of ``width`` numbers.

    Attributes:
        deterministic: Whether it gives actions and not a distribution. None until it has been called.
    """

    def __init__(self, source: FunctionPolicy, encoder: StateEncoder, width: int) -> None:
        if isinstance(source, Constant) and source.uniform:
            raise InputError(
                "The target uniform takes every action alike, and the log's actions are continuous, with no stated "
                "range. Give torch.distributions.Uniform(low, high), or set --action-type discrete for a few levels."
            )
        if isinstance(source, Constant):
            source.refuse_file()
        self._output, self.source, self.width = OnLogStates(source, encoder), source, width
        self.deterministic: bool | None = None

    def __call__(self, state: Tensor, /, *action: np.ndarray) -> Distribution:
        output = self._output(state, *action)
        if isinstance(output, dict | Categorical):
            raise InputError(f"The target gives probabilities of discrete actions, but {_READ_AS_CONTINUOUS}")
        output = output.action.numpy(force=True) if isinstance(output, PointMass) else output
        self.deterministic = not isinstance(output, Distribution)
        if isinstance(output, Distribution):
            return ActionVectors(output, len(state), self.width)
        if isinstance(self.source, Constant) and output.ndim == 1:
            parts = str(self.source.choice).split("/")
            output = np.tile(parts * self.width if len(parts) == 1 else parts, (len(state), 1))
        try:
            chosen = torch.from_numpy(output.astype(np.float64)).reshape(len(output), -1)
        except (TypeError, ValueError):
            label = listing([output.flat[0]])
            raise InputError(f"The target takes the action {label}, but {_READ_AS_CONTINUOUS}") from None
        if chosen.shape[1] != self.width:
            raise InputError(
                f"The target gives {chosen.shape[1]} numbers for each state, and a logged action has {self.width}. "
                f"Return one action for each state. If these are probabilities: {_READ_AS_CONTINUOUS}"
            )
        if not chosen.isfinite().all():
            broken = chosen[~chosen.isfinite().all(-1)][0].tolist()
            raise InputError(f"The target takes the action {broken}. Check its weights, and the states that it gets.")
        return PointMass(chosen.to(state.device))


class Situations(NamedTuple):
    """What a discrete target may look at: ``[n, d]`` states and, on a log's rows, what the logger did.

    Attributes:
        action: ``[n]``, the logged actions.
        behavior: ``[n, A]``, the logger's probabilities, if all are known.
        columns: By name, the ``[n]`` cells of columns outside the state that the target asks for.
    """

    state: Tensor
    action: Tensor | None = None
    behavior: Tensor | None = None
    columns: Mapping[str, Tensor] = MappingProxyType({})

    def take(self, rows: Tensor) -> "Situations":
        action, behavior = (None if field is None else field[rows] for field in (self.action, self.behavior))
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return Situations(self.state[rows], action, behavior, columns)


@dataclass
class Strays:
    """``actions`` that are not among a log's, as keys, and on how many steps a change to one was not made."""

    actions: dict[str, None] = field(default_factory=dict)
    unmade: float = 0.0

    def __add__(self, other: "Strays") -> "Strays":
        return Strays(self.actions | other.actions, self.unmade + other.unmade)


class Rule(ABC):
    """A target over a log's labels. What it gives to other actions is spread over these in proportion.

    Attributes:
        of_state: Whether it looks at the state alone, which makes it a ``Policy``.
        exact: Whether it gives the target's whole distribution. If not, it gives that after the logged action, which
            has the right mean and no ratio.
        constant: Whether it is the same on every row.
    """

    of_state, exact, constant = True, True, False

    @abstractmethod
    def probabilities(self, steps: Situations) -> Tensor:
        """The target's own chance of each label, ``[n, A]``. A row falls short of 1 by the chance of other actions."""

    def __call__(self, state: Tensor, /) -> Categorical:
        probs = renormalized(self.probabilities(Situations(state[:1] if self.constant else state)))
        choice = Categorical(logits=probs.log(), validate_args=False)
        if not self.constant:
            return choice
        choice.probs = probs  # Or they would be worked out later, for every row.
        return choice.expand((len(state),))


class DiscreteTarget(Rule):
    """A user's function or constant, over a log's labels."""

    def __init__(self, source: FunctionPolicy, encoder: StateEncoder, labels: tuple[str, ...], strays: Strays) -> None:
        self._output, self.source, self.labels, self.strays = OnLogStates(source, encoder), source, labels, strays
        self.constant = isinstance(source, Constant)
        self._places: dict[str, int | None] = {label: place for place, label in enumerate(labels)}
        self._numbers = np.array([number_of(label) for label in labels], np.float64)
        self._uniform = isinstance(source, Constant) and source.uniform and self._place(source.choice) is None
        if isinstance(source, Constant) and isinstance(source.choice, str) and self._place(source.choice) is None:
            source.refuse_file()

    def probabilities(self, steps: Situations) -> Tensor:
        state = steps.state
        return self.answer(state[:1]).expand(len(state), -1) if self.constant else self.answer(state)

    def answer(self, state: Tensor, *action: np.ndarray) -> Tensor:
        """Call the source, with the logged actions if it changes them, and give its ``[n, A]`` probabilities."""
        if not len(state) or self._uniform:
            return state.new_full((len(state), len(self.labels)), 1 / len(self.labels), dtype=torch.float64)
        output = self._output(state, *action)
        actions, table = self._changed(output, len(state)) if action else self._table(output, len(state))
        places = np.array([-1 if (place := self._place(action)) is None else place for action in actions])
        found = places >= 0
        if len(set(places[found])) < found.sum():
            raise InputError(f"The target names one action twice, among {listing(actions)}. Name each once.")
        probs = np.zeros((len(state), len(self.labels)))
        probs[:, places[found]] = table[:, found]
        self.strays.actions |= {str(actions[at]): None for at in np.flatnonzero(~found & table.any(0)).tolist()}
        return torch.from_numpy(probs).to(state.device)

    def _place(self, action: object) -> int | None:
        if str(action) not in self._places:
            self._places[str(action)] = match_label(action, self.labels)
        return self._places[str(action)]

    def _changed(self, output: Output, rows: int) -> tuple[Sequence[object], np.ndarray]:
        """A changed number is an action, whatever rounding its arithmetic left, even in float32."""
        if not (isinstance(output, np.ndarray) and output.size == rows and output.dtype.kind == "f"):
            return self._table(output, rows)
        values, index = np.unique(output.flatten(), return_inverse=True)
        near = np.isclose(values[:, None], self._numbers, rtol=1e-6, atol=1e-12)
        if is_binary(self.labels) and ((values > 0) & (values < 1)).any():
            return self._table(output, rows)
        nearest = np.where(near, abs(values[:, None] - self._numbers), np.inf).argmin(1)
        names = np.where(near.any(1), np.array(self.labels)[nearest], np.char.mod("%.9g", values))
        return self._chosen(names[index])

    def _table(self, output: Output, rows: int) -> tuple[Sequence[object], np.ndarray]:
        if isinstance(output, dict):
            return self._named(output)
        if isinstance(output, Distribution):
            return self._distributed(output, rows)
        if output.ndim == 2 and output.shape[1] == 1 and len(self.source.actions or self.labels) > 1:
            output = output[:, 0]
        if output.ndim == 2:
            return self._column_actions(output.shape[1]), _checked(output)
        if output.ndim != 1:
            raise InputError(
                f"For {rows} states the target returns shape {list(output.shape)}. Return one row for each state, "
                "with one probability for each action."
            )
        two_way = is_binary(self.labels) if self.source.actions is None else len(self.source.actions) == 2
        if output.dtype.kind == "f" and two_way:
            return self._column_actions(2), _checked(np.stack([1 - output, output], -1))
        return self._chosen(output)

    def _named(self, output: dict[Any, np.ndarray]) -> tuple[Sequence[object], np.ndarray]:
        if not output or any(column.ndim != 1 or column.dtype.kind not in "fiub" for column in output.values()):
            raise InputError("The target's dict must give each action one number, its probability, in each state.")
        actions, table = list(output), np.stack(list(output.values()), -1)
        if len(actions) == 1 and len(self.labels) == 2:
            if (place := self._place(actions[0])) is None:
                raise InputError(f"The log has no action {listing(actions)}. Its actions are {listing(self.labels)}.")
            actions, table = [*actions, self.labels[1 - place]], np.hstack([table, 1.0 - table])
        return actions, _checked(table)

    def _distributed(self, output: Distribution, rows: int) -> tuple[Sequence[object], np.ndarray]:
        base = output.base_dist if isinstance(output, Independent) else output
        if base.batch_shape not in ((), (1,), (rows,), (rows, 1)):
            raise InputError(
                f"For {rows} states the target's {type(base).__name__} has batch shape {list(base.batch_shape)}. "
                "The log has one action a step: return one distribution for each state."
            )
        if isinstance(base, Categorical | OneHotCategorical | Bernoulli):
            probs = base.probs.detach().double().cpu().reshape(base.batch_shape.numel(), -1).expand(rows, -1)
            probs = torch.cat([1 - probs, probs], -1) if isinstance(base, Bernoulli) else probs
            return self._column_actions(probs.shape[1]), _checked(probs.numpy())
        if not getattr(support_of(base), "is_discrete", False) or np.isnan(self._numbers).any():
            raise InputError(
                f"The target returns a {type(base).__name__}, but the log's actions were read as labels "
                f"({listing(self.labels)}). Return a Categorical, or have the log's actions read as continuous."
            )
        vectors = ActionVectors(base, rows, 1)
        table = torch.stack(
            [vectors.log_prob(torch.full((rows, 1), number, device="cpu")).exp() for number in self._numbers], -1
        )
        return self.labels, table.numpy()

    def _chosen(self, output: np.ndarray) -> tuple[Sequence[object], np.ndarray]:
        values, index = np.unique(output.astype(str), return_inverse=True)
        actions, named = list(values), self.source.actions
        if named is not None and output.dtype.kind in "iub":
            if output.min() < 0 or output.max() >= len(named):
                raise InputError(f"The target chooses actions {listing(actions)}, but only {len(named)} are named.")
            actions, index = list(named), output.astype(int)
        elif output.dtype.kind == "f" and any(self._place(a) is None and not float(a).is_integer() for a in actions):
            raise InputError(
                f"The target returns one number a state ({listing(actions)}), and they are not the log's actions "
                f"({listing(self.labels)}). Return one probability for each action."
            )
        return actions, (index[:, None] == np.arange(len(actions))).astype(float)

    def _column_actions(self, width: int) -> Sequence[object]:
        actions = self.source.actions
        if actions is not None and len(actions) != width:
            raise InputError(f"The target gives {width} probabilities, but {len(actions)} actions are named.")
        return default_actions(width, self.labels) if actions is None else actions


def renormalized(probs: Tensor) -> Tensor:
    """Scale rows to sum to 1. A row of zeros becomes uniform."""
    probs = torch.where(probs.sum(-1, True) > 0, probs, 1.0)
    return probs / probs.sum(-1, True)


def _checked(table: np.ndarray) -> np.ndarray:
    if table.dtype.kind not in "fiub":
        raise InputError(f"The target returns {table.dtype} values where probabilities should be. Return numbers.")
    table = table.astype(np.float64)
    total = table.sum(-1, keepdims=True)
    # The slack lets through half precision, and thirds written as 0.33.
    fine = (table >= -1e-9).all(-1) & (abs(total[:, 0] - 1) <= 0.0101)
    if not fine.all():
        row = table[~fine][0]
        remedy = (
            "Check its weights, and the states that it gets."
            if np.isnan(row).any()
            else "They must be at least 0 and sum to 1. For logits, apply a softmax or return "
            "Categorical(logits=...). For Q-values, use EpsilonGreedy, or ',epsilon=E' on the command line."
        )
        raise InputError(f"The target gives the probabilities {np.round(row[:8], 4).tolist()}. {remedy}")
    return table.clip(0) / total
