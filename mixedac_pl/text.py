"""Text for a reader: counts in words, and a user's own text shown as text."""

import unicodedata

# Not all formatting characters: Persian and emoji need their joiners, but these reorder the text that follows.
_REORDERING = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


def counted(count: int, noun: str) -> str:
    """``1 step``, ``2 steps``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: object) -> str:
    r"""Spell out the characters that a terminal or a page would obey, not show.

    >>> print(printable("red\x1b[31m"))
    red\x1b[31m
    """
    text = str(text)
    if text.isprintable():
        return text
    return "".join(ascii(character)[1:-1] if _is_control(character) else character for character in text)


def _is_control(character: str) -> bool:
    steers = unicodedata.bidirectional(character) in _REORDERING
    return steers or unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in "\ufffe\uffff"
