"""Parquet files, one row group at a time."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, groupby
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from mixedac_pl.errors import InputError
from mixedac_pl.logs.formats.archives import damage_reported
from mixedac_pl.logs.limits import PARQUET_SPARED_BYTES, check_loaded, check_packing, check_width
from mixedac_pl.logs.parsing.cells import HIVE_NULL
from mixedac_pl.logs.parsing.vocabulary import natural
from mixedac_pl.logs.table import Batch, MemoryTable, Table, Wanted, batch_rows, flatten, is_list, list_lengths, listing

_SUFFIXES = (".parquet", ".pq", ".parq")
_LEFTOVERS = ("~", ".bak", ".backup", ".old", ".orig", ".tmp", ".temp", ".part", ".partial", ".inprogress", "_copying_")


def find_shards(folder: Path) -> tuple[list[Path], list[Path]]:
    """The shards under a folder, in order, and its other files. Hive gives its shards no suffix."""
    shards, others = [], []
    for file in sorted(folder.rglob("*"), key=lambda file: natural(str(file))):
        # Writers leave marks, checksums and unfinished work under names that begin with these.
        hidden = any(part.startswith(("_", ".")) and "=" not in part for part in file.relative_to(folder).parts)
        if hidden or not file.is_file():
            continue
        with file.open("rb") as opened:
            is_parquet = opened.read(4) == b"PAR1" and not file.name.lower().endswith(_LEFTOVERS)
        if is_parquet or file.suffix.lower() in _SUFFIXES:
            shards.append(file)
        elif file.stat().st_size:
            others.append(file)
    return shards, others


def read_delta(folder: Path) -> Table:
    """The present version of a Delta Lake table, whose folder also keeps the files that were replaced."""
    remedy = "Export the table to Parquet"
    try:
        import deltalake

        delta = deltalake.DeltaTable(folder)
        check_loaded(str(folder), sum(pa.table(delta.get_add_actions())["size_bytes"].to_pylist()))
        try:
            whole, is_ordered = delta.to_pyarrow_dataset().to_table(), len(delta.file_uris()) < 2
        except deltalake.exceptions.DeltaProtocolError:
            # Only its query engine knows of deleted rows and renamed columns.
            rows = deltalake.QueryBuilder().register("t", delta).execute("SELECT * FROM t")
            whole, is_ordered = pa.table(rows), False
    except ImportError as error:
        remedy += ", or install deltalake, which the extra delta brings"
        raise InputError(
            f"{folder} is a Delta Lake table, and only its library knows which files count. {remedy}."
        ) from error
    except Exception as error:
        raise InputError(f"{folder} does not open as a Delta Lake table ({error}). {remedy}.") from error
    table = MemoryTable(str(folder), zip(whole.column_names, whole.columns, strict=True))
    table.notes, table.is_ordered = ("It is a Delta Lake table, at its latest version.",), is_ordered
    return table


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    # Buffered, so that a huge row group is not read at once.
    with damage_reported(path, pa.ArrowException), pq.ParquetFile(path, buffer_size=2**18, pre_buffer=False) as file:
        yield file


class ParquetTable(Table):
    """One file, or the shards under a folder. Folders named ``column=value`` give that column, as in Hive."""

    seekable = True

    def __init__(self, root: Path, shards: Sequence[Path]) -> None:
        self.name, self._shards = str(root), shards
        self._keys = [_partition(shard.relative_to(root)) for shard in shards]
        self._parents: dict[str, str] = {}
        self.columns, counts = [], []
        expected = None
        for shard, keys in zip(shards, self._keys, strict=True):
            with _opened(shard) as file:
                metadata, names = file.metadata, [*file.schema_arrow.names, *keys]
                check_width(self.name, metadata.num_columns)
                counts.append(metadata.num_rows)
                unpacked = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
                check_packing(str(shard), shard.stat().st_size, unpacked)
                expected = expected or {name for name in names if not name.startswith("__index_level_")}
                if odd := sorted(name for name in expected ^ set(names) if not name.startswith("__index_level_")):
                    raise InputError(f"{shard} and {shards[0]} differ in the columns {listing(odd)}. Make them alike.")
                if not self.columns and (metadata.num_rows or shard == shards[-1]):
                    self._name_columns(file, keys)
        self._starts = np.cumsum([0, *counts])
        self.size = 8 * sum(counts) * len(self.columns)
        if self.size > PARQUET_SPARED_BYTES:
            check_packing(self.name, sum(shard.stat().st_size for shard in shards), self.size)

    def _name_columns(self, file: pq.ParquetFile, keys: Collection[str]) -> None:
        for field in file.schema_arrow:
            name, parts = field.name, [field.name]
            if field.type.num_fields or isinstance(field.type, pa.BaseExtensionType):
                # The schema does not tell how long a list is. The first rows that have one do.
                heads = (part[name] for part in file.iter_batches(1024, columns=[name], use_threads=False))
                spreads = (flatten([(name, head)], self) for head in heads if head.null_count < len(head))
                parts = [part for part, _ in next(filter(None, spreads), [])]
            self.columns += parts
            self._parents |= dict.fromkeys(parts, name)
        self.columns += [key for key in keys if key not in self._parents]
        check_width(self.name, len(self.columns))

    def where(self, row: int) -> str:
        at = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._shards[at]}, row {row - self._starts[at] + 1}"

    def batches(self, columns: Collection[str], wanted: Wanted | None = None) -> Iterator[Batch]:
        parents = list(dict.fromkeys(self._parents[column] for column in columns if column in self._parents))
        size = batch_rows(len(self.columns))
        for shard, keys, start in zip(self._shards, self._keys, self._starts.tolist(), strict=False):
            with _opened(shard) as file:
                present = [name for name in parents if name in file.schema_arrow.names]
                for groups, first in _stretches(file, start, wanted):
                    for part in file.iter_batches(size, groups, present, use_threads=False):
                        rows = np.arange(first, first + len(part))
                        cells = {key: pa.repeat(value, len(part)) for key, value in keys.items()}
                        cells |= flatten(zip(part.schema.names, part.columns, strict=True), self)
                        self._check_lengths(part, rows)
                        yield Batch(self, {name: cells.get(name, pa.nulls(len(rows))) for name in columns}, rows)
                        first += len(part)

    def _check_lengths(self, part: pa.RecordBatch, rows: np.ndarray) -> None:
        """Refuse vectors whose length is not that of the first ones."""
        for name in part.schema.names:
            if is_list(part[name]) and name not in self._parents:
                length = list_lengths(part[name])
                width = len({c[len(name) :].split("_")[1] for c, parent in self._parents.items() if parent == name})
                problem = f"{name} has another length than the {width} of the first rows. Make all its lists alike."
                self.refuse(rows, (length != width) & (length > 0), problem)


def _partition(shard: Path) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in shard.parts[:-1] if "=" in folder)
    return {unquote(column): "" if value.lower() == HIVE_NULL else unquote(value) for column, _, value in pairs}


def _stretches(file: pq.ParquetFile, start: int, wanted: Wanted | None) -> list[tuple[list[int], int]]:
    """Runs of wanted row groups, each with its first row."""
    groups = range(file.num_row_groups)
    edges = list(accumulate((file.metadata.row_group(at).num_rows for at in groups), initial=start))
    runs = [list(run) for kept, run in groupby(groups, lambda at: not wanted or wanted(*edges[at : at + 2])) if kept]
    return [(run, edges[run[0]]) for run in runs]
