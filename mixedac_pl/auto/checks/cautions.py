"""Reasons to doubt an answer that its interval alone would not show."""

from collections.abc import Mapping

from torch import Tensor

from mixedac_pl.auto import constants
from mixedac_pl.auto.estimate.error import Mean
from mixedac_pl.auto.estimate.steps import Steps
from mixedac_pl.auto.sample import Sample
from mixedac_pl.errors import Caution


def hidden_state(sample: Sample) -> list[Caution]:
    """Warn if the past tells more than the state does."""
    message = (
        f"The state seems to leave something out: earlier steps explain {sample.past_share:.1%} of the variance of an"
        " outcome that the state does not. The interval has been widened, and may still miss on either side."
    )
    remedy = "Add state columns for whatever else shapes the future, such as recent observations or the time left."
    return [Caution("hidden_state", message, remedy)] * (sample.past_share > constants.HIDDEN)


def beyond_the_log(sample: Sample, columns: Mapping[str, slice]) -> list[Caution]:
    """Warn if time matters, and the question looks further ahead than episodes were logged."""
    timing, equations = sample.timing, sample.equations
    ending = 1 - timing.surviving
    # Episodes that end as often as they did so far have this share of their worth still to come.
    ahead = timing.surviving * (1 - equations.span_of(timing.last + 1) / equations.span)
    if ahead <= constants.MINOR * max(ending, timing.surviving) or not (timing.is_hidden or timing.clocks.any()):
        return []
    places = timing.clocks.nonzero()[:, 0].tolist()
    names = [name for name, part in columns.items() if part.start in places] or [f"column {at + 1}" for at in places]
    cause = f"In the state, {', '.join(names)} is a clock" if names else "Rewards or endings change with the step"
    guess = "The clock was left out." if names and equations.restarts and not ending else "What follows is a guess."
    message = (
        f"{cause}, and the question looks past the {timing.last + 1:,} steps that episodes were logged for. {guess}"
    )
    remedy = f"Ask for a horizon of at most {timing.last + 1:,}, or log longer episodes."
    return [Caution("beyond_the_log", message, remedy)]


def extrapolated(steps: Steps) -> list[Caution]:
    """Warn if negative weights make up much of a mean."""
    negative = float(-steps.weight.clamp(max=0).sum() / steps.weight.sum().abs().clamp(min=1e-300))
    message = (
        "The target acts where the log only comes near, so its value is extrapolated by a model: steps with negative"
        f" weights make up {negative:.0%} of it. The interval has been widened by the model's error, but may miss."
    )
    remedy = "Check the target with a few episodes of its own, or of a policy near it."
    return [Caution("extrapolated", message, remedy)] * (negative > constants.EXTRAPOLATED)


def rare_states(mean: Mean, sample: Sample) -> list[Caution]:
    """Warn where a mean rests on a few steps, though each step's own ratio is moderate."""
    effective = float(mean.mass.square() / mean.squares.clamp(min=1e-300))
    message = (
        f"The target spends much of its time where the log seldom is: {sample.steps:,} steps are worth only about"
        f" {effective:,.0f} for its value. What happens there is partly extrapolated."
    )
    remedy = "Log episodes that go where the target does. The report shows how few do."
    few = min(constants.FEW_STEPS, constants.WEAK_OVERLAP * (sample.overlap or 1) * sample.steps)
    return [Caution("rare_states", message, remedy)] * (effective < few)


def out_of_range(value: float, low: float, high: float) -> list[Caution]:
    """Warn of a value that no run of the logged rewards could add up to."""
    slack = constants.NOISE_FLOOR * min(high - low, max(abs(low), abs(high)))
    message = f"The value lies outside {low:.4g} to {high:.4g}, the range that the logged rewards can add up to."
    remedy = "Take it as an extrapolation, and log episodes nearer to the target's."
    return [Caution("out_of_range", message, remedy)] * (value < low - slack or value > high + slack)


def far_queries(distance: Tensor) -> list[Caution]:
    """Warn of queries beyond the log."""
    far = (distance > constants.FAR).nonzero()[:, 0] + 1
    rows = ", ".join(map(str, far[:5].tolist())) + (", ..." if len(far) > 5 else "")
    message = (
        f"{len(far):,} of {len(distance):,} query states (number {rows}) lie farther from the log than any logged state"
        " does from the rest. Their values are guesses."
    )
    remedy = "Leave out queries whose support is 0, check their units, or log episodes that pass near them."
    return [Caution("far_queries", message, remedy)] * bool(len(far))
