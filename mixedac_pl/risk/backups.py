"""Bellman backups of many outcomes at once, on a few features of the chosen values' basis.

The questions of risk are recursions that no one system solves. They are run on what the fitted values leave over, the
temporal differences, whose sum varies far less with the state than the return does. A few features then suffice.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mixedac_pl.bins import resampled
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.functional.equations import Discounted, FiniteHorizon
from mixedac_pl.functional.intervals import centered_shares, cluster_sums, mean_influence
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import Basis

# Steps times backups, which sets the size of the sample, and the limits of either.
_WORK, _LEAST_STEPS, _MOST_STEPS, _MOST_BACKUPS = 2_500_000, 12_000, 100_000, 1500
_QUERIES, _KNOTS = 4096, 8

# The ``[m, d]`` queries, their history, and without any, whether all logged states are asked about or only the starts.
Where = tuple[Tensor | None, Tensor | None, bool]


class Fit(Protocol):
    """Fitted values, and a linear basis to learn what they leave over. The last four methods take extended states.

    Attributes:
        equations: What the values mean.
        sees_action: Whether the basis is of state and action.
    """

    equations: Discounted
    sees_action: bool

    def extend(self, tuples: Tuples) -> Tuples:
        """The same steps with their memory."""

    def extend_states(self, state: Tensor, history: Tensor | None) -> Tensor:
        """``[m, d]`` states with their memory. ``history`` is as ``Task.query_history``."""

    def values(self, tuples: Tuples) -> Basis:
        """The ``[n, 1]`` values on any steps. They are 0 after a terminal step."""

    def values_at(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of states."""

    def basis(self, tuples: Tuples) -> Basis:
        """The ``[n, D]`` features on any steps. The last is the constant."""

    def basis_at(self, state: Tensor) -> Tensor:
        """The target's mean of those features in ``m`` states."""


class Transitions(NamedTuple):
    """``n`` steps. ``before``, ``expected`` and ``after`` are as in ``Basis``, with the fitted value in front.

    ``chance`` is the logger's of the action, ``taken`` marks the actions that the target may take, and ``time`` is how
    far into its episode a step lies. ``weight`` includes the ``sampling`` weight.
    """

    before: Tensor
    expected: Tensor
    after: Tensor
    weight: Tensor
    reward: Tensor
    group: Tensor
    time: Tensor
    state: Tensor
    action: Tensor
    chance: Tensor
    taken: Tensor
    sampling: Tensor

    def like_population(self, marks: Tensor) -> Tensor:
        """The marked rows, each about as often as its sampling weight says."""
        rows = marks.nonzero()[:, 0]
        return rows[resampled(self.sampling[rows].cpu().numpy())]


