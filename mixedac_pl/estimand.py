"""The options of a question: the one definition that the API, the flags, a task and the stored settings read."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any, Literal

from mixedac_pl.errors import InputError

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


def _option(default: Any, kind: type, holds: Callable[[Any], bool], remedy: str, purpose: str, **flag: Any) -> Any:
    flag = {"action": "store_true"} if kind is bool else {"type": kind, **flag}
    return field(default=default, metadata={"kind": kind, "holds": holds, "remedy": remedy, "help": purpose} | flag)


def _switch(purpose: str) -> Any:
    return _option(False, bool, lambda on: type(on).__name__ in ("bool", "bool_"), "Give True or False.", purpose)


@dataclass(frozen=True, kw_only=True)
class Estimand:
    """What is to be estimated. ``evaluate`` documents each option, and ``of`` checks them."""

    gamma: float = _option(
        None,
        float,
        lambda gamma: is_number(gamma) and 0 <= gamma <= 1,
        "Choose a discount from 0 to 1.",
        "the discount per step, from 0 to 1",
        metavar="G",
    )
    horizon: int | None = _option(
        None,
        int,
        lambda steps: steps is None or (is_number(steps, Integral) and 1 <= steps <= MAX_HORIZON),
        f"Give a whole number of steps, from 1 to {MAX_HORIZON:,}. To look further, use gamma or per_step.",
        "the total of the next H rewards, undiscounted unless --gamma is given",
        metavar="H",
    )
    per_step: bool = _switch("the long-run mean reward of a decision; no --gamma")
    over: Literal["starts", "decisions"] = _option(
        "starts",
        str,
        lambda over: isinstance(over, str) and over in ("starts", "decisions"),
        "Choose 'starts' or 'decisions'.",
        "take the mean over the logged starts (default), or over all logged decisions",
        choices=("starts", "decisions"),
    )
    distribution: bool = _switch("quantiles and worst cases of the return")
    confounding: float | None = _option(
        None,
        float,
        lambda odds: odds is None or (is_number(odds) and 1 <= odds < math.inf),
        "Give a factor on the odds from 1 up, such as 2.",
        "bounds, if something unlogged changed each action's odds up to G times",
        metavar="G",
    )
    level: float = _option(
        0.95,
        float,
        lambda level: is_number(level) and 0 < level < 1,
        "Choose a coverage between 0 and 1, such as 0.95.",
        "coverage of intervals (default: 0.95)",
        metavar="P",
    )
    # The log's reader has its flag, and checks it.
    missing_reward: Literal["model"] | None = None

    @staticmethod
    def of(given: Any, beside: Iterable[str] = ()) -> "Estimand":
        """The checked options among an object's attributes. ``beside`` names what else was given, and may clash."""
        options: dict[str, Any] = {one.name: getattr(given, one.name, one.default) for one in fields(Estimand)}
        for one in OPTIONS:
            value = options[one.name]
            require(one.name, value, one.metadata["holds"](value), one.metadata["remedy"])
            options[one.name] = None if value is None else one.metadata["kind"](value)
        estimand = Estimand(**options)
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
