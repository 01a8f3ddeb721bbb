"""Means, standard errors and paired intervals over repetitions."""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from scipy import stats

from mixedac_pl.studies.outputs import number


def summarize(rows: pd.DataFrame, column: str, by: Sequence[str] = ("problem", "method")) -> pd.DataFrame:
    """One line a group: ``repetitions``, ``mean``, ``stderr``, and Student's 95% interval as ``low`` and ``high``.

    >>> rows = pd.DataFrame({"method": "a", "mse": [1.0, 2.0, 3.0]})
    >>> summarize(rows, "mse", by=["method"]).round(2).to_dict("records")
    [{'method': 'a', 'repetitions': 3, 'mean': 2.0, 'stderr': 0.58, 'low': -0.48, 'high': 4.48}]
    """
    measured = rows.dropna(subset=column).astype({column: float})
    groups = measured.groupby(list(by), sort=False)[column]
    table = groups.agg(repetitions="count", mean="mean", stderr="sem").reset_index()
    half = stats.t.ppf(0.975, table["repetitions"] - 1) * table["stderr"]
    return table.assign(low=table["mean"] - half, high=table["mean"] + half)


def paired(rows: pd.DataFrame, column: str, first: str, by: str = "method") -> pd.DataFrame:
    """Summarize ``first`` minus each other method, over the logs on which both have a result."""
    keys = ["problem", "seed"]
    own = rows.loc[rows[by] == first, [*keys, column]]
    both = rows.loc[rows[by] != first, [*keys, by, column]].merge(own, on=keys, suffixes=("_other", ""))
    both["difference"] = both[column] - both[f"{column}_other"]
    table = summarize(both, "difference", ["problem", by]).rename(columns={by: "against"})
    table.insert(1, by, first)
    return table


def with_stderr(line: Any) -> str:
    """A line of ``summarize`` as ``mean ± stderr (repetitions)``."""
    spread = "" if pd.isna(line["stderr"]) else f" ± {number(float(format(line['stderr'], '.2g')))}"
    return f"{number(line['mean'])}{spread} ({line['repetitions']:.0f})"


def with_interval(line: Any) -> str:
    """A line of ``summarize`` as ``mean [low, high] (repetitions)``."""
    ends = "" if pd.isna(line["low"]) else f" [{number(line['low'])}, {number(line['high'])}]"
    return f"{number(line['mean'])}{ends} ({line['repetitions']:.0f})"


def across(
    table: pd.DataFrame,
    down: str | Sequence[str] = "method",
    columns: str = "problem",
    cell: Callable[[Any], str] = with_stderr,
) -> pd.DataFrame:
    """Spread a summary for reading: one column a problem, in the order of first appearance."""
    keys = [down] if isinstance(down, str) else list(down)
    lines: dict[tuple[Any, ...], dict[str, Any]] = {}
    for line in table.to_dict("records"):
        entry = lines.setdefault(tuple(line[key] for key in keys), {key: line[key] for key in keys})
        entry[str(line[columns])] = cell(line)
    return pd.DataFrame(list(lines.values()), columns=[*keys, *map(str, table[columns].unique())])
