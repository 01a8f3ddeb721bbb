"""How to read a log whose columns or spelling are not the default ones."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

from mixedac_pl.errors import InputError, require_count
from mixedac_pl.validation import plain_value, validate

_LISTS = ("state", "next_state", "action", "ignore", "categorical", "actions", "stages")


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
        literal: Whether to take the table as it is written, where it only looks like a misread one.
        weight: A column of sampling weights: of a row for single decisions, and otherwise of an episode.
        stages: For a table with a row for each person: each stage's state columns and action, as ``"L2,M2:A2"``.
        final_reward: Whether the reward is one outcome of the episode, blank or repeated before its last row.
        padding: Whether to leave out the rows that only fill episodes to one length. By default, the log tells.
        closing_rows: Whether each episode's last row holds only a state, whatever its action and reward say.
        lagged: What is stored one row late, with the state that it led to.
        reverse: Whether the rows, or the steps, run from the newest to the oldest.
        episode_length: Where no column names the episodes, how many rows make one.
        stride: By how much the step column counts up.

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
    time_axis: Literal[0, 1] | None = None
    autoreset: bool | None = None
    literal: bool = False
    weight: str | None = None
    stages: str | tuple[str, ...] = ()
    final_reward: bool | None = None
    padding: bool | None = None
    closing_rows: bool | None = None
    lagged: Literal["action", "reward", "both"] | None = None
    reverse: bool = False
    episode_length: int | None = None
    stride: int | None = None

    def __post_init__(self) -> None:
        for name in (*_LISTS, "reward", "by"):
            object.__setattr__(self, name, _names(name, getattr(self, name)))
        validate(self, [field.name for field in fields(self)])
        for name in ("episode_length", "stride"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise InputError(f"delimiter is {self.delimiter!r}. Give one character, such as ';'.")

    @property
    def reshapes(self) -> bool:
        """Whether some rows are not the decisions that they seem to be."""
        return bool(self.padding or self.closing_rows or self.lagged or self.final_reward)


def _names(option: str, given: Any) -> Any:
    """One name or several, as a tuple of text. Actions, and the columns of a table in memory, may be numbers."""
    if given is None:
        return () if option in _LISTS else None
    names = plain_value(given)
    if isinstance(names, str):
        names = tuple(map(str.strip, names.split(","))) if option == "actions" else (names,)
    if not isinstance(names, tuple) or not all(isinstance(name, str | Real) for name in names):
        return given
    if not names and option not in _LISTS:
        raise InputError(f"{option} is {given!r}. Name at least one column.")
    return tuple(map(str, names)) if option in _LISTS or len(names) > 1 else str(names[0])


DEFAULTS = LogOptions()
