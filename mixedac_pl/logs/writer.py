"""Episodes and states as files that read back exactly."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from mixedac_pl.errors import InputError
from mixedac_pl.files import atomic_file
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.logs.parsing.finder import suffix

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def write_log(
    episodes: Episodes, path: str | os.PathLike[str], *, names: Sequence[str] | None = None, overwrite: bool = False
) -> None:
    """Save episodes as CSV, TSV (either gzipped if the name ends in ``.gz``) or Parquet.

    An episode that is cut off ends with a closing row, unless its last state is only borrowed. ``names`` are those of
    the state columns, which get the prefix ``state_`` if they lack it.
    """
    _write(to_columns(episodes, names), Path(path), overwrite)


def write_states(
    states: Tensor,
    path: str | os.PathLike[str],
    *,
    names: Sequence[str] | None = None,
    extras: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> None:
    """Save ``[m, d]`` states as a query. ``extras`` are further columns, such as reference values."""
    more = {name: one.numpy(force=True) if isinstance(one, Tensor) else one for name, one in (extras or {}).items()}
    _write(_state_columns(states, names) | {name: pa.array(one) for name, one in more.items()}, Path(path), overwrite)


def to_columns(episodes: Episodes, names: Sequence[str] | None = None) -> dict[str, pa.Array]:
    """Lay episodes out as a log's table."""
    episodes = episodes.to("cpu")
    length, terminal, first_step = episodes.length.numpy(), episodes.terminal.numpy(), episodes.first_step.numpy()
    censored = np.zeros_like(terminal) if episodes.censored is None else episodes.censored.numpy()
    closed = ~(terminal | censored) | (length == 0)
    rows = length + closed
    episode, last = np.repeat(np.arange(len(rows)), rows), rows.cumsum() - 1
    closing = np.zeros(len(episode), bool)
    closing[last[closed]] = True
    is_last = np.isin(np.arange(len(episode)), last)

    def spread(steps: Tensor, ends: Tensor | None = None) -> np.ndarray:
        values = np.full((len(episode), *steps.shape[1:]), np.nan)
        values[~closing] = steps.numpy(force=True)
        if ends is not None:
            values[closing] = ends.numpy(force=True)[closed]
        return values

    def column(values: np.ndarray) -> pa.Array:
        return pa.array(values, mask=np.isnan(values))

    columns = {"episode": pa.array(episode), "step": pa.array(np.arange(len(episode)) - (last - rows + 1)[episode])}
    if len(episodes.group.unique()) < len(episodes):
        columns["episode_cluster"] = pa.array(episodes.group.numpy()[episode])
    if first_step.any():
        columns["episode_offset"] = pa.array(first_step[episode])
    columns |= _state_columns(torch.from_numpy(spread(episodes.state, episodes.last_state)), names)
    if episodes.action_labels is None:
        columns |= {f"action_{part}": column(cells) for part, cells in enumerate(spread(episodes.action).T)}
    else:
        columns["action"] = pa.array(episodes.action_labels).take(column(spread(episodes.action)).cast(pa.int64()))
    columns["reward"] = column(spread(episodes.reward))
    if episodes.outcomes is not None:
        columns |= {f"outcome_{at}": column(cells) for at, cells in enumerate(spread(episodes.outcomes).T, 1)}
    extras = {"weight": episodes.weight, "by": episodes.by}
    columns |= {name: column(spread(values)) for name, values in extras.items() if values is not None}
    if episodes.target_logprob is None and episodes.target_draws is not None and episodes.target_draws.shape[1] == 1:
        draws = spread(episodes.target_draws, episodes.last_target_draws)[:, 0]
        columns |= {f"target_action_{part}": column(cells) for part, cells in enumerate(draws.T)}
    columns["terminal"] = pa.array((is_last & ~closing & terminal[episode]).astype(np.int8))
    for who, logprob, probs, ends in (
        ("behavior", episodes.behavior_logprob, episodes.behavior_probs, None),
        ("target", episodes.target_logprob, episodes.target_probs, episodes.last_target_probs),
    ):
        if logprob is not None:
            columns[f"{who}_logprob"] = column(spread(logprob))
        if probs is not None:
            for label, cells in zip(episodes.action_labels or (), spread(probs, ends).T, strict=True):
                columns[f"{who}_prob_{label}"] = column(cells)
    return columns


def _state_columns(states: Tensor, names: Sequence[str] | None) -> dict[str, pa.Array]:
    names = [str(part) for part in range(states.shape[1])] if names is None else names
    names = [name if suffix(name, "state") else f"state_{name}" for name in names]
    if len(set(names)) != states.shape[1] or len(names) != states.shape[1]:
        raise InputError(f"The states have {states.shape[1]} columns. Give as many different names.")
    return {name: pa.array(cells) for name, cells in zip(names, states.double().numpy(force=True).T, strict=True)}


def _write(columns: dict[str, pa.Array], path: Path, overwrite: bool) -> None:
    from pyarrow import csv, parquet

    ending = Path(path.name.lower().removesuffix(".gz")).suffix
    if ending not in _DELIMITERS and path.suffix.lower() != ".parquet":
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv, .tsv, .csv.gz or .parquet.")
    with atomic_file(path, overwrite=overwrite) as scratch:
        if ending not in _DELIMITERS:
            # Small row groups let each rank read its own share.
            parquet.write_table(pa.table(columns), scratch, row_group_size=2**16)
            return
        table = pa.table({name: _inert(cells) for name, cells in columns.items()})
        with pa.output_stream(scratch, compression="gzip" if path.suffix.lower() == ".gz" else None) as stream:
            csv.write_csv(table, stream, csv.WriteOptions(delimiter=_DELIMITERS[ending]))


def _inert(cells: pa.Array) -> pa.Array:
    """Keep a spreadsheet from running text as a formula. Reading takes the mark off again."""
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return cells
    return pc.replace_substring_regex(cells, r"^([=+@]|-.*[^\d.])", r"'\1")