class Backups:
    """A sample of the log, the same on every rank, and the regression on its features.

    Args:
        data: The log.
        fit: The values. The features are the main directions of its basis.
        where: The states that the question is about.
        width: How many directions.
        left: The backups go on until the discount leaves this share of a reward, or hardly an episode goes on.
        drawn: For outcomes that are not linear in the value: draw the target's action, and add bends of the value.

    Attributes:
        count: How many backups a recursion takes.
        left: The share of a discounted sum that lies beyond them.
        mass: ``[count]``, the discounted chance of reaching each step.
        asked: ``[m, D]``, the features of the states that the question is about.
        value_spread: The standard deviation of the logged states' values.
        smoother: ``[D, n]``, from outcomes to coefficients.
    """

    def __init__(
        self, data: EpisodesDataModule, fit: Fit, where: Where, width: int, left: float, drawn: bool = False
    ) -> None:
        query, history, everywhere = where
        self.equations, self.gamma, self.clusters = fit.equations, fit.equations.gamma, data.clusters
        self.fit, self.drawn, self.sampled = fit, drawn, query is None
        self._fit_features(Folds(data, 2, data.affordable(_LEAST_STEPS, 2**22)), width)
        reach = 3 / max(1 - self.equations.discount, 0.01)
        size = min(max(int(_WORK / reach), _LEAST_STEPS), data.affordable(_MOST_STEPS, 2**22))
        mine = [self._steps(fit.extend(chunk)) for chunk in Folds(data, 2, size).chunks]
        parts = [part for rank in data.ranks.gather([[one.cpu() for one in part] for part in mine]) for part in rank]
        self.steps = steps = Transitions(
            *(torch.cat(field).to(data.ranks.device) for field in zip(*parts, strict=True))
        )
        # A sample of one long episode's blocks may lack its start, on which a long-run mean hardly depends.
        self._asked_rows = steps.like_population((steps.time == 0) | (everywhere or bool(steps.time.all())))
        if query is None:
            self.asked = steps.expected[self._asked_rows]
        else:
            some = torch.randperm(len(query), generator=torch.Generator().manual_seed(0), device="cpu")[:_QUERIES]
            state = fit.extend_states(query[some].to(steps.reward), None if history is None else history[some])
            self.asked = self._compact(fit.values_at(state), fit.basis_at(state))
        if self.equations.restarts:
            self.steps = steps = steps._replace(after=steps.after + (1 - steps.after[:, -1:]) * self.asked.mean(0))
        self._values: list[Tensor] = []
        self._fit_regression(left)
        self.smoother, self.before, self.after = self._exact.float(), steps.before.float(), steps.after.float()

    def difference(self, time: int) -> Tensor:
        """The ``[n]`` temporal differences that serve as the rewards of one step of the recursion."""
        steps, now, later = self.steps, self._values[time], self._values[time + 1]
        return steps.reward + self.gamma * steps.after @ later - steps.before @ now

    def forget_values(self) -> None:
        """Make the differences the rewards themselves. Only what lies past the last backup keeps its value."""
        self._values = [0 * part for part in self._values[:-1]] + self._values[-1:]

    @property
    def start_values(self) -> Tensor:
        """``[m]``, what the discounted sum of those differences must be added to."""
        return self.asked @ self._values[0]

    def influence(self, terms: Tensor, at_asked: Tensor) -> Tensor:
        """The ``[C, K]`` errors, from ``[n, K]`` weighted residuals and the ``[m, K]`` answers at the states."""
        group, asked = self.steps.group, self._asked_rows
        shares = centered_shares(self.by_cluster(terms), self.by_cluster(torch.ones_like(self.steps.weight)))
        return shares + mean_influence(at_asked.double(), group[asked], self.clusters) if self.sampled else shares

    def by_cluster(self, terms: Tensor) -> Tensor:
        """Add up ``[n, ...]`` terms."""
        return cluster_sums(terms, self.steps.group, self.clusters).double()

    def _fit_features(self, folds: Folds, width: int) -> None:
        chunks = [self.fit.extend(chunk) for chunk in folds.chunks]
        rows = [(one, [self.fit.basis(one).before, self.fit.values(one).before[:, 0]]) for one in chunks]
        features, value = folds.draw(rows)
        self._center = features[:, :-1].mean(0)
        centered = features[:, :-1] - self._center
        size, directions = torch.linalg.eigh(centered.T @ centered)
        self._directions = directions[:, -width:] * (size > 1e-10 * size[-1])[-width:]
        spread, self._level = torch.std_mean(value, correction=0)
        self.value_spread = spread.maximum(1e-6 * self._level.abs()).clamp(min=1e-300)
        shares = torch.linspace(0, 1, _KNOTS + 2, device="cpu")[1 : -1 if self.drawn else 1].to(value)
        self._knots = ((value - self._level) / self.value_spread).sort().values[(shares * len(value)).long()]

    def _compact(self, value: Tensor, features: Tensor) -> Tensor:
        """All features are 0 after a terminal step, where the constant is."""
        constant = features[:, -1:]
        value = (value.view(-1, 1) - self._level * constant) / self.value_spread
        main = (features[:, :-1] - self._center * constant) @ self._directions
        return torch.cat([value, (value - self._knots).relu() * constant, main, constant], 1)

    def _steps(self, tuples: Tuples) -> Transitions:
        log = tuples.episodes
        if self.drawn and self.fit.sees_action and tuples.choices is not None:
            uniforms = scrambled(tuples.group, tuples.time, 4), scrambled(log.group, log.length, 5)
            here, at_end = (
                choices.thinned(1, uniform) for choices, uniform in zip(tuples.choices, uniforms, strict=True)
            )
            tuples = Tuples(log, tuples.log_ratio, tuples.counted, (here, at_end))
        values, basis = self.fit.values(tuples), self.fit.basis(tuples)
        features = [self._compact(*pair) for pair in zip(values[1:4], basis[1:4], strict=True)]
        weight = basis.ratios[0] * basis.tuples.counted
        chance = torch.full_like(weight, torch.nan) if log.behavior_logprob is None else log.behavior_logprob.exp()
        rest = log.reward, tuples.group, tuples.time, log.state, log.action, chance, ~tuples.log_ratio.isneginf()
        sampling = log.sampling
        return Transitions(*features, weight * sampling, *rest, sampling)  # type: ignore[call-arg]

    def _fit_regression(self, left: float) -> None:
        steps, equations = self.steps, self.equations
        weighted = (steps.before * (steps.weight / steps.weight.mean())[:, None]).T
        gram, ridge = weighted @ steps.before, 0.01
        # Off policy, repeated regressions can diverge.
        for _ in range(12):
            self._exact = regress(gram, weighted, ridge)
            carry, ridge = self._exact @ steps.after, 10 * ridge
            if torch.linalg.eigvals(carry.cpu()).abs().max() * equations.discount < 1 + 1e-9:
                break
        horizon = equations.horizon if isinstance(equations, FiniteHorizon) else None
        carry = (equations.discount if horizon is None else self.gamma) * carry.cpu()
        reaching, mass = self.asked.mean(0).cpu(), list[float]()
        longest = int(steps.time.max())
        for time in range(horizon or _MOST_BACKUPS):
            # Unlike a discounted reward, a rare one can be all that the worst cases consist of.
            worth = equations.discount**time
            if not horizon and worth * reaching[-1] <= left**2 and (time > longest or worth <= left):
                break
            mass.append(float(reaching[-1]))
            reaching = reaching @ carry
        self.count, self.mass = len(mass), gram.new_tensor(mass)
        self.left = 0.0 if horizon else min(max(float(reaching[-1]), 0.0), 0.9)
        fitted = torch.zeros_like(gram[0])
        fitted[0], fitted[-1] = self.value_spread, self._level
        self._values = [0 * fitted] if horizon else [fitted] * (self.count + 1)
        for _ in range(horizon or 0):
            self._values.insert(0, self._exact @ (steps.reward + self.gamma * steps.after @ self._values[0]))
