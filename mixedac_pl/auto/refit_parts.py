"""What a refit adds up, and what it makes of the totals."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from mixedac_pl.auto.candidates import CrossFit, Sums
from mixedac_pl.modules.recipe import Recipe

__all__: list[str] = []


class Line(NamedTuple):
    """One system of the pass: a recipe on one basis, or on several side by side."""

    fits: tuple[CrossFit, ...]
    recipe: Recipe


class LineSums(NamedTuple):
    """What the pass adds up for a line, with ``H`` equations and ``C`` clusters.

    Attributes:
        sums: The system.
        weight: ``[C]``, the clusters' weights.
        moments: ``[C, ends, J, H + 1]``, their moments of the held-out residuals, and last of a random sign.
        probes: ``[ends, J, H + 2]``, the moments of the residuals times the log ratios, of 1, and of terminal steps.
        by_ratio: For values of discrete actions, what ``ratio_shift`` needs. Otherwise empty.
    """

    sums: Sums
    weight: Tensor
    moments: Tensor
    probes: Tensor
    by_ratio: Sequence[Tensor]


class RefitSums(NamedTuple):
    """What the pass adds up for a mixture.

    Attributes:
        lines: Those of each line.
        steps: ``[C]``.
        asked: ``[C, 3]``, over the states asked about: their number, their held-out answers, and the values that a
            new episode would begin with.
        powers: ``[2]``, the held-out residuals' second and fourth powers, in the unit of the rewards.
    """

    lines: dict[Line, LineSums]
    steps: Tensor
    asked: Tensor
    powers: Tensor


class Response(NamedTuple):
    """Coefficients at one strength of ridge, and how they answer to the log. Each ends in an axis of ``D`` features.

    A value is a weighted sum of the rewards, and the weights estimate the ratio of the target's occupancy to the log's.

    Attributes:
        theta: The coefficients.
        correction: Their response to the held-out residuals.
        influence: ``[C, D]``, to each cluster's share of those.
        leverage: ``[C, D]``, to a random sign on each step. Its squares add up to about those of the weights.
        sensitivity: To raising all ratios to a power just above 1.
        mass: To a reward of 1 on each step, which is the sum of the weights.
        restart: To a reward of 1 on each terminal step.
    """

    theta: Tensor
    correction: Tensor
    influence: Tensor
    leverage: Tensor
    sensitivity: Tensor
    mass: Tensor
    restart: Tensor


class Refitted(NamedTuple):
    """A mixture on the whole log. Coefficients are those of its bases side by side.

    Attributes:
        members: ``[K, D]``, each member alone.
        weights: ``[K]``, their shares.
        looser: The mixture at a tenth of each ridge, for the errors of single values.
        light: The mixture at ridges light enough for a mean.
        mean_features: ``[D]``, over the states asked about.
        asked: As in ``RefitSums``.
        steps: Likewise.
        jump: The size of the residuals that carry most of their spread.
        doubt: What ``ratio_shift`` leaves open.
    """

    members: Tensor
    weights: Tensor
    looser: Response
    light: Response
    mean_features: Tensor
    asked: Tensor
    steps: Tensor
    jump: Tensor
    doubt: Tensor

    @property
    def theta(self) -> Tensor:
        """The mixture's ``[D]`` coefficients."""
        return self.weights @ self.members
