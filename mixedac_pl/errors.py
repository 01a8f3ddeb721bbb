"""How the package objects: an error for input that cannot be used, a caution for a result in doubt."""

from dataclasses import dataclass

__all__ = ["Caution", "InputError"]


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
