"""The one exception family for input that cannot be used."""

__all__ = ["InputError"]


class InputError(ValueError):
    """Something the user gave is wrong. The message says what was found, where, and what to do.

    The command line prints the message and exits with 2.
    """
