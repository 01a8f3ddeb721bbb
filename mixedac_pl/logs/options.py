"""How to read a log whose columns or spelling are not the default ones."""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal, get_args, get_origin

import numpy as np

from mixedac_pl.errors import InputError

_LISTS = ("state", "next_state", "action", "ignore", "categorical", "actions")


@dataclass(frozen=True)
class LogOptions:
    """What the file itself does not tell. Each field has a flag of the same name.

    Attributes:
        episode: The column of episode ids. Likewise ``step``, ``terminal`` and ``timeout``.
        state: The state columns, as names or patterns such as ``obs_*``.
        next_state: The columns of the next state, one for each state column, in the same order.
        action: The action column, or the parts of a continuous action.
        reward: The reward column, or several, each of which is an outcome.
        cluster: A column that groups episodes which are not independent, such as those of one person.
        behavior_prob: The column with the probability of the logged action, or a column for each action. A number
            stands for a column that holds it in every row.
        behavior_logprob: The column with its logarithm.
        target_prob: Like ``behavior_prob``, for the policy under evaluation. Likewise ``target_logprob``.
        target_action: The column with the action that a deterministic target takes, or the prefix of its parts.
        ignore: Columns to leave out, as names or patterns.
        categorical: State columns, or the ``by`` column, whose numbers are labels.
        actions: Every discrete action, in the order in which a policy gives their probabilities.
        action_type: Overrides what the action's values suggest.
        step_type: ``count`` cuts an episode where a number is skipped. ``time`` only puts rows in order.
        impute: Whether to replace missing states with their column's mean, and mark them.
        match_case: Whether labels that differ only in letter case are different labels.
        encoding: The text encoding, where it is neither marked, UTF-8 nor Windows-1252.
        delimiter: The character between fields.
        decimal: The decimal mark.
        date_order: The order of day, month and year in dates such as 01/02/2024.
        sheet: The sheet of a workbook.
        by: A column that forms groups, or several. It may be a state, and naming it does not make it one.
        missing_reward: ``model`` keeps the steps whose reward is empty. They are refused otherwise.
        time_axis: Of arrays with two leading axes: 0 for ``[steps, environments]``, 1 for ``[episodes, steps]``.
        autoreset: Whether the row after each flag is a vector environment's reset. By default, the log tells.
        literal: Whether to take rows that look like totals for decisions, and words such as ``NA`` for ids.
        weight: A column of sampling weights: of a row for single decisions, and otherwise of an episode.

    >>> LogOptions(episode="user", state="obs_*", behavior_prob={"1": "chance_of_1"}).state
    ('obs_*',)
    """

    episode: str | None = None
    step: str | None = None
    state: str | tuple[str, ...] = ()
    next_state: str | tuple[str, ...] = ()
    action: str | tuple[str, ...] = ()
    reward: str | tuple[str, ...] | None = None
    terminal: str | None = None
    timeout: str | None = None
    cluster: str | None = None
    behavior_prob: str | float | dict[str, str | float] | None = None
    behavior_logprob: str | None = None
    target_prob: str | float | dict[str, str | float] | None = None
    target_logprob: str | None = None
    target_action: str | None = None
    ignore: str | tuple[str, ...] = ()
    categorical: str | tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    action_type: Literal["discrete", "continuous"] | None = None
    step_type: Literal["count", "time"] | None = None
    impute: bool = False
    match_case: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    sheet: str | None = None
    by: str | tuple[str, ...] | None = None
    missing_reward: Literal["model"] | None = None
    time_axis: int | None = None
    autoreset: bool | None = None
    literal: bool = False
    weight: str | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field.name, getattr(self, field.name)))
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise InputError(f"delimiter is {self.delimiter!r}. Give one character, such as ';'.")


def _checked(name: str, given: Any) -> Any:
    """A field's value in plain Python types."""
    if name in _LISTS:
        return _names(name, map(str.strip, given.split(",")) if name == "actions" and isinstance(given, str) else given)
    if name == "time_axis" and given is not None:
        if isinstance(given, int | np.integer) and given in (0, 1):
            return int(given)
        raise _wrong(name, given, "Give 0 or 1.")
    if name in ("impute", "match_case", "literal") or (name == "autoreset" and given is not None):
        if given is None or (isinstance(given, int | np.bool_ | np.integer) and given in (0, 1)):
            return bool(given)
        raise _wrong(name, given, "Give True or False.")
    if given is None:
        return None
    kinds = get_args(LogOptions.__annotations__[name])
    if choices := next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), None):
        if not isinstance(given, str) or given not in choices:
            raise _wrong(name, given, f"Choose from {', '.join(map(repr, choices))}.")
    elif name in ("reward", "by"):
        if not (names := _names(name, given)):
            raise _wrong(name, given, "Name at least one column.")
        return names[0] if len(names) == 1 else names
    elif name in ("behavior_prob", "target_prob"):
        if isinstance(given, Mapping):
            return {str(action): _chance(name, chance) for action, chance in given.items()}
        return _chance(name, given)
    elif not isinstance(given, str):
        raise _wrong(name, given, f"Give {'it' if name in ('encoding', 'delimiter') else 'its name'} as text.")
    return str(given)


def _names(name: str, given: Any) -> tuple[str, ...]:
    if given is None or isinstance(given, str):
        return () if given is None else (str(given),)
    if isinstance(given, Iterable) and not isinstance(given, bytes | Mapping) and getattr(given, "ndim", 1) != 0:
        # Actions, and the columns of a table in memory, may be called by numbers.
        items = [item.item() if getattr(item, "ndim", 1) == 0 and not np.isscalar(item) else item for item in given]
        if all(isinstance(item, str | Real | np.bool_) for item in items):
            return tuple(map(str, items))
    raise _wrong(name, given, "Give a name, or a list of names.")


def _chance(name: str, given: Any) -> str | float:
    if isinstance(given, str):
        return str(given)
    if isinstance(given, Real) and not isinstance(given, bool):
        return float(given)
    raise _wrong(name, given, "Give a column's name, one number for every row, or a dict of either by action.")


def _wrong(name: str, given: Any, remedy: str) -> InputError:
    return InputError(f"{name} is {' '.join(reprlib.repr(given).split())}. {remedy}")


DEFAULTS = LogOptions()
