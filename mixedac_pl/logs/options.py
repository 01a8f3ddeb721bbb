"""How to read a log whose columns or spelling are not the default ones."""

from dataclasses import dataclass
from typing import Literal, get_args

from mixedac_pl.errors import InputError

__all__ = ["LogOptions"]

ActionType = Literal["discrete", "continuous"]
StepType = Literal["count", "time"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal[".", ","]

_CHOICES = {"action_type": ActionType, "step_type": StepType, "date_order": DateOrder, "decimal": DecimalMark}
_LISTS = ("state", "next_state", "action", "ignore", "categorical", "actions")


@dataclass(frozen=True)
class LogOptions:
    """What the file itself does not tell. Each field has a flag of the same name.

    Attributes:
        episode: The column of episode ids. Likewise ``step``, ``reward``, ``terminal`` and ``timeout``.
        state: The state columns, as names or patterns such as ``obs_*``.
        next_state: The columns of the next state, one for each state column, in the same order.
        action: The action column, or the parts of a continuous action.
        cluster: A column that groups episodes which are not independent, such as those of one person.
        behavior_prob: The column with the probability of the logged action, or a column for each action.
        behavior_logprob: The column with its logarithm.
        target_prob: Like ``behavior_prob``, for the policy under evaluation. Likewise ``target_logprob``.
        target_action: The column with the action that a deterministic target takes.
        ignore: Columns to leave out, as names or patterns.
        categorical: State columns whose numbers are labels.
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

    >>> LogOptions(episode="user", state="obs_*", behavior_prob={"1": "chance_of_1"}).state
    ('obs_*',)
    """

    episode: str | None = None
    step: str | None = None
    state: str | tuple[str, ...] = ()
    next_state: str | tuple[str, ...] = ()
    action: str | tuple[str, ...] = ()
    reward: str | None = None
    terminal: str | None = None
    timeout: str | None = None
    cluster: str | None = None
    behavior_prob: str | dict[str, str] | None = None
    behavior_logprob: str | None = None
    target_prob: str | dict[str, str] | None = None
    target_logprob: str | None = None
    target_action: str | None = None
    ignore: str | tuple[str, ...] = ()
    categorical: str | tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    action_type: ActionType | None = None
    step_type: StepType | None = None
    impute: bool = False
    match_case: bool = False
    encoding: str | None = None
    delimiter: str | None = None
    decimal: DecimalMark | None = None
    date_order: DateOrder | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name in _LISTS:
            given = getattr(self, name)
            items = [given] if isinstance(given, str) else () if given is None else given
            object.__setattr__(self, name, tuple(map(str, items)))
        for name, kind in _CHOICES.items():
            if getattr(self, name) not in (None, *get_args(kind)):
                raise InputError(f"{name} is {getattr(self, name)!r}. Choose from {get_args(kind)}.")
        if self.delimiter is not None and not (len(self.delimiter) == 1 and self.delimiter.isascii()):
            raise InputError(f"delimiter is {self.delimiter!r}. Give one character, such as ';'.")


DEFAULTS = LogOptions()
