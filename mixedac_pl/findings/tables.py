"""The table of the states that were valued."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mixedac_pl.logs import Query, StateEncoder

__all__: list[str] = []


def tables(
    query: Query, encoder: StateEncoder, answers: Mapping[str, np.ndarray], cells: int | None = None
) -> Iterator[pd.DataFrame]:
    """The user's columns with ``answers`` beside them, in parts of about ``cells`` cells, or else as one."""
    codes = encoder.compress(query.states) if query.codes is None else query.codes
    numbers = {one.name: own for one, own in zip(encoder.columns, codes.T, strict=True) if one.categories is None}
    names: list[str] = []
    for name in [*query.extras, *encoder.given]:
        while name in answers or name in names:
            name += "_"
        names.append(name)
    # Counts and ids are read as floats, and should come back as they went in, in every part alike.
    kinds = [np.int64 if _is_whole(one) else None for one in (*query.extras.values(), *map(numbers.get, encoder.given))]
    size = max(cells // (len(names) + len(answers)) if cells else len(codes), 1)
    for rows in (slice(begin, begin + size) for begin in range(0, len(codes), size)):
        states = encoder.decode_codes(codes[rows])
        columns = [*(extra[rows] for extra in query.extras.values()), *(states[name] for name in encoder.given)]
        asked = {name: np.asarray(column, kind) for name, column, kind in zip(names, columns, kinds, strict=True)}
        yield pd.DataFrame(asked | {name: column[rows] for name, column in answers.items()})


def answers(values: np.ndarray, intervals: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """The columns of values and their intervals."""
    return {f"{prefix}value": values, f"{prefix}low": intervals[:, 0], f"{prefix}high": intervals[:, 1]}


def _is_whole(column: np.ndarray | None) -> bool:
    if column is None or column.dtype.kind != "f":
        return False
    return bool(np.all((column == np.round(column)) & (np.abs(column) < 2**53)))
