"""The column that forms groups: any column of the table, of numbers or of labels."""

import numpy as np
import pyarrow as pa

from mixedac_pl.logs.limits import MAX_CATEGORIES
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import Numbers, is_text, matches, text
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.parsing.vocabulary import Vocabulary
from mixedac_pl.logs.table import Batch

NO_LABEL = "(missing)"


class Grouping:
    """Reads the ``by`` column. Rows without a label form a group of their own, and those without a number are refused.

    Attributes:
        labels: Once settled, the labels in their order. None for numbers.
    """

    def __init__(self, sample: Batch, roles: Roles, numbers: Numbers, options: LogOptions) -> None:
        self._column, self._numbers = roles.by[0], numbers
        self.labels: tuple[str, ...] | None = None
        self._vocabulary, self._has_blanks = None, False
        if self._column in (*roles.categorical, *sample.table.categorical) or self._holds_labels(sample):
            remedy = "Form the groups by a column with fewer."
            self._vocabulary = Vocabulary(MAX_CATEGORIES, remedy, match_case=options.match_case)

    def _holds_labels(self, sample: Batch) -> bool:
        cells = sample.cells[self._column]
        if not is_text(cells):
            return bool(pa.types.is_boolean(cells.type))
        # Yes and no would pass for numbers, but make better names for groups as they are.
        # So do codes such as 007.
        spelled = text(cells.unique())
        digits = matches(spelled, r"\d").any() and not matches(spelled, r"^0\d+$").any()
        return pa.types.is_temporal(cells.type) or not (digits and self._numbers.holds_numbers(sample, self._column))

    def read(self, batch: Batch, closing: np.ndarray) -> np.ndarray:
        """Each row's number, or the code of its label."""
        if self._vocabulary is None:
            labels = f"set --categorical {self._column} to make a group of each value, and one of the empty cells."
            values = self._numbers.finite(batch, self._column, f"Write a number, or {labels}")
            batch.refuse(np.isnan(values) & ~closing, self._column, f"Fill it in, or {labels}")
            return values
        codes = self._vocabulary.read(batch, [self._column])
        self._has_blanks |= bool((np.isnan(codes) & ~closing).any())
        return codes

    def settle(self) -> None:
        """Fix the labels."""
        if self._vocabulary:
            seen = [*self._vocabulary.spellings, *[NO_LABEL] * self._has_blanks]
            self.labels = tuple(sorted(self._vocabulary.distinct(seen), key=NO_LABEL.__eq__))
            self._vocabulary.settle(self.labels)

    def values(self, codes: np.ndarray) -> np.ndarray:
        """The numbers, or the places in ``labels``."""
        if self._vocabulary is None or self.labels is None:
            return codes.copy()
        places = self._vocabulary.places(codes)
        return np.nan_to_num(places, nan=len(self.labels) - 1) if NO_LABEL in self.labels else places
