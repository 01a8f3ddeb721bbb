"""Large logs of a linear system with 39 state columns, whose true value is known."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

WIDTH, STEPS, CHUNK, GAMMA = 39, 50, 100_000, 0.9
DECAY, PUSH, TARGET = 0.8, 0.5, 0.8
# The reward is the first state column, which starts at 0 on average, and which action 1 pushes up.
TRUE_VALUE = GAMMA * PUSH * TARGET / ((1 - GAMMA) * (1 - GAMMA * DECAY))


def columns_of(episodes: np.ndarray, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Some episodes of a linear system under a fair coin."""
    action = random.integers(2, size=(len(episodes), STEPS))
    state = random.standard_normal((len(episodes), STEPS, WIDTH))
    state[:, 1:, 0] += PUSH * action[:, :-1]
    for step in range(1, STEPS):
        state[:, step] += DECAY * state[:, step - 1]
    state, action = state.reshape(-1, WIDTH), action.ravel()
    columns = {"episode": episodes.repeat(STEPS), "step": np.tile(np.arange(STEPS), len(episodes)), "action": action}
    columns |= {f"state_{part}": state[:, part] for part in range(WIDTH)}
    chance = np.where(action, TARGET, 1 - TARGET)
    return columns | {"reward": state[:, 0], "behavior_prob": np.full(len(action), 0.5), "target_prob": chance}


def write(path: Path, rows: int, *, grouped: bool = True) -> Path:
    """A Parquet or CSV file of that many rows.

    Unless ``grouped``, rows are relabelled so that all first steps come first. Such a log is only good for reading.
    """
    random = np.random.default_rng(0)
    schema = pa.table(columns_of(np.arange(1), random)).schema
    is_text = path.suffix == ".csv"
    with (
        pa.csv.CSVWriter(path, schema)
        if is_text
        else pa.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer
    ):
        for first in range(0, rows // STEPS, CHUNK // STEPS):
            columns = columns_of(np.arange(first, first + CHUNK // STEPS), random)
            if not grouped:
                columns["step"], columns["episode"] = np.divmod(first * STEPS + np.arange(CHUNK), rows // STEPS)
            writer.write_table(pa.table(columns))
    return path
