"""Step 5: the answer beside what the log says with no model of the state.

Each check weights the corrected residuals by the ratios alone. If the fit is right they then add up to 0. Along an
episode they add up to its return less the value of its start, so the per-decision sum is the doubly robust estimate
(Jiang and Li, 2016), which needs no Markov state. For the logger it is the mean of the logged returns.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.estimate.correction import Corrected, Correction
from mixedac_pl.auto.estimate.error import Mean
from mixedac_pl.auto.estimate.steps import Steps
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Check, Uncertainty
from mixedac_pl.functional.intervals import centered_shares, cluster_sums

_WINS = "The log's own figure is given in place of the fit's."
_WIDENS = "The interval has been widened to hold the log's figure, and there is no verdict."


class _Weighting(NamedTuple):
    """A way to add up residuals.

    Attributes:
        name: That of its check.
        weight: ``[n]``, on the steps.
        residual: ``[n]``, what it multiplies.
        beyond: The fitted value of what lies beyond its steps, where the check is to be shown without that.
        is_whole: Whether it estimates the very mean that was asked for.
    """

    name: str
    weight: Tensor
    residual: Tensor
    beyond: float = 0.0
    is_whole: bool = False


@dataclass(frozen=True)
class Checked:
    """A mean after its checks. ``widening`` is what they add to its error, where they leave it with no verdict."""

    mean: Mean
    checks: tuple[Check, ...] = ()
    cautions: tuple[Caution, ...] = ()
    widening: float = 0.0


def checked(correction: Correction, fit: Corrected, steps: Steps, is_part: bool, jump: float, level: float) -> Checked:
    """Check a corrected mean, on a part of the log if ``is_part``. Each check fails by chance with 1 less ``level``."""
    of_states, of_residuals, mass = fit.of_states.cpu(), fit.of_residuals.cpu(), fit.mass.sum().cpu()
    own = Mean(fit.value, of_states + of_residuals, fit.squares.cpu(), mass)
    found, size = Checked(own), cluster_sums(steps.sampling, steps.source, len(of_states))
    # The fit's own weights cancel the residuals over the whole log. What they leave in a part is the luck of its draw.
    luck = steps.weight @ steps.left if is_part else 0.0

    def shares(terms: Tensor) -> Tensor:
        return centered_shares(cluster_sums(terms, steps.source, len(size)), size)

    for name, weight, residual, beyond, is_whole in _weightings(correction, steps, mass):
        reach = weight.sum() / mass
        value, influence = float(weight @ residual - reach * luck), shares(weight * residual)
        # The fit has followed the same residuals, so only the difference of the weights brings noise.
        apart = weight - reach * steps.weight
        gap = Mean(value, influence - reach * shares(steps.weight * steps.left), apart @ apart, mass)
        error = gap.uncertainty(size, rare_events=gap.rare_events(jump))
        margin = max(error.half_width(level), own.uncertainty(size, rare=own.rare_events(jump)).half_width(0.68))
        check = Check(name, fit.value + value - beyond, fit.value - beyond, abs(value) <= margin, margin)
        if check.holds:
            found = replace(found, checks=(*found.checks, check))
        elif is_whole and reach > 1 - constants.MINOR:
            influence = of_states + influence + (1 - reach).clamp(min=0) * of_residuals
            check = replace(check, outcome=_WINS)
            return Checked(Mean(fit.value + value, influence, weight @ weight, mass), (check,), (_caution(check),))
        else:
            check, caution, widening = widening_check(check, error)
            found = Checked(own, (*found.checks, check), (caution,), max(widening, found.widening))
    return found


def widening_check(check: Check, gap: Uncertainty) -> tuple[Check, Caution, float]:
    """A failed check with its outcome, its warning, and the error that it adds, given that of its ``gap``."""
    check = replace(check, outcome=_WIDENS)
    return check, _caution(check), abs(check.expected - check.found) / 2 + gap.half_width(0.68)


def _weightings(correction: Correction, steps: Steps, mass: Tensor) -> list[_Weighting]:
    sample, equations, found = correction.sample, correction.equations, []
    if not steps.ratio.nan_to_num(0).any():
        return []
    if not equations.restarts and (weight := _per_decision(steps, equations.gamma, correction)).any():
        is_whole = correction.query is None and not (correction.everywhere and equations.discount)
        if sample.on_policy:
            is_edge = steps.time == steps.time[weight > 0].max()
            beyond = float(weight @ (is_edge * steps.after)) if is_whole else 0.0
            found.append(_Weighting("sum of logged rewards", weight, steps.along, beyond, is_whole))
        else:
            found.append(_Weighting("doubly robust sum", weight, steps.along, 0.0, is_whole))
    if not (found and (sample.on_policy or not equations.discount)):
        weight = steps.occupancy * steps.ratio
        found.append(_Weighting("weighted residuals", weight * mass / weight.sum(), steps.left))
    return found


def _per_decision(steps: Steps, gamma: float, correction: Correction) -> Tensor:
    """Each step's discounted product of ratios, as far from the start as enough episodes carry those.

    The products are normalized among the episodes that are still logged, and times the chance of not having ended, as
    in Kaplan and Meier's estimate. So an episode that is cut off hands its weight to the others.
    """
    time, log_weight = steps.time.clamp(min=0), steps.log_weight.masked_fill(steps.time < 0, -torch.inf)
    times = torch.arange(int(time.max()) + 1, device="cpu")

    def by_time(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(times)).index_add_(0, time, terms)

    top = log_weight.new_zeros(len(times)).scatter_reduce_(0, time, log_weight, "amax", include_self=False)
    share = (log_weight - top[time]).exp().nan_to_num(0)
    share = share / by_time(share).clamp(min=1e-300)[time]
    squares, going_on = by_time(share.square()), (1 - by_time(share * steps.terminal)).cumprod(0)
    is_carried = ((squares > 0) & (squares * constants.ENOUGH_EPISODES < 1 + 1e-9)).cumprod(0)
    counts = gamma ** times.double() * correction.equations.at(times).any(1)
    return share * (counts * is_carried * torch.cat([going_on.new_ones(1), going_on[:-1]]))[time]


def _caution(check: Check) -> Caution:
    message = (
        f"With no model of the state, the log's {check.name} gives {check.expected:.4g} where the fit has"
        f" {check.found:.4g}, more than chance explains. {check.outcome}"
    )
    remedy = (
        "Add state columns for whatever else shapes the rewards or the logger's choices, such as the site or period."
    )
    return Caution("log_overrules" if check.outcome == _WINS else "poor_fit", message, remedy)
