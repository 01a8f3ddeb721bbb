"""Step 4: the parts of a mean's error, each on the scale of a standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.estimate.mixture_value import ROUNDING
from mixedac_pl.auto.estimate.steps import Steps
from mixedac_pl.estimates import Uncertainty
from mixedac_pl.functional.equations import Discounted
from mixedac_pl.functional.intervals import effective_dof, unseen_jumps
from mixedac_pl.functional.ratios import effective_sample_size


@dataclass(frozen=True)
class Mean:
    """A weighted sum of residuals, with what its error follows from.

    Attributes:
        value: The mean.
        influence: ``[C]``, each cluster's share of its sampling error.
        squares: The sum of the squares of the steps' weights.
        mass: The sum of the weights.
    """

    value: float
    influence: Tensor
    squares: Tensor
    mass: Tensor

    def rare_events(self, jump: float) -> float:
        """An allowance for residuals of the size ``jump`` that the weighted steps happened to miss."""
        unseen = unseen_jumps(self.squares, self.mass, jump)
        # Too few events show too little variance. As in Wilson's interval, it is taken at the far end.
        return float((unseen * (unseen + self.influence.norm())).sqrt())

    def uncertainty(self, size: Tensor, **parts: float) -> Uncertainty:
        """Its sampling error together with others, for clusters of some ``[C]`` sizes."""
        return uncertainty_of(self.influence, [size], ROUNDING * self.value, **parts)


def uncertainty_of(influence: Tensor, sizes: Sequence[Tensor], rounding: float, **parts: float) -> Uncertainty:
    """A sampling error and others. ``sizes`` has the clusters' ``[C]`` weights in each mean that it is made of.

    A large cluster may lie near the mean by luck, so the degrees of freedom are at most Kish's effective count less 1.
    """
    allowance = math.hypot(*parts.values(), rounding)
    dof = float(effective_dof(influence, int(sizes[0].count_nonzero()), allowance))
    counts = [float(effective_sample_size(size.sum(), size @ size).nan_to_num(0)) for size in sizes]
    return Uncertainty(influence, min(dof, max(min(counts) - 1, 1.0)), allowance, parts)


def jump_size(reward: Tensor, residual: Tensor, ends: bool) -> float:
    """The size of the residuals that carry most of their spread. It is 0 where no step can bring what most do not."""
    levels, counts = reward.unique(return_counts=True)
    kurtosis = ((reward - reward.mean()) / reward.std()).pow(4).mean()
    if not len(levels) or (counts.max() < counts.sum() / 4 and kurtosis < constants.HEAVY_TAILS and not ends):
        return 0.0
    unit = float(levels.abs().max()) or 1.0
    squares = (residual / unit).square()
    size = unit * float((squares @ squares / squares.sum().clamp(min=1e-300)).sqrt())
    return max(size, (float(levels[-1] - levels[0]) or unit) * (len(levels) <= constants.FEW_LEVELS))


def extrapolation(steps: Steps, misfit: float) -> float:
    """The error of a mean that lies beyond the logged steps.

    A corrected mean errs by the fit's Bellman error, summed with the gap between the true weights and the estimated
    ones. True weights are never negative and both kinds have one sum, so the gap is at least twice the negative part of
    the estimated ones. The Bellman error has the size ``misfit``.
    """
    return float(-steps.weight.clamp(max=0).sum() * misfit)


def logger_model(steps: Steps, miscalibration: float) -> float:
    """How far the mean moves if estimated ratios are raised to a power that is ``miscalibration`` from 1."""
    return miscalibration * abs(float(steps.weight @ (steps.left * steps.ratio.log().nan_to_num(0, 0, 0))))


def limits(steps: Steps, equations: Discounted, from_starts: bool) -> tuple[float, float]:
    """The least and the most that the logged rewards could add up to. Equal rewards set no limit on unseen ones."""
    if steps.reward.min() == steps.reward.max():
        return -math.inf, math.inf
    pays = steps.reward != 0
    unpaid = int(steps.time[pays].min().clamp(min=0)) if from_starts else 0
    # The first steps count for nothing only if they would have paid often, were they like the others.
    unpaid *= bool((steps.time < unpaid).sum() * pays[steps.time >= unpaid].double().mean() >= constants.STEPS_EACH)

    def most(reward: Tensor) -> float:
        going, ending = reward[~steps.terminal], reward[steps.terminal]
        if equations.restarts or not len(going):
            return float(reward.max())
        span = equations.span - equations.span_of(unpaid) or equations.span
        lasting = float(going.max()) * span if going.max() else 0.0
        return max(lasting, max(lasting, 0) + max(float(ending.max()), 0)) if len(ending) else lasting

    return -most(-steps.reward), most(steps.reward)
