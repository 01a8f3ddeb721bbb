"""Results as strict JSON and as CSV."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import pandas as pd

from mixedac_pl.estimates import Caution
from mixedac_pl.results.comparison import Comparison
from mixedac_pl.results.result import Result
from mixedac_pl.text import printable

__all__: list[str] = []

FORMAT_VERSION = 1

# A spreadsheet evaluates a cell that starts with one of these signs, unless it is just a number.
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?\Z)\s*[-=+@\uff1d\uff0b\uff0d\uff20]")


def result_record(result: Result) -> dict[str, Any]:
    """All the numbers of a result."""
    diagnostics = result.diagnostics
    record = {
        "format_version": FORMAT_VERSION,
        "value": result.value,
        "interval": result.interval,
        "logger": result.logger,
        "difference": result.difference,
        "verdict": result.verdict.value,
        "warnings": result.warnings,
        "episodes": result.episodes,
        "steps": result.steps,
        "read": result.read,
        "settings": result.settings,
        "diagnostics": {"chosen": diagnostics.chosen, "weights": diagnostics.weights, "behavior": diagnostics.behavior},
        "episode_ids": result.query.extras["episode"] if result.settings.query is None else None,
        "values": result.values,
        "intervals": result.intervals,
        "support": result.support,
    }
    return strict(record)


def comparison_record(comparison: Comparison) -> dict[str, Any]:
    """All the numbers of a comparison."""
    ranking = [
        {"name": place.name, **asdict(place.estimate), "ranks": place.ranks, "tier": place.tier}
        for place in comparison.ranking
    ]
    pairs = [
        {"first": pair.first, "second": pair.second, **asdict(pair.difference), "verdict": pair.verdict.value}
        for pair in comparison.pairs
    ]
    record = {
        "format_version": FORMAT_VERSION,
        "ranking": ranking,
        "contenders": comparison.contenders,
        "differences": pairs,
        "level": comparison.level,
        "warnings": comparison.warnings,
    }
    return strict(record) | {"results": {name: result_record(result) for name, result in comparison.results.items()}}


def prediction_record(frame: pd.DataFrame, warnings: Sequence[Caution]) -> dict[str, Any]:
    """The numbers of ``Result.predict_frame``."""
    numbers = {"values": frame["value"], "intervals": frame[["low", "high"]].to_numpy(), "support": frame["support"]}
    return strict({"format_version": FORMAT_VERSION, **numbers, "warnings": warnings})


def strict(value: Any) -> Any:
    """Turn a value into plain lists, dicts and numbers, with None for NaN and infinity.

    >>> strict({"interval": (float("nan"), 2.0)})
    {'interval': [None, 2.0]}
    """
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    if is_dataclass(value):
        return strict(vars(value))
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    return [strict(item) for item in value] if isinstance(value, list | tuple) else str(value)


def json_text(record: Any) -> str:
    """One JSON document, in ASCII, with a line for each key of the top level."""
    lines = (f"  {json.dumps(key)}: {json.dumps(item, allow_nan=False)}" for key, item in record.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def csv_text(frame: pd.DataFrame) -> str:
    """A table whose text a spreadsheet will not take for a formula, nor a terminal for a command.

    >>> print(csv_text(pd.DataFrame({"episode": ["=1+1", "-3"], "value": [-0.5, float("nan")]})), end="")
    episode,value
    '=1+1,-0.5
    -3,
    """
    worded = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude=["number", "bool"])}
    frame = pd.DataFrame({name: worded.get(name, column) for name, column in frame.items()})
    return str(frame.rename(columns=_inert).to_csv(index=False, lineterminator="\n"))


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return f"'{printable(cell)}" if _FORMULA.match(cell) else printable(cell)
