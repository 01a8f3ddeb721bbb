"""Numbers for labels that arrive a batch at a time."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mixedac_pl.logs.cells import BLANK, is_text, natural, text, tidy
from mixedac_pl.logs.table import Batch

__all__: list[str] = []


class Vocabulary:
    """Gives each spelling a code when it is first seen. ``settle`` turns codes into places in a final list."""

    def __init__(self, limit: int, remedy: str, *, match_case: bool, blank: Collection[str] = BLANK) -> None:
        self._limit, self._remedy, self._blank = limit, remedy, blank
        self._key = str if match_case else str.casefold
        self._codes: dict[str, int] = {}
        self.labels: tuple[str, ...] = ()
        self.merged: list[str] = []
        self._place = np.empty(0)

    @property
    def spellings(self) -> list[str]:
        """Every spelling seen so far."""
        return list(self._codes)

    def read(self, batch: Batch, columns: Sequence[str], skip: np.ndarray | None = None) -> np.ndarray:
        """The code of each row's label, NaN where it has none or is skipped. Several columns make one label."""
        parts = [batch.cells[column] for column in columns]
        coded = [(text(part) if is_text(part) or part.null_count else part).dictionary_encode() for part in parts]
        names = [[tidy(label) for label in text(part.dictionary).to_pylist()] for part in coded]
        index, labels = coded[0].indices.to_numpy(), [(name,) for name in names[0]]
        for part, more in zip(coded[1:], names[1:], strict=True):
            pairs, index = np.unique(index.astype(np.int64) * len(more) + part.indices.to_numpy(), return_inverse=True)
            labels = [(*labels[pair // len(more)], more[pair % len(more)]) for pair in pairs]
        codes = np.full(len(labels), np.nan)
        for at in np.flatnonzero(np.bincount(index if skip is None else index[~skip])):
            if not any(name.casefold() in self._blank for name in labels[at]):
                codes[at] = self._codes.setdefault("|".join(labels[at]), len(self._codes))
            if len(self._codes) > self._limit:
                problem = f"With it there are more than {self._limit:,} labels, which is the limit. {self._remedy}"
                batch.refuse(index == at, columns[0], problem)
        return codes[index] if skip is None else np.where(skip, np.nan, codes[index])

    def distinct(self, spellings: Iterable[str]) -> tuple[str, ...]:
        """One spelling of each label, in natural order."""
        spellings = sorted(set(spellings))
        chosen = {self._key(spelling): spelling for spelling in spellings}
        self.merged = [spelling for spelling in spellings if chosen[self._key(spelling)] != spelling]
        return tuple(sorted(chosen.values(), key=natural))

    def settle(self, labels: tuple[str, ...], places: Sequence[int] | None = None) -> None:
        """Fix the final labels, and the place among them of each of ``spellings`` unless it is plain to see."""
        if places is None:
            place = {self._key(label): at for at, label in enumerate(labels)}
            places = [place[self._key(spelling)] for spelling in self._codes]
        self.labels, self._place = labels, np.array([*places, np.nan])

    def places(self, codes: np.ndarray) -> np.ndarray:
        """Codes as places in ``labels``. NaN stays."""
        return self._place[np.nan_to_num(codes, nan=-1).astype(np.int64)]


class Ids:
    """Numbers ids in the order of their first appearance. Unlike labels, ids are many and keep their case."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    @property
    def names(self) -> list[str]:
        """The id of each number."""
        return list(self._codes)

    def read(self, batch: Batch, column: str) -> np.ndarray:
        """The number of each row's id."""
        cells = batch.cells[column]
        coded = (text(cells) if is_text(cells) or cells.null_count else cells).dictionary_encode()
        index, names = coded.indices.to_numpy(), text(coded.dictionary)
        if not pa.types.is_integer(cells.type):
            names = pc.replace_substring_regex(names, r"^(-?\d+)[.,]0+$", r"\1")
        blank = pc.is_in(names, pa.array(["", "nan", "NaN", "#N/A", "<NA>", "NULL"], names.type))
        remedy = "Give every row its id; a cell that is merged over several rows must be filled down."
        batch.refuse(blank.to_numpy(zero_copy_only=False)[index], column, remedy)
        codes = self._codes
        return np.array([codes.setdefault(name, len(codes)) for name in names.to_pylist()], np.int64)[index]
