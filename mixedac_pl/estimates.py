"""What every estimator takes and gives."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from mixedac_pl.errors import Caution
from mixedac_pl.functional.intervals import standard_error
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.policies.protocol import Policy

# The parts of an error that a report can explain: each one's reason, and whether more of the same log shrinks it.
ERROR_SOURCES = {
    "sampling": ("Another log of the same size would hold other episodes.", True),
    "rare_events": ("Large rewards or endings may be too rare for this log to show.", True),
    "extrapolation": ("The target goes where the log does not.", False),
    "hidden_state": ("The past says more about what follows than the logged state does.", False),
    "logger_model": ("The logger's probabilities had to be estimated.", True),
    "learning": ("The rows that value the policy also served to learn it.", True),
    "disagreement": ("Fits that suit the log about equally well give different answers.", True),
    "check": ("The interval grew to hold what the log says with no model.", False),
    "other": ("The method's further allowances.", False),
}


@dataclass(frozen=True, eq=False)
class Peers:
    """Tasks on one log that differ only in their target or outcome, and are asked together. Copies leave them out.

    Attributes:
        logs: Their episodes, if there are several.
        work: Where an estimator keeps what serves several tasks on the log, also those of other peers.
    """

    logs: tuple[Episodes, ...] = ()
    work: dict[Any, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Peers, ()


@dataclass(frozen=True, eq=False)
class Task:
    """A question about a log. It never holds reference values.

    Attributes:
        episodes: The log, with ``target_logprob`` filled in. An estimator whose attribute ``streams`` is true may get
            an ``EpisodeSource`` in its place, when the log is large or shared between ranks.
        gamma: The discount.
        query: ``[m, d]`` states to value. None stands for the logged starts, whose sampling then counts as error.
        query_history: ``[m, h, k]``, the actions that led to each query, oldest first, one-hot if discrete and NaN
            before the episode began. None makes every query a start.
        target: The target policy, where it is known beyond the logged actions.
        seed: Fixes all randomness.
        level: The coverage that intervals aim at.
        log_dir: Where to write TensorBoard events. None writes nothing.
        progress: Whether to show progress on standard error.
        trainer: Where to run: ``accelerator``, ``devices``, ``num_nodes`` and ``strategy`` of a Lightning Trainer.
        horizon: This, ``per_step``, ``over``, ``groups``, ``distribution``, ``confounding`` and ``missing_reward`` are
            asked only of an estimator that names them in its attribute ``answers``. All but the next are as in
            ``evaluate``. With ``per_step``, ``gamma`` is 1, and with ``missing_reward``, some rewards are NaN.
        groups: How many groups to value besides the whole. ``episodes.by`` numbers each step's, from 0.
        columns: By name, the encoded state columns that each of the user's became. Empty where they have no names.
        shared: Where one estimator's fits to several outcomes of one target keep the work that no reward enters.
        memo: Where its fits to tasks that differ only in their groups keep the work that no group enters.
        uncovered: The share of the target's choices that the log lacks, and that ``episodes`` leave out.
        per_state: Whether the value of each state is wanted. An estimator may otherwise leave ``prediction`` out.
        peers: The tasks that are asked with it, among which an estimator may share its work.
    """

    episodes: Episodes
    gamma: float
    query: Tensor | None = None
    query_history: Tensor | None = None
    target: Policy | None = None
    seed: int = 0
    level: float = 0.95
    log_dir: Path | None = None
    progress: bool = False
    trainer: dict[str, Any] = field(default_factory=dict)
    horizon: int | None = None
    per_step: bool = False
    over: Literal["starts", "decisions"] = "starts"
    groups: int = 0
    distribution: bool = False
    confounding: float | None = None
    missing_reward: Literal["model"] | None = None
    columns: dict[str, slice] = field(default_factory=dict)
    shared: dict[Any, Any] | None = None
    memo: dict[Any, Any] | None = None
    peers: Peers | None = None
    per_state: bool = True
    uncovered: float = 0.0

    @property
    def states(self) -> Tensor:
        """The states to value, ``[m, d]``."""
        return self.episodes.starts if self.query is None else self.query


@dataclass(frozen=True, eq=False)
class Prediction:
    """Values at ``m`` states.

    Attributes:
        values: ``[m]``.
        intervals: ``[m, 2]``. NaN where the method gives none.
        support: ``[m]`` in [0, 1], the share of logged states that lie farther from the rest of the log than this
            state does. Near 0, the value is an extrapolation. NaN where the method does not measure it.
    """

    values: Tensor
    intervals: Tensor
    support: Tensor

    def within(self, limits: tuple[float, float]) -> "Prediction":
        """The same, with intervals that stop at what is possible."""
        low, high = self.intervals.numpy().T
        ends = clipped(self.values.numpy(), low, high, limits)
        return replace(self, intervals=torch.from_numpy(np.stack(ends, 1)))


def clipped(value: Any, low: Any, high: Any, limits: tuple[float, float]) -> tuple[Any, Any]:
    """Stop an interval at the limits, but never short of its value. Rewards that never varied set no limits."""
    least, most = limits if limits[0] < limits[1] else (-math.inf, math.inf)
    return np.minimum(np.maximum(low, least), value), np.maximum(np.minimum(high, most), value)


class ValueModel(Protocol):
    """A fitted value function."""

    def predict(self, state: Tensor, history: Tensor | None = None) -> Prediction:
        """Value ``[m, d]`` states. ``history`` is laid out like ``Task.query_history``."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of a scalar estimate, kept in parts so that two estimates from one log can be paired.

    The interval is ``value +- t * sqrt(|influence|^2 + allowance^2)``, with Student's ``t`` at ``dof``.

    Attributes:
        influence: ``[C]``, each cluster's share of the sampling error. See ``functional.intervals.cluster_of``.
        dof: The effective degrees of freedom.
        allowance: The size of errors that sampling does not show, on the scale of a standard error.
        parts: Named standard errors whose squares add up to that of ``allowance``. See ``ERROR_SOURCES``.
    """

    influence: Tensor
    dof: float
    allowance: float = 0.0
    parts: dict[str, float] = field(default_factory=dict)

    def half_width(self, level: float = 0.95) -> float:
        """Half the length of the interval."""
        return t_quantile(level, self.dof) * float(standard_error(self.influence, self.allowance))

    def widened(self, **parts: float) -> "Uncertainty":
        """The same error with further ones, by their names in ``ERROR_SOURCES``."""
        grown = {name: math.hypot(self.parts.get(name, 0.0), part) for name, part in parts.items()}
        return replace(self, allowance=math.hypot(self.allowance, *parts.values()), parts=self.parts | grown)


def t_quantile(level: float, dof: float) -> float:
    """How many standard errors a two-sided interval reaches out."""
    return float(stdtrit(dof, (1 + level) / 2))


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What a report draws. Tensors hold a bounded sample of steps. A method leaves out what it does not have.

    Attributes:
        chosen: The settings in use, by name, as JSON values.
        candidates: One row of JSON values for each candidate: ``name``, ``alpha``, ``score`` (lower is better),
            ``weight`` and ``value``.
        ratio: The ratios of target to behavior probability.
        weights: ``effective_sample_size``, ``largest_weight``, ``top_share``, ``mean`` and ``count`` of all ratios.
        fitted: Held-out values of logged states.
        residual: The held-out Bellman residuals at those states.
        behavior: How well the behavior probabilities fit, as JSON values: ``model``, ``log_likelihood`` (held out,
            per step) and ``calibration``, rows of ``predicted``, ``observed`` and ``count``.
        occupancy: At the steps of ``fitted``, how much more often the target is in that place than the log is.
    """

    chosen: dict[str, Any] = field(default_factory=dict)
    candidates: list[dict[str, Any]] = field(default_factory=list)
    ratio: Tensor | None = None
    weights: dict[str, float] = field(default_factory=dict)
    fitted: Tensor | None = None
    residual: Tensor | None = None
    behavior: dict[str, Any] = field(default_factory=dict)
    occupancy: Tensor | None = None


