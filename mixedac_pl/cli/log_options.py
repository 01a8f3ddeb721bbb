"""The flags that say how to read a log. They mirror ``LogOptions``, and import nothing heavy until they are used."""

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from mixedac_pl.errors import InputError

if TYPE_CHECKING:
    from mixedac_pl.logs import LogOptions

# Keeps these flags' values apart from those of the command that adds them.
_PREFIX = "log_"
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add every flag on a log's columns, their meaning and the file's spelling."""
    group = parser.add_argument_group("columns", "Needed only where a column does not have its default name.")
    one = {"metavar": "COL"}
    many = {"action": "extend", "type": _commas, "metavar": "COLS"}
    _add(group, "--episode", "episode ids", **one)
    _add(group, "--step", "step numbers or times", **one)
    _add(group, "--state", "the state: names or patterns, such as age,'obs_*'", **many)
    _add(group, "--next-state", "the next state, in the order of the state", **many)
    _add(group, "--action", "the action, or the parts of a continuous one", **many)
    _add(group, "--reward", "the reward, or several outcomes", action="extend", nargs="+", **one)
    _add(group, "--terminal", "true where nothing follows a step", **one)
    _add(group, "--timeout", "true where only the log stops", **one)
    _add(group, "--cluster", "ties episodes that are not independent, such as one person's", **one)
    _add(group, "--weight", "sampling weights: of a row for single decisions, otherwise of an episode", **one)
    each = {"action": "append", "metavar": "[ACTION=]COL"}
    chance = "the logger's chance of the logged action, or of ACTION: prob, 1/3 or 1=prob"
    _add(group, "--behavior-prob", chance, **each)
    _add(group, "--behavior-logprob", "the logarithm of its chance of the logged action", **one)
    _add(group, "--target-prob-column", "like --behavior-prob, for the target", **each)
    _add(group, "--target-logprob-column", "like --behavior-logprob, for the target", **one)
    _add(group, "--target-action-column", "the action that a deterministic target takes", **one)
    _add(group, "--by", "a column of labels or numbers, or several as a,b, whose groups are valued one by one", **one)
    _add(group, "--ignore", "columns to leave out", **many)

    group = parser.add_argument_group("meaning of the columns")
    _add(group, "--categorical", "state columns whose numbers are labels", **many)
    _add(group, "--actions", "every discrete action, in the order of a policy's outputs", **many | {"metavar": "A,B"})
    _add(group, "--action-type", "overrides what the values suggest", choices=("discrete", "continuous"))
    _add(group, "--step-type", "count: a skipped number cuts the episode; time: it does not", choices=("count", "time"))
    _add(group, "--impute", "replace missing states with their column's mean, and mark them", action="store_true")
    _add(group, "--missing-reward", "use the steps whose reward is empty, and do not refuse them", choices=("model",))
    _add(group, "--match-case", "keep labels apart that differ only in letter case", action="store_true")
    _add(group, "--date-order", "how to read a date such as 01/02/2024", choices=("dmy", "mdy", "ymd"))
    _add(group, "--time-axis", "of arrays: 0 for [steps, envs], 1 for [episodes, steps]", type=int, choices=(0, 1))

    group = parser.add_argument_group("layout of the rows", "Needed only where a row is not one decision.")
    either = {"action": argparse.BooleanOptionalAction}
    stage = "with a row for each person: one stage's state columns and action, such as L2,M2:A2"
    group.add_argument("--stage", dest=f"{_PREFIX}stages", help=stage, action="append", metavar="COLS:COL")
    _add(group, "--final-reward", "the reward is one outcome, blank or repeated before the last row", **either)
    _add(group, "--autoreset", "a reset's row follows each flag", **either)
    _add(group, "--padding", "some rows only fill episodes to one length", **either)
    _add(group, "--closing-rows", "each episode's last row holds only a state", **either)
    _add(group, "--lagged", "what is stored with the state that it led to", choices=("action", "reward", "both"))
    _add(group, "--reverse", "the newest row comes first", action="store_true")
    _add(group, "--episode-length", "without ids, so many rows make an episode", type=int, metavar="N")
    _add(group, "--stride", "the step column counts up by so much", type=int, metavar="N")
    _add(group, "--literal", "take the table as it is written, where it only looks misread", action="store_true")
    add_file_arguments(parser)


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags on how a file is spelled, which are all that a query needs."""
    group = parser.add_argument_group("spelling of the file", "Needed only where it is ambiguous.")
    _add(group, "--encoding", "such as cp1250 or shift_jis", metavar="NAME")
    _add(group, "--delimiter", "one character, tab or space", metavar="CHAR", type=lambda s: _DELIMITERS.get(s, s))
    _add(group, "--decimal", "the decimal mark: . or ,", metavar="MARK", choices=(".", ","))
    _add(group, "--sheet", "the sheet of a workbook", metavar="NAME")


def from_arguments(namespace: argparse.Namespace) -> "LogOptions":
    """The options that the flags stand for."""
    from mixedac_pl.logs import LogOptions

    given: dict[str, Any] = {field.name: getattr(namespace, _PREFIX + field.name, None) for field in fields(LogOptions)}
    for name in ("behavior_prob", "target_prob"):
        given[name] = given[name] and _probabilities(given[name])
    return LogOptions(**{name: value for name, value in given.items() if value is not None})


def _add(group: Any, flag: str, purpose: str, **how: Any) -> None:
    name = flag.removeprefix("--").removesuffix("-column").replace("-", "_")
    group.add_argument(flag, dest=_PREFIX + name, help=purpose, **how)


def _commas(value: str) -> list[str]:
    return [item.strip() for item in value.split(",") if item.strip()]


def _probabilities(values: list[str]) -> str | dict[str, str]:
    if len(values) == 1 and "=" not in values[0]:
        return values[0]
    pairs = [item.partition("=") for value in values for item in _commas(value)]
    columns = {action.strip(): column.strip() for action, _, column in pairs}
    if len(columns) < len(pairs) or not all(columns) or not all(columns.values()):
        raise InputError(
            f"Cannot use {' '.join(values)!r} for a policy's probabilities. Give one column or number for the "
            "logged action, or ACTION=COLUMN once for each action."
        )
    return columns
