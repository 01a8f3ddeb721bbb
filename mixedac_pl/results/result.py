"""The answer of ``evaluate``."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedac_pl.errors import Caution, InputError
from mixedac_pl.estimates import predict
from mixedac_pl.findings.policy import Findings, answers, tables
from mixedac_pl.logs import LogOptions, read_query
from mixedac_pl.report.records import record_of, strict
from mixedac_pl.report.text import summary_text, warnings_text
from mixedac_pl.results.writing import save


class Shown:
    """Gives ``Findings`` or ``Standings`` their text, JSON, page and folder. What draws is slow, and imported late."""

    def record(self: Any) -> dict[str, Any]:
        """``to_dict``, with its long columns still arrays."""
        return record_of(self)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. NaN and infinity become None."""
        return strict(self.record())

    def summary(self: Any) -> str:
        """The verdict, the values and the warnings, as text."""
        return f"{summary_text(self)}\n\n{warnings_text(self.warnings)}".rstrip()

    def to_html(self: Any) -> str:
        """The report, as the text of one page."""
        from mixedac_pl.report.page import page

        return page(self)

    def write(self: Any, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what ``--out`` does: the report, the numbers, the models and the settings."""
        from mixedac_pl.results.folder import run_folder, write_run

        is_one = isinstance(self, Findings)
        settings = self.settings if is_one else self.any_result.settings
        kind: dict[str, Any] = {"policies": None if is_one else len(self.results), "grouped": settings.by is not None}
        with run_folder(folder, overwrite=overwrite, inputs=settings.inputs, **kind) as scratch:
            write_run(self, scratch)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self: Any) -> str:
        from mixedac_pl.report.page import card

        return card(self)


class Result(Findings, Shown):
    """What a policy is worth, judged from a log. ``Findings`` documents its numbers."""

    def predict(self, states: Any, options: LogOptions | None = None) -> np.ndarray:
        """V at new states: a file or table with the log's state columns, or an ``[m, d]`` array."""
        return self.predict_frame(states, options)["value"].to_numpy(copy=True)

    def predict_frame(self, states: Any, options: LogOptions | None = None) -> pd.DataFrame:
        """Like ``predict``, as a table of the states with ``value``, ``low``, ``high`` and ``support``."""
        if self.model is None:
            raise InputError(
                f"This result of the method {self.settings.method} holds no value function to predict with. "
                "Evaluate again with another method, such as auto."
            )
        query = read_query(states, self.encoder, options or LogOptions())
        found = [predict(self.model, part.states, part.history).within(self.target.limits) for part in query.chunks()]
        fields = zip(*(vars(part).values() for part in found), strict=True)
        values, intervals, support = map(np.concatenate, fields)
        return next(tables(query, self.encoder, answers(values, intervals) | {"support": support}))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the result and its model in one file, for ``mixedac_pl.load``."""
        save(self, Path(path), overwrite=overwrite)

    def __repr__(self) -> str:
        (low, high), codes = self.interval, [caution.code for caution in self.warnings]
        return f"Result(value={self.value:.6g}, interval=({low:.6g}, {high:.6g}), warnings={codes})"


def warnings_at(result: Result, support: np.ndarray) -> list[Caution]:
    """The warnings that hold for new states with this support: those about the fit, and one for extrapolation."""
    cautions = [caution for caution in result.warnings if caution.code != "far_queries"]
    if far := int((support == 0).sum()):
        message = f"{far:,} of {len(support):,} states have a support of 0, so their values are extrapolations."
        cautions.append(Caution("far_queries", message, "Check their units, and do not rely on those rows."))
    return cautions
