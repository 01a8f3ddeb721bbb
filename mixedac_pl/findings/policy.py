"""What was found about one policy."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, Self

import numpy as np
import pandas as pd

from mixedac_pl.estimand import Estimand
from mixedac_pl.estimates import Caution, Check, Diagnostics, ValueModel
from mixedac_pl.findings.bounds import Bounds
from mixedac_pl.findings.distribution import Distribution
from mixedac_pl.findings.groups import Groups
from mixedac_pl.findings.profiles import Actions, Profile
from mixedac_pl.findings.quantities import Needs, Quantity, Verdict
from mixedac_pl.logs import Query, StateEncoder
from mixedac_pl.logs.parsing.cells import is_whole

REFERENCE_COLUMN = "reference_value"
_CELLS_AT_ONCE = 2**19
_POLICY_FILE = re.compile(r"(?:^|[:,]|changed by )([^:,]+\.(?:py|zip|onnx|pt2?|d3))\b")


@dataclass(frozen=True, kw_only=True)
class Settings(Estimand):
    """What a run was asked.

    Attributes:
        log: The log's path, or a word on the object that held it.
        query: The same for the query. None where the logged starts were valued.
        target: A line on the target policy.
        options: How the log was read, as far as that differs from the defaults.
        version: The version of this package.
        outcome: The reward column.
        baseline: A line on the policy that takes the logger's place, if any.
    """

    log: str
    query: str | None
    target: str
    method: str
    seed: int
    options: dict[str, Any]
    version: str
    outcome: str = "reward"
    by: str | None = None
    baseline: str | None = None
    weight: str | None = None

    @property
    def rival(self) -> str:
        """The word for what the target is judged against."""
        return "logger" if self.baseline is None else "baseline"

    @property
    def log_name(self) -> str:
        """The log without its folders, which a report's readers need not learn."""
        return PurePath(self.log).name or self.log

    @property
    def inputs(self) -> list[str]:
        """The log and any query, as they were given."""
        return [self.log] if self.query is None else [self.log, self.query]

    def without_folders(self, text: str) -> str:
        """``text`` with the log, the query and the policies' files called by their last names."""
        given = [*self.inputs, *_POLICY_FILE.findall(f"{self.target},{self.baseline}")]
        opened = [str(Path(os.path.expanduser(path))) for path in given]  # noqa: PTH111 (It never raises.)
        for path in sorted([*given, *opened], key=len, reverse=True):
            text = text.replace(path, PurePath(path).name or path)
        return text


@dataclass(frozen=True)
class Contrast:
    """All that sets the target against its rival. ``obstacle`` is why a method cannot value that, if so."""

    logger: Quantity = field(default_factory=Quantity)
    difference: Quantity = field(default_factory=Quantity)
    obstacle: str = ""
    groups: Groups | None = None
    distribution: Distribution | None = None
    bounds: Bounds | None = None
    checks: tuple[Check, ...] = ()
    baseline: Quantity | None = None


