"""Columns looked up by name, in any letter case and with any separator."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

from mixedac_pl.errors import InputError
from mixedac_pl.logs.table import Table, listing, suggestion


@lru_cache(2**12)
def squash(name: str) -> str:
    """A name without its case and separators."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(2**12)
def plain(name: str) -> str:
    """A name in lower case, with underscores between its words."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def suffix(column: str, prefix: str) -> str | None:
    """What follows ``prefix`` and a separator in a column's name.

    >>> suffix("Behavior Prob -1", "behavior_prob"), suffix("stateX", "state"), suffix("statement", "state")
    ('-1', 'X', None)
    """
    found = _under(prefix).fullmatch(column.strip())
    return found[1].strip().removeprefix("[").removesuffix("]") if found else None


@lru_cache
def _under(prefix: str) -> re.Pattern[str]:
    words = r"[\s_.-]*".join(map(re.escape, re.split(r"[\s_.-]+", prefix.strip())))
    return re.compile(rf"(?i:{words})(?:[\s_.:/-]|(?=[\d\[])|(?<=[a-z])(?=[A-Z]))(.+)", re.DOTALL)


class Finder:
    """Looks columns up by name, in any case, and hands each out once."""

    def __init__(self, table: Table, ignore: Sequence[str] = ()) -> None:
        self.table = table
        self.free = [column for column in table.columns if column.strip()]
        ignored = set(self.expand(ignore, "--ignore"))
        self.free = [column for column in self.free if column not in ignored]
        self._counts = Counter(map(plain, self.free))

    def claim(self, columns: Sequence[str]) -> list[str]:
        """Take columns out of those that are free. Only a name that is used must be unique."""
        for column in columns:
            if self._counts[plain(column)] > 1 and column in self.free:
                raise InputError(f"{self.table.name} has the column {column} twice. Rename or remove one of them.")
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]
        return list(columns)

    def one(self, names: Iterable[str], among: Sequence[str] | None = None) -> str | None:
        """The column with the first of these names that any has."""
        among = self.free if among is None else among
        for name in names:
            for key in (str, plain, squash):
                wanted = key(name)
                for column in among:
                    if wanted and key(column) == wanted:
                        return column
        return None

    def parts(self, prefixes: Iterable[str], among: Sequence[str] | None = None) -> dict[str, str]:
        """The columns under the first of these prefixes that has any, with what follows it in each."""
        among = self.free if among is None else among
        for prefix in prefixes:
            if found := {column: rest for column in among if (rest := suffix(column, prefix))}:
                return found
        return {}

    def named(self, name: str, flag: str) -> str:
        """The column that the user named, which must exist."""
        if (column := self.one([name], self.table.columns)) is None:
            raise self.absent(name, f"Correct {flag}.")
        return column

    def expand(self, patterns: Iterable[str], flag: str) -> list[str]:
        """The columns that names, vectors' names or patterns stand for. Each must match something."""
        found: list[str] = []
        columns = self.table.columns
        for pattern in self.split(patterns):
            wild = [column for column in self.free if fnmatchcase(column.casefold(), pattern.casefold())]
            if "*" in pattern and wild:
                found += wild
            elif (column := self.one([pattern], columns)) is not None:
                found.append(column)
            else:
                found += wild or list(self.parts([pattern])) or [self.named(pattern, flag)]
        return list(dict.fromkeys(found))

    def split(self, given: str | Iterable[str] | None) -> list[str]:
        """Names as a flag takes them: a comma divides them, unless a column has it in its own."""
        names: list[str] = []
        for name in [given] if isinstance(given, str) else given or ():
            whole = "," not in name or any(plain(name) == plain(column) for column in self.table.columns)
            names += [name] if whole else filter(None, map(str.strip, name.split(",")))
        return names

    def absent(self, name: str, remedy: str) -> InputError:
        """The error for a column that is not there."""
        return InputError(
            f"{self.table.name} has no column {name}.{suggestion(name, self.free)} {remedy} "
            f"Its columns are: {listing(self.table.columns, 20) or 'none'}."
        )
