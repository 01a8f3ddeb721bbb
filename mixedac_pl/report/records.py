"""Results as strict JSON and as CSV."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedac_pl.findings.distribution import Distribution
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.proposal import Proposed
from mixedac_pl.findings.standings import Standings
from mixedac_pl.report.wording import meaning
from mixedac_pl.text import printable

FORMAT_VERSION = 1

_ROWS_AT_ONCE = 65_536
_SHARES = {"quantile": (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95), "cvar": (0.05, 0.1, 0.25)}

# A spreadsheet evaluates a cell that starts with one of these signs, unless it is just a number.
_FORMULA = re.compile(r"(?![-+]?\d+(\.\d+)?\Z)\s*[-=+@\uff1d\uff0b\uff0d\uff20]")


def record_of(found: Findings | Standings) -> dict[str, Any]:
    """All the numbers, for ``strict`` or ``json_pieces``."""
    if isinstance(found, Proposed):
        rule = found.rule and {"leaves": found.rule.to_frame().to_dict("records"), "loss": found.rule.loss}
        return _result_record(found) | {"rule": rule, "learning": found.learning}
    if isinstance(found, Findings):
        return _result_record(found)
    record = {"format_version": FORMAT_VERSION, **_ranking_record(found)}
    if found.others:
        record["outcomes"] = {name: _ranking_record(one) for name, one in found.outcomes.items()}
    results = {name: _result_record(result) for name, result in found.results.items()}
    return record | {"level": found.level, "warnings": found.warnings, "results": results}


def _result_record(result: Findings) -> dict[str, Any]:
    record = _outcome_record(result)
    if result.others:
        # The first outcome's long columns stand at the top already.
        first = {key: part for key, part in record.items() if key not in ("values", "intervals", "support")}
        rest = {other.settings.outcome: _outcome_record(other) for other in result.others}
        record["outcomes"] = {result.settings.outcome: first, **rest}
    log = {"episodes": result.episodes, "steps": result.steps, "read": result.read, "settings": result.settings}
    ids = result.query.extras.get("episode") if result.settings.query is None else None
    return {"format_version": FORMAT_VERSION, **record, **log, "episode_ids": ids}


def _outcome_record(result: Findings) -> dict[str, Any]:
    diagnostics, contrast = result.diagnostics, result.context.contrast
    record = {
        "question": meaning(result),
        "value": result.value,
        "interval": result.interval,
        "logger": result.logger,
        "baseline": contrast.baseline,
        "difference": result.difference,
        "verdict": result.verdict.value,
        "answerable": result.difference.answerable,
        "needs": result.needs,
        "error_parts": result.error_parts,
        "checks": result.checks,
        "warnings": result.warnings,
        "notes": result.notes,
        "missing_share": result.missing_share,
    }
    if (groups := contrast.groups) is not None:
        cells = zip(groups.to_frame().to_dict("records"), groups.rows, strict=True)
        rows = [{**own, "count": row.count, "verdict": row.difference.verdict.value} for own, row in cells]
        record |= {"groups": rows, "gains_differ": bool(groups.unlike), "unlike_groups": groups.unlike}
    if contrast.distribution is not None:
        record["distribution"] = _distribution_record(contrast.distribution)
    if (bounds := contrast.bounds) is not None:
        details = {"difference": bounds.difference, "curve": bounds.rows(), "columns": bounds.columns}
        record |= {"bounds": bounds, "breaking_point": bounds.breaking_point, "confounding": details}
    return record | {
        "diagnostics": {"chosen": diagnostics.chosen, "weights": diagnostics.weights, "behavior": diagnostics.behavior},
        "values": result.values,
        "intervals": result.intervals,
        "support": result.support,
    }


def _distribution_record(target: Distribution) -> dict[str, Any]:
    def row(measure: str, q: float) -> dict[str, Any]:
        others = {"logger": target.logger, "baseline": target.baseline, "difference": target.difference}
        parts = {name: part and getattr(part, measure)(q) for name, part in others.items()}
        return {"q": q, **strict(getattr(target, measure)(q)), **parts}

    curves = {"curve": target, "logger_curve": target.logger, "baseline_curve": target.baseline}
    return {measure: [row(measure, q) for q in shares] for measure, shares in _SHARES.items()} | {
        name: one and {"returns": one.grid, "chance": one.chance, "low": one.band[0], "high": one.band[1]}
        for name, one in curves.items()
    }


def _ranking_record(comparison: Standings) -> dict[str, Any]:
    ranking = [
        {"name": place.name, **strict(place.estimate), "ranks": place.ranks, "tier": place.tier}
        | {"chance_best": place.chance_best, "regret": place.regret}
        for place in comparison.ranking
    ]
    pairs = [
        {"first": pair.first, "second": pair.second, **strict(pair.difference), "verdict": pair.verdict.value}
        for pair in comparison.pairs
    ]
    return {
        "question": meaning(comparison.any_result),
        "rank_by": "value" if comparison.worst_share is None else f"cvar:{comparison.worst_share:g}",
        "ranking": ranking,
        "pick": comparison.pick,
        "contenders": comparison.contenders,
        "differences": pairs,
        "needs": comparison.needs,
    }


def strict(value: Any) -> Any:
    """Turn a value into plain lists, dicts and numbers, with None for NaN and infinity.

    >>> strict({"interval": (float("nan"), 2.0)})
    {'interval': [None, 2.0]}
    """
    if is_dataclass(value):
        return {field.name: strict(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        finite = np.isfinite(value)
        return (value if finite.all() else np.where(finite, value, np.array(None))).tolist()
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.tolist()
    if hasattr(value, "tolist"):
        return strict(value.tolist())
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    return [strict(item) for item in value] if isinstance(value, list | tuple) else str(value)


def json_pieces(record: dict[str, Any]) -> Iterator[str]:
    """One JSON document, in ASCII, with a line for each key of the top level. No piece is long."""
    for number, (key, item) in enumerate(record.items()):
        yield f"{',' if number else '{'}\n  {json.dumps(key)}: "
        yield from _pieces(item)
    yield "\n}\n"


def _pieces(value: Any) -> Iterator[str]:
    if isinstance(value, dict) and value:
        for number, (key, item) in enumerate(value.items()):
            yield f"{', ' if number else '{'}{json.dumps(str(key))}: "
            yield from _pieces(item)
        yield "}"
    elif isinstance(value, np.ndarray) and value.ndim and len(value):
        for begin in range(0, len(value), _ROWS_AT_ONCE):
            yield (", " if begin else "[") + json.dumps(strict(value[begin : begin + _ROWS_AT_ONCE]))[1:-1]
        yield "]"
    else:
        yield json.dumps(strict(value), allow_nan=False)


def csv_pieces(frames: Iterable[pd.DataFrame]) -> Iterator[str]:
    """The parts of one table as ``csv_text``, under one header."""
    return (csv_text(frame, header=not number) for number, frame in enumerate(frames))


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """A table whose text a spreadsheet will not take for a formula, nor a terminal for a command.

    >>> print(csv_text(pd.DataFrame({"episode": ["=1+1", "-3"], "value": [-0.5, float("nan")]})), end="")
    episode,value
    '=1+1,-0.5
    -3,
    """
    worded = {name: frame[name].map(_inert) for name in frame.select_dtypes(exclude=["number", "bool"])}
    frame = pd.DataFrame({name: worded.get(name, column) for name, column in frame.items()})
    return str(frame.rename(columns=_inert).to_csv(index=False, header=header, lineterminator="\n"))


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    return f"'{printable(cell)}" if _FORMULA.match(cell) else printable(cell)
