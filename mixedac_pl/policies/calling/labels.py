"""Matching the actions that a policy speaks of to the action labels of a log."""

from collections.abc import Sequence

from mixedac_pl.errors import InputError
from mixedac_pl.logs.parsing.vocabulary import truth
from mixedac_pl.logs.table import nearest


def number_of(label: object) -> float | None:
    """The number that a label spells, with no and yes as 0 and 1."""
    try:
        return float(truth(str(label)))
    except ValueError:
        return None


def is_binary(labels: Sequence[str]) -> bool:
    """Whether one number can stand for the chance of action 1."""
    return all(number_of(label) in (0, 1) for label in labels)


def default_actions(width: int, labels: Sequence[str]) -> Sequence[object]:
    """The actions meant by ``width`` unnamed columns, where only one reading is natural."""
    numbers = [number for label in labels if (number := number_of(label)) is not None]
    if len(numbers) < len(labels):
        problem = f"and the log's actions are words ({listing(labels)}), so their order is unknown"
    elif all(number.is_integer() and 0 <= number < width for number in numbers):
        return range(width)
    # Labels 0, 1, 3 with three columns more likely mean a policy that is too narrow than a column for action 3.
    elif width == len(labels) and not (min(numbers) == 0 and all(number.is_integer() for number in numbers)):
        return [label for _, label in sorted(zip(numbers, labels, strict=True))]
    else:
        problem = f"which do not line up with the log's actions ({listing(labels)})"
    raise InputError(
        f"The target gives {width} unnamed probabilities, {problem}. Name the action of each column: "
        "FunctionPolicy(policy, actions=[...]) in Python, or add ',actions=A/B/...' to the target on the command line."
    )


def listing(labels: Sequence[object]) -> str:
    """The first few labels, for a message."""
    return ", ".join(repr(str(label)) for label in labels[:8]) + (", ..." if len(labels) > 8 else "")


def suggestion(name: object, known: Sequence[str]) -> str:
    """A sentence with the nearest known name, or nothing."""
    return f" Did you mean {near!r}?" if (near := nearest(str(name), known)) else ""