@dataclass(frozen=True, eq=False)
class Context:
    """The parts of a result that cost another fit, and that a subclass may work out on first use.

    Attributes:
        value_profiles: Values along the columns that explain the target's value.
        gain_profiles: Values along those that explain its lead over its rival.
        segments: By state column, its groups that are not small. Empty where the method would have to fit anew.
        actions: What the target does differently, where the log tells that.
    """

    contrast: Contrast
    value_profiles: tuple[Profile, ...]
    gain_profiles: tuple[Profile, ...]
    segments: dict[str, Groups] = field(default_factory=dict)
    actions: Actions | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The numbers of a ``Result``. What the method does not give is NaN.

    The arrays have one entry for each query row or, without a query, for each logged start or decision, in the
    file's order.

    Attributes:
        target: The answer to the question that was asked, by default the expected discounted return: the mean of
            ``values``.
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
        notes: What else to know about the question or the log, short of a warning.
        missing_share: The share of steps whose reward was not recorded.
        others: The results for the reward columns after the first.
    """

    target: Quantity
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
    notes: tuple[str, ...] = ()
    missing_share: float = 0.0
    others: tuple[Self, ...] = ()

    @property
    def value(self) -> float:
        """The target's value, as a plain number."""
        return self.target.value

    @property
    def interval(self) -> tuple[float, float]:
        """Its ``(low, high)``."""
        return self.target.interval

    @property
    def answerable(self) -> bool:
        """False where the log cannot speak for the target, so that the interval is no guide."""
        return self.target.answerable

    @property
    def error_parts(self) -> dict[str, float]:
        """What half of ``interval`` is made of: at most six named shares, in the value's units."""
        return self.target.error_parts

    @property
    def checks(self) -> tuple[Check, ...]:
        """Each comparison of the fits with the log itself: ``name``, ``expected``, ``found`` and ``holds``."""
        return self.context.contrast.checks

    @property
    def logger(self) -> Quantity:
        """The value of the policy that made the log, at the same states. The first use costs a second fit."""
        return self.context.contrast.logger

    @property
    def baseline(self) -> Quantity:
        """The value that the target is judged against: that of ``baseline``, or without one, the logger's."""
        return self.logger if (own := self.context.contrast.baseline) is None else own

    @property
    def difference(self) -> Quantity:
        """The target's value less the baseline's, with a paired interval."""
        return self.context.contrast.difference

    @property
    def verdict(self) -> Verdict:
        """``"better"``, ``"worse"``, ``"cannot tell"`` or ``"no difference"``: the target against the baseline."""
        return self.difference.verdict

    @property
    def needs(self) -> Needs | None:
        """With ``"cannot tell"``, this log's ``detectable_gain``, and the ``episodes`` that a verdict would take."""
        return self.difference.needs(self.episodes, self.settings.level)

    @property
    def outcomes(self) -> dict[str, Self]:
        """The result for each reward column, by name. The first is this one."""
        return {result.settings.outcome: result for result in (self, *self.others)}

    @property
    def groups(self) -> pd.DataFrame | None:
        """With ``by``, each group's value and its ``difference`` from the baseline's. The intervals hold together."""
        groups = None if self.settings.by is None else self.context.contrast.groups
        return groups and groups.to_frame()

    @property
    def gains_differ(self) -> bool | None:
        """With ``by``, whether the log shows that the target gains more in one group than in another."""
        groups = None if self.settings.by is None else self.context.contrast.groups
        return None if groups is None else bool(groups.unlike)

    @property
    def distribution(self) -> Distribution | None:
        """With ``distribution=True``, the spread of the return: ``quantile(q)``, ``cvar(q)`` and ``below(x)``."""
        return self.context.contrast.distribution if self.settings.distribution else None

    @property
    def bounds(self) -> Bounds | None:
        """With ``confounding``, the ``(low, high)`` of the value if something unlogged swayed the logger that much."""
        return None if self.settings.confounding is None else self.context.contrast.bounds

    @property
    def breaking_point(self) -> float | None:
        """With ``confounding``, the least strength at which the verdict is lost."""
        return None if self.bounds is None else self.bounds.breaking_point

    @property
    def reference(self) -> np.ndarray | None:
        """The true values, where the query has a ``reference_value`` column. No estimator sees them."""
        column = self.query.extras.get(REFERENCE_COLUMN)
        return column if column is not None and column.dtype.kind == "f" and np.isfinite(column).any() else None

    def to_frame(self) -> pd.DataFrame:
        """A table of the states that were valued, with ``value``, ``low``, ``high`` and ``support``."""
        return next(self.frames(None))

    def frames(self, cells: int | None = _CELLS_AT_ONCE) -> Iterator[pd.DataFrame]:
        """``to_frame`` in parts of about so many cells."""
        columns = answers(self.values, self.intervals) | {"support": self.support}
        for other in self.others:
            columns |= answers(other.values, other.intervals, f"{other.settings.outcome}_")
        return tables(self.query, self.encoder, columns, cells)


def tables(
    query: Query, encoder: StateEncoder, answers: Mapping[str, np.ndarray], cells: int | None = None
) -> Iterator[pd.DataFrame]:
    """The user's columns with ``answers`` beside them, in parts of about ``cells`` cells, or else as one."""
    codes = encoder.compress(query.states) if query.codes is None else query.codes
    numbers = {one.name: own for one, own in zip(encoder.columns, codes.T, strict=True) if one.categories is None}
    # A state column that a saved rule does not read comes as an extra, and keeps its place among the states.
    unread = {name: query.extras[name] for name in (query.extras.keys() - encoder.slices) & {*encoder.given}}
    extras = {name: column for name, column in query.extras.items() if name not in unread}
    shown = [name for name in encoder.given if name in encoder.slices or name in unread]
    names: list[str] = []
    for name in [*extras, *shown]:
        while name in answers or name in names:
            name += "_"
        names.append(name)
    # Counts and ids are read as floats, and should come back as they went in, in every part alike.
    given = [*extras.values(), *map((numbers | unread).get, shown)]
    kinds = [np.int64 if one is not None and is_whole(one) else None for one in given]
    size = max(cells // (len(names) + len(answers)) if cells else len(codes), 1)
    for rows in (slice(begin, begin + size) for begin in range(0, max(len(codes), 1), size)):
        states = encoder.decode_codes(codes[rows]).assign(**{name: cells[rows] for name, cells in unread.items()})
        columns = [*(extra[rows] for extra in extras.values()), *(states[name] for name in shown)]
        asked = {name: np.asarray(column, kind) for name, column, kind in zip(names, columns, kinds, strict=True)}
        yield pd.DataFrame(asked | {name: column[rows] for name, column in answers.items()})


def answers(values: np.ndarray, intervals: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """The columns of values and their intervals."""
    return {f"{prefix}value": values, f"{prefix}low": intervals[:, 0], f"{prefix}high": intervals[:, 1]}
