"""How the package objects: an error for input that cannot be used, a caution for a result in doubt."""

from collections.abc import Collection
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any


class InputError(ValueError):
    """Something the user gave is wrong. The message says what was found, where, and what to do.

    The command line prints the message and exits with 2.
    """


@dataclass(frozen=True)
class Caution:
    """A reason to doubt a result: a stable code, a plain sentence, and what to do about it."""

    code: str
    message: str
    remedy: str


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return value


def suggest(name: str, choices: Collection[str]) -> str:
    """The remedy for a name that is not among ``choices``."""
    nearest = get_close_matches(name, choices, n=1, cutoff=0.7)
    return f"Did you mean {nearest[0]}?" if nearest else f"Choose from {', '.join(choices)}."
