"""The suite's stored fits, and tables of them."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

KEY = ["setting", "problem", "method", "seed"]
RIVALS = ["network", "model", "counts"]
FIRST_SEED = {"development": 0, "final": 1000}


def stored(folder: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    """The latest record of each fit, by ``KEY``."""
    records = {}
    for path in sorted(folder.glob("*.jsonl")):
        for line in path.read_text().splitlines():
            # A run that was killed may have left half a line.
            with suppress(json.JSONDecodeError):
                record = json.loads(line)
                records[tuple(record[name] for name in KEY)] = record
    return records


def summary(records: list[dict[str, Any]]) -> Iterator[str]:
    """Tables for the fits of one setting: errors by method, then one for each method."""
    fits = pd.DataFrame(map(_scored, records))
    fits["problem"] = pd.Categorical(fits.problem, fits.problem.unique())
    errors = fits.pivot_table("error", "problem", "method", _rms, observed=True)
    errors.insert(0, "target - logger", fits.groupby("problem", observed=True).gap.first())
    yield _table("RMSE of J", errors)
    for method, own in fits.groupby("method"):
        rows = {name: _row(part, fits[fits.problem == name]) for name, part in own.groupby("problem", observed=True)}
        table = pd.DataFrame.from_dict(rows, orient="index")
        ratios = [name for name in table if " / " in name]
        by_problem = table[ratios]
        table.loc["geometric mean"] = np.exp(np.log(by_problem).mean())
        table.loc["median"], table.loc["worst"] = by_problem.median(), by_problem.max()
        table.loc["Markov, pooled"] = _shares(own[own.markov])
        widths = table.loc[own[own.markov].problem.unique().tolist(), "half-width / RMSE"]
        table.loc["Markov, pooled", "half-width / RMSE"] = np.exp(np.log(widths).mean())
        yield _table(str(method), table.dropna(axis=1, how="all").dropna(how="all"))


def _scored(record: dict[str, Any]) -> dict[str, Any]:
    gap, (low, high) = record["truth"] - record["logger_truth"], record.get("interval", (np.nan, np.nan))
    return {
        **{name: record[name] for name in (*KEY, "markov")},
        **{name: record.get(name, np.nan) for name in ("seconds", "logger_seconds")},
        "gap": gap,
        "error": record.get("value", np.nan) - record["truth"],
        "correction": np.nan if record.get("correction") is None else record["correction"],
        "half": (high - low) / 2,
        "J covered": _covers(record.get("interval"), record["truth"]),
        "difference covered": _covers(record.get("difference_interval"), gap),
        "state covered": _covers(record.get("state_interval"), record.get("state_truth")),
        "hidden_state": float("hidden_state" in record["warnings"]) if "warnings" in record else np.nan,
        "verdict": float(record["verdict"] in ("better", "worse")) if "verdict" in record else np.nan,
    }


def _covers(interval: list[float] | None, truth: float | None) -> float:
    return np.nan if interval is None or np.isnan(interval).any() else float(interval[0] <= truth <= interval[1])


def _row(own: pd.DataFrame, everyone: pd.DataFrame) -> dict[str, float]:
    """One method on one problem. Each ratio to a rival is over the logs that both answered."""
    answered = own.dropna(subset="error")
    rivals = everyone[everyone.method.isin(RIVALS) & ~everyone.method.isin(own.method)]
    pairs = answered.merge(rivals.dropna(subset="error"), on="seed", suffixes=("", "_rival"))
    against = {rival: _rms(pair.error) / _rms(pair.error_rival) for rival, pair in pairs.groupby("method_rival")}
    timed = pairs[pairs.method_rival == "network"]
    auto = everyone[(everyone.method == "auto") & ~everyone.method.isin(own.method)]
    with_auto = answered.merge(auto.dropna(subset="error"), on="seed", suffixes=("", "_auto"))
    return {
        "logs": len(own),
        "refused": len(own) - len(answered),
        "RMSE": _rms(own.error),
        "RMSE uncorrected": _rms(own.error - own.correction),
        "bias": own.error.mean(),
        "RMSE / best rival's": max(against.values(), default=np.nan),
        "RMSE / auto's": _rms(with_auto.error) / _rms(with_auto.error_auto) if len(with_auto) else np.nan,
        **_shares(own),
        "half-width / RMSE": own.half.mean() / _rms(own.error),
        "CPU s": own.seconds.mean(),
        "logger's CPU s": own.logger_seconds.mean(),
        "CPU / network's": timed.seconds.mean() / timed.seconds_rival.mean() if len(timed) else np.nan,
    }


def _shares(fits: pd.DataFrame) -> pd.Series:
    return fits[["J covered", "difference covered", "state covered", "hidden_state", "verdict"]].mean()


def _rms(errors: pd.Series) -> float:
    return np.sqrt(np.square(errors).mean())


def _table(title: str, table: pd.DataFrame) -> str:
    rows = [["problem", *table.columns], ["---"] * (1 + table.shape[1])]
    rows += [[name, *("" if np.isnan(cell) else f"{cell:.3g}" for cell in row)] for name, row in table.iterrows()]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)
