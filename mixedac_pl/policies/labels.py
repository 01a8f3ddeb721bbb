"""Matching the actions that a policy speaks of to the action labels of a log."""

import difflib
from collections.abc import Sequence

from mixedac_pl.errors import InputError

__all__: list[str] = []

_TRUTH = {"false": 0.0, "no": 0.0, "true": 1.0, "yes": 1.0}


def number_of(label: object) -> float | None:
    """The number that a label spells, with no and yes as 0 and 1."""
    text = str(label).strip().casefold()
    try:
        return _TRUTH[text] if text in _TRUTH else float(text)
    except ValueError:
        return None


def find_label(action: object, labels: Sequence[str]) -> int | None:
    """The place of ``action`` among ``labels``: spelled the same, or else the one match in value or but for case.

    >>> find_label(1.0, ("0", "1")), find_label("Left", ("left", "right")), find_label(2, ("0", "1"))
    (1, 0, None)
    """
    text, number = str(action).strip(), number_of(action)
    if text in labels:
        return labels.index(text)
    matches = [
        place
        for place, label in enumerate(labels)
        if label.casefold() == text.casefold() or (number is not None and number_of(label) == number)
    ]
    return matches[0] if len(matches) == 1 else None


def is_binary(labels: Sequence[str]) -> bool:
    """Whether one number can stand for the chance of action 1."""
    return all(number_of(label) in (0, 1) for label in labels)


def default_actions(width: int, labels: Sequence[str]) -> Sequence[object]:
    """The actions meant by ``width`` unnamed columns, where only one reading is natural."""
    numbers = [number for label in labels if (number := number_of(label)) is not None]
    if len(numbers) < len(labels):
        raise InputError(
            f"The target gives {width} unnamed probabilities, and the log's actions are words ({listing(labels)}), "
            f"so their order is unknown. {_NAME_THEM}"
        )
    if all(number.is_integer() and 0 <= number < width for number in numbers):
        return range(width)
    # Labels 0, 1, 3 with three columns more likely mean a policy that is too narrow than a column for action 3.
    from_zero = min(numbers) == 0 and all(number.is_integer() for number in numbers)
    if width == len(labels) and not from_zero:
        return [label for _, label in sorted(zip(numbers, labels, strict=True))]
    raise InputError(
        f"The target gives {width} probabilities, which do not line up with the log's actions ({listing(labels)}). "
        f"{_NAME_THEM}"
    )


def listing(labels: Sequence[object]) -> str:
    """The first few labels, for a message."""
    return ", ".join(repr(str(label)) for label in labels[:8]) + (", ..." if len(labels) > 8 else "")


def suggestion(name: object, known: Sequence[str]) -> str:
    """A sentence with the nearest known name, or nothing."""
    near = difflib.get_close_matches(str(name), known, n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


_NAME_THEM = (
    "Name the action of each column: FunctionPolicy(policy, actions=[...]) in Python, "
    "or add ',actions=A/B/...' to the target on the command line."
)
