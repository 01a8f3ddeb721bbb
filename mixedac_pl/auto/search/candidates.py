"""Step 1: what a family of candidates gives. Nothing outside a family's own file asks how it was fitted."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mixedac_pl.auto.sample import Sample
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.equations import Discounted, Solution
from mixedac_pl.modules.features.basis import Basis, with_intercept
from mixedac_pl.modules.features.refined import RefinedValues
from mixedac_pl.modules.portable import Portable
from mixedac_pl.modules.selection import SelectionRule
from mixedac_pl.modules.training.runner import StageRunner


class Unseen(NamedTuple):
    """Standard errors that held-out residuals cannot show: of the mean that is asked for, and of one state's value."""

    mean: float = 0.0
    state: float = 0.0


class Fit(ABC):
    """``J`` candidates that are fitted together: once without each fold of the sample, and once to all of it.

    Wherever a method takes ``without``, it is the fold that was left out, or None. States carry their memory.

    Attributes:
        name: What to call the fit in a report.
        settings: For each candidate, numbers that describe it. ``result.diagnostics.chosen`` has their weighted means.
        shares_features: Whether ``features`` are the same without any fold.
        base: The mixture of an earlier family that it refines, if any. It is weighed against that alone, and the
            correction balances other features than its own.
    """

    name: str
    settings: Sequence[Mapping[str, float]]
    shares_features = False
    base: "Mixture | None" = None

    @abstractmethod
    def values(self, tuples: Tuples, without: int | None) -> Basis:
        """The ``[n, J]`` values before and after some steps, under the sample's discount."""

    @abstractmethod
    def portable(self) -> nn.Module:
        """A ``Portable`` map from any states to the expected ``features`` there, less the constant."""

    def features(self, tuples: Tuples, without: int | None) -> Basis:
        """What the values are sums of, for the correction to balance: by default themselves. The last is constant."""
        values = self.values(tuples, without)
        after = torch.cat([values.after, ~tuples.episodes.is_terminal[:, None]], 1)
        before, expected = with_intercept(values.before), with_intercept(values.expected)
        return values._replace(before=before, expected=expected, after=after)

    def solve(self, weights: Tensor, without: int | None, equations: Discounted) -> Solution:
        """The coefficients of ``features`` with which a ``[J]`` mixture of the candidates answers a question."""
        if not equations.is_discounted:
            raise InputError(f"{self.name} gives discounted values only. Leave out horizon and per_step.")
        return equations.solution(nn.functional.pad(weights, (0, 1))[:, None])

    def unseen(self, weights: Tensor) -> Unseen:
        """What a ``[J]`` mixture of the candidates adds to the error."""
        return Unseen()

    def name_of(self, candidate: int) -> str:
        """What to call one candidate."""
        return ", ".join([self.name, *(f"{key} {value:g}" for key, value in self.settings[candidate].items())])


class Mixture:
    """A weighted average of candidates.

    Attributes:
        weights: For each fit with any weight, heaviest first, the ``[J]`` weights of its candidates.
    """

    def __init__(self, weights: Mapping[Fit, Tensor]) -> None:
        totals = {fit: float(own.sum()) for fit, own in weights.items()}
        self.weights = {fit: weights[fit] for fit in sorted(totals, key=lambda fit: -totals[fit]) if totals[fit] > 0}

    @classmethod
    def of(cls, shares: Mapping["Mixture", float]) -> "Mixture":
        """The weighted average of mixtures that have no fit in common."""
        total = sum(shares.values())
        return cls({fit: own * share / total for one, share in shares.items() for fit, own in one.weights.items()})

    def mean(self, setting: str) -> float:
        """The weighted mean of a setting, which is 0 for the candidates that lack it."""
        each = (zip(fit.settings, weights.tolist(), strict=True) for fit, weights in self.weights.items())
        return sum(weight * settings.get(setting, 0) for pairs in each for settings, weight in pairs)

    def values(self, tuples: Tuples, without: int | None) -> Basis:
        """Its ``[n, 1]`` values on some steps, if its fits are all of one family."""
        first, *others = (fit.values(tuples, without).times(own[:, None]) for fit, own in self.weights.items())
        return sum(others, first)

    def stored(self, equations: Discounted) -> RefinedValues:
        """Its answers at any states, as fitted to the whole sample, with a table that is still to be filled."""
        values = RefinedValues([fit.portable() for fit in self.weights])
        values.theta = torch.cat([fit.solve(own, None, equations).answer for fit, own in self.weights.items()])
        return values


class Need(IntEnum):
    """How much a log calls for a family. A search runs those that it calls for most."""

    UNFIT, FALLBACK, WANTED = range(3)


class Family(Portable, ABC):
    """One way of making candidates. Give your own to ``Search(families=...)``.

    Attributes:
        name: What to call it in a report.
    """

    name: str

    def need(self, sample: Sample) -> Need:
        """Whether to run on this log and question."""
        return Need.WANTED

    def suffices(self, sample: Sample, runner: StageRunner) -> bool:
        """Whether a check shows that no other family can win. A search then runs the others' ``least``."""
        return False

    def least(self, sample: Sample) -> "Family | None":
        """The part of it that a family which suffices may still build on."""
        return None

    @abstractmethod
    def fit(self, sample: Sample, runner: StageRunner, rule: SelectionRule, earlier: Sequence[Mixture]) -> list[Fit]:
        """Fit the candidates. ``rule`` can rank first attempts, and ``earlier`` is the best of each family so far."""