@dataclass(frozen=True, eq=False)
class ReturnCurve:
    """The distribution function of the return, as a broken line through ``B`` points.

    Attributes:
        grid: ``[B]`` returns, rising.
        chance: ``[B]``, the chance of a return up to each, rising from 0 to 1.
        influence: ``[C, B]``, each cluster's share of the sampling error of ``chance``.
        allowance: ``[B]``, the size of its other errors.
        dof: The effective degrees of freedom.
        count: How many of the target's own returns the log is worth, which limits what it says of rare ones.
    """

    grid: Tensor
    chance: Tensor
    influence: Tensor
    allowance: Tensor
    dof: float
    count: float = math.inf


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How far the value can move under hidden confounding.

    Attributes:
        strengths: Factors on the odds, rising from 1. The one that the task names is among them.
        lower: The least value at each strength.
        upper: The greatest.
        columns: By name of state column, the strength that leaving that column out would amount to.
    """

    strengths: tuple[float, ...]
    lower: tuple["Estimate", ...]
    upper: tuple["Estimate", ...]
    columns: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Check:
    """A figure of the fit beside what the log says of it with no model of the state.

    Attributes:
        name: What is compared. A result puts the policy in front.
        expected: What the log says.
        found: What the fit says.
        holds: Whether they agree.
        margin: How far chance could part them.
        outcome: Where they do not agree, a sentence on what was done about it.
    """

    name: str
    expected: float
    found: float
    holds: bool
    margin: float = math.nan
    outcome: str = ""


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimator's answer.

    Attributes:
        value: The mean value over the task's states.
        uncertainty: Its error, where the method gives one.
        prediction: The value of each of those states. None for methods that only give the mean.
        model: The fitted value function, where there is one.
        groups: The estimate for each of the task's groups. Where some are not ``answerable`` and all checks hold, the
            others keep their verdicts. Otherwise they have none unless the whole has.
        distribution: That of the return, where the task asks for it.
        sensitivity: The bounds, where the task asks for them.
        answerable: False where the log cannot speak for the target, so that no verdict may rest on the interval. A
            warning says why.
        checks: Each comparison of the fit with the log itself.
        limits: The least and the most that the logged rewards could add up to.
    """

    value: float
    uncertainty: Uncertainty | None = None
    prediction: Prediction | None = None
    model: ValueModel | None = None
    warnings: tuple[Caution, ...] = ()
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    groups: tuple["Estimate", ...] = ()
    distribution: ReturnCurve | None = None
    sensitivity: Sensitivity | None = None
    answerable: bool = True
    checks: tuple[Check, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)

    def with_unknown(self, share: float) -> "Estimate":
        """Widen the interval to hold any value within ``limits`` for a share of the target that the log lacks."""
        reach = min(share, 1.0) * max(self.value - self.limits[0], self.limits[1] - self.value)
        if self.uncertainty is None or not 0 < reach < math.inf:
            return self
        # A bound and a sampling error add up, where independent errors would add in squares.
        error = float(standard_error(self.uncertainty.influence, self.uncertainty.allowance))
        bound = reach / t_quantile(0.95, math.inf)
        return replace(self, uncertainty=self.uncertainty.widened(extrapolation=math.sqrt(bound * (bound + 2 * error))))


class Estimator(Protocol):
    """Any method of evaluation. Implement this to put your own into ``evaluate`` or a study."""

    def estimate(self, task: Task) -> Estimate:
        """Answer the task, or raise ``InputError`` to say what the log lacks."""


def predict(model: Any, state: Tensor, history: Tensor | None) -> Prediction:
    """Value states with a fitted model."""
    with torch.no_grad():
        return on_cpu(model.predict(state, history))


def on_cpu(record: Any) -> Any:
    """Copy a dataclass, with its tensors as plain float64 data."""
    tensors = {name: field for name, field in vars(record).items() if isinstance(field, Tensor)}
    return replace(record, **{name: field.detach().to("cpu", torch.float64) for name, field in tensors.items()})
