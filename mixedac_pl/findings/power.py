"""What it would take to reach a verdict."""

import math
from dataclasses import dataclass
from statistics import NormalDist

from mixedac_pl.findings.quantities import Quantity, Verdict

__all__: list[str] = []

_POWER = 0.8


@dataclass(frozen=True)
class Needs:
    """Sizes at which four logs in five would give a verdict.

    Attributes:
        detectable_gain: The smallest true gain that a log like this one would detect.
        episodes: About how many episodes would detect the estimated gain, if the error falls with their square root.
            Infinite where that gain is 0.
    """

    detectable_gain: float
    episodes: float


def needs_of(difference: Quantity, episodes: int, level: float) -> Needs | None:
    """None where there is a verdict, or where more of the same log would not bring one."""
    half = difference.reach
    if difference.verdict is not Verdict.CANNOT_TELL or not difference.answerable or not 0 < half < math.inf:
        return None
    quantile = NormalDist().inv_cdf
    detectable = half * (1 + quantile(_POWER) / quantile((1 + level) / 2))
    if abs(difference.value) < 1e-9 * detectable:
        return Needs(detectable, math.inf)
    return Needs(detectable, math.ceil(episodes * (detectable / difference.value) ** 2))
