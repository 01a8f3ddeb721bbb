"""How far hidden confounding could move the value, and the verdict with it."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from mixedac_pl.estimates import Sensitivity
from mixedac_pl.findings.quantities import Pairing, Quantity, Verdict

_CURVE = ("strength", "low", "high", "difference_low", "difference_high")


class Bounds(tuple[float, float]):
    """The ``(low, high)`` of the target's value under hidden confounding, sampling error included.

    Attributes:
        strength: The factor on the odds that was asked about.
        curve: ``[S, 5]``, the rows of ``to_frame``.
        breaking_point: The least strength at which the verdict is lost. It is 1 without a verdict, and infinite where
            the verdict holds at every strength of the curve.
        columns: By name of state column, the strength that leaving that column out would amount to.
    """

    def __new__(cls, strength: float, curve: Any, breaking_point: float, columns: dict[str, float]) -> Self:
        return super().__new__(cls, _row(np.array(curve, float), strength)[1:3])

    def __init__(self, strength: float, curve: Any, breaking_point: float, columns: dict[str, float]) -> None:
        self.strength, self.curve = strength, np.array(curve, float)
        self.breaking_point, self.columns = breaking_point, columns

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.strength, self.curve, self.breaking_point, self.columns

    @property
    def difference(self) -> tuple[float, float]:
        """The ``(low, high)`` of the gain over the logger, or over the baseline."""
        *_, low, high = _row(self.curve, self.strength)
        return low, high

    def rows(self) -> list[dict[str, float]]:
        """The bounds at each strength that was tried, rising from 1."""
        return [dict(zip(_CURVE, row, strict=True)) for row in self.curve.tolist()]

    def to_frame(self) -> pd.DataFrame:
        """A table of ``strength``, ``low``, ``high``, ``difference_low`` and ``difference_high``."""
        return pd.DataFrame(self.rows())


def bounds_of(
    sensitivity: Sensitivity,
    strength: float,
    target: Quantity,
    rival: Quantity,
    pairing: Pairing,
    swayed: Sensitivity | None = None,
) -> Bounds:
    """Put sampling error around an estimator's bounds. ``swayed`` are the rival's, unless it is the logger."""
    strengths = np.array(sensitivity.strengths, float)

    def ends(side: int) -> np.ndarray:
        # At strength 1 stands the usual answer, and a stronger confounder can do all that a weaker one can.
        values = [target, *map(pairing, (sensitivity.lower, sensitivity.upper)[side][1:])]
        others = [rival, *map(pairing, (swayed.upper, swayed.lower)[side][1:])] if swayed else [rival] * len(values)
        pairs = zip(values, others, strict=True)
        table = np.array([(value.interval[side], (value - other).interval[side]) for value, other in pairs])
        return (np.maximum if side else np.minimum).accumulate(table)

    (low, gain_low), (high, gain_high) = ends(0).T, ends(1).T
    clearance = {Verdict.BETTER: gain_low, Verdict.WORSE: -gain_high}.get((target - rival).verdict)
    breaking_point = 1.0 if clearance is None else _first_loss(strengths, clearance)
    columns = dict(sorted(sensitivity.columns.items(), key=lambda item: -item[1]))
    return Bounds(strength, np.column_stack([strengths, low, high, gain_low, gain_high]), breaking_point, columns)


def _first_loss(strengths: np.ndarray, clearance: np.ndarray) -> float:
    """Where a falling clearance reaches 0. Bounds move about linearly in the logarithm of the strength."""
    if (clearance > 0).all():
        return math.inf
    lost = int((clearance > 0).argmin())
    share = np.nan_to_num(clearance[lost - 1] / (clearance[lost - 1] - clearance[lost]))
    return float(strengths[lost - 1] * (strengths[lost] / strengths[lost - 1]) ** share)


def _row(curve: np.ndarray, strength: float) -> list[float]:
    return curve[np.abs(curve[:, 0] - strength).argmin()].tolist()
