"""Time and peak memory of streaming a log: python benchmarks/reading.py --rows 1000000 --format parquet.

The file is written by one process and read by a fresh one, so that the peak belongs to the reader alone.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

WIDTH, STEPS, CHUNK = 39, 50, 100_000


def write(path: Path, rows: int, interleaved: bool) -> None:
    """Episodes of 50 steps, one after another or with all their first steps first."""
    random, writer = np.random.default_rng(0), None
    for start in range(0, rows, CHUNK):
        row = np.arange(start, min(start + CHUNK, rows))
        episode, step = np.divmod(row, rows // STEPS)[::-1] if interleaved else np.divmod(row, STEPS)
        columns = {"episode": episode, "step": step, "action": random.integers(2, size=len(row))}
        columns |= {f"state_{part}": random.random(len(row)) for part in range(WIDTH)}
        columns |= {"reward": random.random(len(row)), "behavior_prob": np.full(len(row), 0.5)}
        table = pa.table(columns | {"target_prob": 0.2 + 0.6 * columns["action"]})
        if writer is None and path.suffix == ".csv":
            writer = pa.csv.CSVWriter(path, table.schema)
        elif writer is None:
            writer = pa.parquet.ParquetWriter(path, table.schema, use_dictionary=False)
        writer.write_table(table)
    writer.close()


def read(path: Path) -> None:
    """Open the log, then fetch all its episodes once, a thousand at a time."""
    import torch

    from mixedac_pl.logs import open_log

    def peak() -> float:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

    imported, began = peak(), time.process_time()
    with open_log(path, stream=True) as log:
        opened = time.process_time()
        for index in torch.arange(len(log.source)).split(1000):
            log.source.select(index)
    print(
        f"open {opened - began:.1f} s, one pass {time.process_time() - opened:.1f} s of CPU; "
        f"peak {peak():.0f} MiB, of which imports {imported:.0f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--format", choices=("parquet", "csv"), default="parquet")
    parser.add_argument("--interleaved", action="store_true", help="do not group the rows by episode")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"log.{arguments.format}"
        for work, given in ((write, (path, arguments.rows, arguments.interleaved)), (read, (path,))):
            process = multiprocessing.get_context("spawn").Process(target=work, args=given)
            process.start()
            process.join()
            if process.exitcode:
                sys.exit(1)


if __name__ == "__main__":
    main()
