"""Where records wait: in memory, or in a temporary file."""

import io
import tempfile
import weakref
from collections.abc import Iterator
from itertools import pairwise
from typing import IO, TypeVar

import numpy as np

from mixedac_pl.errors import InputError

T = TypeVar("T")

PART_BYTES = 2**24


class Store:
    """An array of records that grows at its end. On disk it adds no more than one part to memory."""

    def __init__(self, dtype: np.dtype, *, on_disk: bool) -> None:
        self.dtype, self.on_disk, self.count = dtype, on_disk, 0
        # The file has no name, so it goes with the process however that ends.
        self._file: IO[bytes] = tempfile.TemporaryFile() if on_disk else io.BytesIO()  # noqa: SIM115
        self.close = weakref.finalize(self, self._file.close)

    def write(self, begin: int, records: np.ndarray) -> None:
        """Put records at ``begin``."""
        try:
            self._file.seek(begin * self.dtype.itemsize)
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the log in {tempfile.gettempdir()}: {error.strerror}. Point TMPDIR to a disk with room."
            ) from error
        self.count = max(self.count, begin + len(records))

    def read(self, begin: np.ndarray, count: np.ndarray | None = None) -> np.ndarray:
        """The records at ``begin``, or runs of ``count`` from there, end to end."""
        size, rows = self.dtype.itemsize, begin if count is None else runs(begin, count)
        if isinstance(self._file, io.BytesIO):
            return np.frombuffer(self._file.getbuffer(), self.dtype).take(rows)
        # The file is mapped, as forked loaders share its position. Mapped pages count as memory, hence the windows.
        whole = np.dtype((np.void, size))
        records, order = np.empty(len(rows), whole), np.argsort(rows, kind="stable")
        rows = rows[order]
        edges = np.flatnonzero(np.diff(rows * size // PART_BYTES, prepend=-1, append=-1)).tolist()
        for start, stop in pairwise(edges):
            first, end = int(rows[start]), int(rows[stop - 1]) + 1
            wanted = rows[start:stop] - first
            records[order[start:stop]] = np.memmap(self._file, whole, "r", first * size, end - first).take(wanted)
        return records.view(self.dtype)


def runs(begin: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The indices in runs, end to end."""
    return np.arange(count.sum()) + np.repeat(begin - (count.cumsum() - count), count)


def drained(items: list[T]) -> Iterator[T]:
    """Empty a list from its front, so that each item can be freed once it has been used."""
    items.reverse()
    while items:
        yield items.pop()


class Sorter:
    """An external merge sort of records by unit, episode and step, which holds one part at a time.

    Attributes:
        store: The sorted records, once ``parts`` has run to its end.
    """

    def __init__(self, dtype: np.dtype, *, on_disk: bool) -> None:
        self.store = Store(dtype, on_disk=on_disk)
        self._units = Store(np.dtype(np.int64), on_disk=on_disk)
        self._edges = [0]
        self._sizes = np.zeros(0, np.int64)
        self._grouped, self._latest = True, 0

    def add(self, records: np.ndarray) -> None:
        """Take a batch, as a run that is sorted by unit."""
        unit = records["unit"].copy()
        if (np.diff(unit) < 0).any():
            order = np.argsort(unit, kind="stable")
            records, unit = records.take(order), unit[order]
        self._grouped &= bool(unit[0] >= self._latest)
        self._latest = unit[-1]
        if unit[-1] >= len(self._sizes):
            self._sizes = np.pad(self._sizes, (0, unit[-1] + 1))
        self._sizes[unit[0] : unit[-1] + 1] += np.bincount(unit - unit[0])
        self._units.write(self.store.count, unit)
        self.store.write(self.store.count, records)
        self._edges.append(self.store.count)

    def parts(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the sorted records of whole units, each part with its place in ``store``."""
        source = self.store
        part = (self._sizes.cumsum() - self._sizes) * source.dtype.itemsize // PART_BYTES
        bounds = np.r_[np.flatnonzero(np.diff(part, prepend=-1)), len(part)]
        found = [at + self._units.read(np.arange(at, end)).searchsorted(bounds) for at, end in pairwise(self._edges)]
        cuts = np.array(found, np.int64).reshape(-1, len(bounds))
        self._units.close()
        # Where units came one after another, each part already lies in its final place.
        self.store = source if self._grouped else Store(source.dtype, on_disk=source.on_disk)
        self._sizes, at = self._sizes[:0].copy(), 0
        del part
        for start, stop in zip(cuts.T[:-1], cuts.T[1:], strict=True):
            records = source.read(start, stop - start)
            order = np.lexsort([records[name].copy() for name in ("step", "episode", "unit")])
            if not self._grouped or (np.diff(order) < 0).any():
                records = records.take(order)
                self.store.write(at, records)
            if len(records):
                yield at, records
            at += len(records)
        if not self._grouped:
            source.close()
