"""The answer of ``evaluate``.

A result shows, saves and writes itself through modules that are built on it, and so imports them only when asked to.
"""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Caution, Diagnostics, ValueModel, predict
from mixedac_pl.files import atomic_folder
from mixedac_pl.logs import LogOptions, Query, StateEncoder, read_query
from mixedac_pl.results.profiles import Profile
from mixedac_pl.results.quantities import Quantity, Verdict, verdict_of

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Result"]

REFERENCE_COLUMN = "reference_value"


@dataclass(frozen=True)
class Settings:
    """What a run was asked.

    Attributes:
        log: The log's path, or a word on the object that held it.
        query: The same for the query. None where the logged starts were valued.
        target: A line on the target policy.
        options: How the log was read, as far as that differs from the defaults.
        version: The version of this package.
    """

    log: str
    query: str | None
    target: str
    gamma: float
    method: str
    seed: int
    level: float
    options: dict[str, Any]
    version: str

    @property
    def log_name(self) -> str:
        """The log without its folders, which a report's readers need not learn."""
        return PurePath(self.log).name or self.log


@dataclass(frozen=True)
class Contrast:
    """The logger's value and the target's lead over it, or else the reason why a method cannot give them."""

    logger: Quantity = field(default_factory=Quantity)
    difference: Quantity = field(default_factory=Quantity)
    obstacle: str = ""


class Context(Protocol):
    """The parts of a result that cost another fit, and so may be worked out on first use."""

    @property
    def contrast(self) -> Contrast:
        """The target against the logger."""

    @property
    def value_profiles(self) -> tuple[Profile, ...]:
        """Values along the columns that explain the target's value."""

    @property
    def gain_profiles(self) -> tuple[Profile, ...]:
        """Values along the columns that explain its lead over the logger."""


@dataclass(frozen=True, eq=False)
class FixedContext:
    """A ``Context`` that no longer needs the log."""

    contrast: Contrast
    value_profiles: tuple[Profile, ...]
    gain_profiles: tuple[Profile, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a policy is worth, judged from a log. What the method does not give is NaN.

    The arrays have one entry for each query row or, without a query, for each logged start in the file's order.

    Attributes:
        value: The expected discounted return: the mean of ``values``.
        interval: Its ``(low, high)``.
        values: ``[m]``, V at each state.
        intervals: ``[m, 2]``.
        support: ``[m]`` in [0, 1]. Near 0, the state lies far from the log and its value is an extrapolation.
        warnings: Reasons for doubt, each with ``code``, ``message`` and ``remedy``.
        episodes: How many episodes the log has.
        steps: How many steps with a known outcome.
        read: A few lines on what was read.
        settings: What was asked.
        diagnostics: What the method chose, and the data of the report's checks.
        query: The states that were valued, and the other columns that came with them.
        model: The fitted value function, where the method has one.
        encoder: How the log's state columns became numbers.
    """

    value: float
    interval: tuple[float, float]
    values: np.ndarray
    intervals: np.ndarray
    support: np.ndarray
    warnings: list[Caution]
    episodes: int
    steps: int
    read: tuple[str, ...]
    settings: Settings
    diagnostics: Diagnostics
    query: Query
    model: ValueModel | None
    encoder: StateEncoder
    context: Context

    @property
    def logger(self) -> Quantity:
        """The value of the policy that made the log, at the same states. The first use costs a second fit."""
        return self.context.contrast.logger

    @property
    def difference(self) -> Quantity:
        """The target's value less the logger's, with a paired interval."""
        return self.context.contrast.difference

    @property
    def verdict(self) -> Verdict:
        """``"better"``, ``"worse"``, ``"cannot tell"`` or ``"no difference"``: the target against the logger."""
        return verdict_of(self.difference)

    @property
    def reference(self) -> np.ndarray | None:
        """The true values, where the query has a ``reference_value`` column. No estimator sees them."""
        column = self.query.extras.get(REFERENCE_COLUMN)
        return column if column is not None and column.dtype.kind == "f" and np.isfinite(column).any() else None

    def predict(self, states: Any, options: LogOptions | None = None) -> np.ndarray:
        """V at new states: a file or table with the log's state columns, or an ``[m, d]`` array."""
        return self.predict_frame(states, options)["value"].to_numpy(copy=True)

    def predict_frame(self, states: Any, options: LogOptions | None = None) -> "pd.DataFrame":
        """Like ``predict``, as a table of the states with ``value``, ``low``, ``high`` and ``support``."""
        if self.model is None:
            raise InputError(
                f"This result of the method {self.settings.method} holds no value function to predict with. "
                "Evaluate again with another method, such as auto."
            )
        query = read_query(states, self.encoder, options or LogOptions())
        found = predict(self.model, query.states, query.history)
        return _table(query, self.encoder, found.values.numpy(), found.intervals.numpy(), found.support.numpy())

    def to_frame(self) -> "pd.DataFrame":
        """A table of the states that were valued, with ``value``, ``low``, ``high`` and ``support``."""
        return _table(self.query, self.encoder, self.values, self.intervals, self.support)

    def to_dict(self) -> dict[str, Any]:
        """What ``--json`` prints. NaN and infinity become None."""
        from mixedac_pl.report.records import result_record

        return result_record(self)

    def to_html(self) -> str:
        """The report, as the text of one page."""
        from mixedac_pl.report.page import result_page

        return result_page(self)

    def summary(self) -> str:
        """The verdict, the values and the warnings, as text."""
        from mixedac_pl.report.text import result_text, warnings_text

        return f"{result_text(self)}\n\n{warnings_text(self.warnings)}".rstrip()

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the result and its model in one file, for ``mixedac_pl.load``."""
        from mixedac_pl.results.storage import save

        save(self, Path(path), overwrite=overwrite)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write what ``--out`` does: the report, the numbers, the model and the settings."""
        from mixedac_pl.report.folder import write_result

        with atomic_folder(folder, overwrite=overwrite) as scratch:
            write_result(self, scratch)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        (low, high), codes = self.interval, [caution.code for caution in self.warnings]
        return f"Result(value={self.value:.6g}, interval=({low:.6g}, {high:.6g}), warnings={codes})"

    def _repr_html_(self) -> str:
        from mixedac_pl.report.page import result_card

        return result_card(self)


def warnings_at(result: Result, support: np.ndarray) -> list[Caution]:
    """The warnings that hold for new states with this support: those about the fit, and one for extrapolation."""
    cautions = [caution for caution in result.warnings if caution.code != "far_queries"]
    if far := int((support == 0).sum()):
        message = f"{far:,} of {len(support):,} states have a support of 0, so their values are extrapolations."
        cautions.append(Caution("far_queries", message, "Check their units, and do not rely on those rows."))
    return cautions


def _table(
    query: Query, encoder: StateEncoder, values: np.ndarray, intervals: np.ndarray, support: np.ndarray
) -> "pd.DataFrame":
    import pandas as pd

    answers = {"value": values, "low": intervals[:, 0], "high": intervals[:, 1], "support": support}
    asked: dict[str, Any] = {}
    for name, column in [*query.extras.items(), *encoder.decode(query.states).items()]:
        while name in answers or name in asked:
            name += "_"
        # Counts and ids are read as floats, and should come back as they went in.
        is_whole = column.dtype.kind == "f" and np.all((column == np.round(column)) & (np.abs(column) < 2**53))
        asked[name] = column.astype(np.int64) if is_whole else column
    return pd.DataFrame(asked | answers)
