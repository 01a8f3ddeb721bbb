"""Parquet files and folders, a batch at a time."""

from collections.abc import Collection, Iterator, Sequence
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
from mixedac_pl.logs.table import MemoryTable, Table, batch_rows, flatten, listing

_SUFFIXES = (".parquet", ".pq", ".parq")
_LEFTOVERS = ("~", ".bak", ".backup", ".old", ".orig", ".tmp", ".temp", ".part", ".partial", ".inprogress", "_copying_")
# The index of pandas, and LeRobot's pictures.
_NO_COLUMNS = ("__index_level_", "observation.image")


def read_shards(folder: Path) -> Table:
    """The shards under a folder, in order. Hive gives its shards no suffix."""
    shards, others = [], []
    for file in sorted(folder.rglob("*"), key=lambda file: natural(str(file))):
        # Writers leave marks, checksums and unfinished work under names that begin with these.
        hidden = any(part.startswith(("_", ".")) and "=" not in part for part in file.relative_to(folder).parts)
        if not hidden and file.is_file():
            with file.open("rb") as opened:
                start = opened.read(4)
            if file.suffix.lower() in _SUFFIXES or (start == b"PAR1" and not file.name.lower().endswith(_LEFTOVERS)):
                shards.append(file)
            elif start:
                others.append(file.name)
    if not shards:
        raise InputError(f"{folder} holds neither Parquet shards nor a Minari dataset. Name the log's file.")
    table = ParquetTable(folder, shards)
    return table.noting(f"Files that are no Parquet shards are left out: {listing(others, 4)}.") if others else table


def read_delta(folder: Path) -> Table:
    """The present version of a Delta Lake table, whose folder also keeps the files that were replaced."""
    try:
        import deltalake

        delta = deltalake.DeltaTable(folder)
        check_loaded(str(folder), sum(pa.table(delta.get_add_actions())["size_bytes"].to_pylist()))
        # Only its query engine knows of deleted rows and renamed columns.
        whole = pa.table(deltalake.QueryBuilder().register("t", delta).execute("SELECT * FROM t"))
    except Exception as error:
        remedy = "Export it to Parquet" + ", or install deltalake" * isinstance(error, ImportError)
        raise InputError(f"{folder} does not open as a Delta Lake table ({error}). {remedy}.") from error
    table = MemoryTable(str(folder), zip(whole.column_names, whole.columns, strict=True))
    table.is_ordered = False  # Even one file may have been compacted from many.
    return table.noting("It is a Delta Lake table, at its latest version.")


class ParquetTable(Table):
    """One file, or the shards under a folder. Folders named ``column=value`` give that column, as in Hive."""

    def __init__(self, root: Path, shards: Sequence[Path]) -> None:
        self.name, self._shards = str(root), shards
        self._keys = [_partition(shard.relative_to(root)) for shard in shards]
        counts, fields = list[int](), dict[str, pa.DataType]()
        for shard, keys in zip(shards, self._keys, strict=True):
            with damage_reported(shard), pq.ParquetFile(shard) as file:
                metadata, schema = file.metadata, file.schema_arrow
            check_width(self.name, metadata.num_columns)
            unpacked = sum(metadata.row_group(at).total_byte_size for at in range(metadata.num_row_groups))
            check_packing(str(shard), shard.stat().st_size, unpacked)
            own = {one.name: one.type for one in schema if not one.name.startswith(_NO_COLUMNS)}
            own |= {key: pa.string() for key in keys if key not in own}
            if odd := sorted((fields or own).keys() ^ own.keys()):
                raise InputError(f"{shard} and {shards[0]} differ in the columns {listing(odd)}. Make them alike.")
            fields = fields if any(counts) else own
            counts.append(metadata.num_rows)
        self._starts = np.cumsum([0, *counts])
        self._spread = {name: self._columns_of(name, kind) for name, kind in fields.items()}
        self.columns = [column for columns in self._spread.values() for column in columns]
        check_width(self.name, len(self.columns))
        self.size = 8 * sum(counts) * len(self.columns)
        if self.size > PARQUET_SPARED_BYTES:
            check_packing(self.name, sum(shard.stat().st_size for shard in shards), self.size)

    def _columns_of(self, name: str, kind: pa.DataType) -> list[str]:
        """The schema does not tell how long a list is. The first rows that have one do."""
        if not (kind.num_fields or isinstance(kind, pa.BaseExtensionType)):
            return [name]
        heads = (part[name] for part in self._read([name], 1024) if part[name].null_count < len(part[name]))
        return [column for column, _ in next(filter(None, (flatten([(name, head)], self) for head in heads)), [])]

    def where(self, row: int) -> str:
        at = int(np.searchsorted(self._starts, row, side="right")) - 1
        return f"{self._shards[at]}, row {row - self._starts[at] + 1}"

    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        wanted, vectors, start = set(columns), {column.rpartition("_")[0] for column in columns}, 0
        fields = [name for name, own in self._spread.items() if wanted.intersection(own)]
        for part in self._read(fields, batch_rows(len(self.columns))):
            cells, count = dict[str, pa.Array](), len(part[fields[0]])
            for name in fields:
                spread = dict(flatten([(name, part[name])], self))
                odd = spread.keys() ^ self._spread[name] if spread and part[name].null_count < count else ()
                if any(column.rpartition("_")[0] in vectors for column in odd):
                    problem = f"from here on, {name} has lists of another length than at first. Make them all alike."
                    raise InputError(f"{self.where(start)}: {problem}")
                cells |= spread
            yield {column: cells[column] if column in cells else pa.nulls(count) for column in columns}
            start += count

    def _read(self, fields: list[str], size: int) -> Iterator[dict[str, pa.Array]]:
        for shard, keys in zip(self._shards, self._keys, strict=True):
            # Buffered, so that a huge row group is not read at once.
            with damage_reported(shard), pq.ParquetFile(shard, buffer_size=2**18, pre_buffer=False) as file:
                stored = [name for name in fields if name in file.schema_arrow.names]
                for part in file.iter_batches(size, columns=stored, use_threads=False):
                    yield {name: part[name] if name in stored else pa.repeat(keys[name], len(part)) for name in fields}


def _partition(shard: Path) -> dict[str, str]:
    """As text, since Arrow's own reading of these folders takes the label 007 for a number."""
    pairs = (unquote(folder).partition("=") for folder in shard.parts[:-1] if "=" in folder)
    return {column: "" if value.lower() == HIVE_NULL else value for column, _, value in pairs}
