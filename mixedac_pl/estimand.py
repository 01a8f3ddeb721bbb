"""The options of a question: the one definition that the API, the flags, a task and the stored settings read."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Annotated, Any, Literal

from annotated_types import Interval

from mixedac_pl.errors import InputError
from mixedac_pl.validation import validate

# A fit takes time in proportion to the horizon.
MAX_HORIZON = 10_000
_CLASHES = (
    ("per_step", "gamma", "the long-run mean reward of a decision is not discounted"),
    ("per_step", "horizon", "the long run has no horizon"),
    ("per_step", "query", "the long run does not depend on where it starts"),
    ("per_step", "over='decisions'", "one is the mean over the target's own decisions, the other over the logged ones"),
    ("per_step", "distribution", "a long-run mean has no spread"),
    ("query", "over='decisions'", "each says which states to value"),
    ("query", "by", "groups are formed from the log's rows"),
)


def is_number(value: Any, kind: Any = Real) -> bool:
    """Whether something is a number, and no truth value."""
    return isinstance(value, kind) and not isinstance(value, bool)


def require(name: str, value: Any, holds: bool, remedy: str) -> None:
    """Refuse an argument by name."""
    if not holds:
        raise InputError(f"{name} is {value!r:.80}. {remedy}")


def _flag(default: Any, purpose: str, **how: Any) -> Any:
    """A field with the arguments of ``add_argument`` for its flag."""
    return field(default=default, metadata={"help": purpose, **(how or {"action": "store_true"})})


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """What is to be estimated. ``evaluate`` documents each option, and ``of`` checks them."""

    gamma: Annotated[float, Interval(ge=0, le=1)] = _flag(
        None, "the discount per step, from 0 to 1", type=float, metavar="G"
    )
    horizon: Annotated[int, Interval(ge=1, le=MAX_HORIZON)] | None = _flag(
        None, "the total of the next H rewards, undiscounted unless --gamma is given", type=int, metavar="H"
    )
    per_step: bool = _flag(False, "the long-run mean reward of a decision; no --gamma")
    over: Literal["starts", "decisions"] = _flag(
        "starts", "take the mean over the logged starts (default), or all decisions", choices=("starts", "decisions")
    )
    distribution: bool = _flag(False, "quantiles and worst cases of the return")
    confounding: Annotated[float, Interval(ge=1, lt=float("inf"))] | None = _flag(
        None, "bounds, if something unlogged changed each action's odds up to G times", type=float, metavar="G"
    )
    level: Annotated[float, Interval(gt=0, lt=1)] = _flag(
        0.95, "coverage of intervals (default: 0.95)", type=float, metavar="P"
    )
    # The log's reader has its flag, and checks it.
    missing_reward: Literal["model"] | None = None

    @staticmethod
    def of(given: Any, beside: Iterable[str] = ()) -> "Estimand":
        """The checked options among an object's attributes. ``beside`` names what else was given, and may clash."""
        options: dict[str, Any] = {one.name: getattr(given, one.name, one.default) for one in fields(Estimand)}
        estimand = Estimand(**options)
        validate(estimand, [one.name for one in OPTIONS])
        named = {*estimand.asked, *beside}
        for first, second, reason in _CLASHES:
            if first in named and second in named:
                raise InputError(f"{first} and {second} do not go together: {reason}. Leave one of them out.")
        return estimand

    @property
    def asked(self) -> dict[str, Any]:
        """What goes beyond the discounted mean over the starts, by name."""
        others = [one for one in fields(Estimand) if one.name not in ("gamma", "level")]
        return {one.name: getattr(self, one.name) for one in others if getattr(self, one.name) != one.default}

    @property
    def is_immediate(self) -> bool:
        """Whether a decision's own reward is all that counts."""
        return not self.per_step and (self.gamma == 0 or self.horizon == 1)


OPTIONS = tuple(one for one in fields(Estimand) if one.metadata)
