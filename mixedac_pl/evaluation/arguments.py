"""The arguments of ``evaluate`` and ``compare``, checked before any file is opened."""

import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimator
from mixedac_pl.logs import LogOptions
from mixedac_pl.logs.table import suggestion
from mixedac_pl.policies.targets import describe_target

__all__: list[str] = []

LOGGER = "logger"
_WORST_SHARE = 0.1


class _Default(float):
    """A number that was not given, and so may yield to other arguments."""


GAMMA = _Default(0.9)


@dataclass(frozen=True, eq=False)
class Arguments:
    """All that ``evaluate`` takes but the log and the target. See there."""

    gamma: float | None = GAMMA
    query: Any = None
    method: str | Estimator = "auto"
    seed: int = 0
    horizon: int | None = None
    per_step: bool = False
    over: Literal["starts", "decisions"] = "starts"
    distribution: bool = False
    confounding: float | None = None
    level: float = 0.95
    options: LogOptions = field(default_factory=LogOptions)
    progress: bool = False
    log_dir: str | os.PathLike[str] | None = None
    trainer: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, **given: Any) -> "Arguments":
        """Take the keywords of ``evaluate``, among them any field of ``LogOptions``."""
        own, reading = ([one.name for one in fields(kind)] for kind in (cls, LogOptions))
        for name in given:
            if name not in own + reading:
                hint = suggestion(name, own + reading)
                raise InputError(f"There is no option {name!r}.{hint} See evaluate, and the fields of LogOptions.")
        options = LogOptions() if given.get("options") is None else given["options"]
        _require("options", options, isinstance(options, LogOptions), "Give a LogOptions, or its fields as keywords.")
        options = replace(options, **{name: given[name] for name in given if name not in own})
        return cls(options=options, **{name: given[name] for name in given if name in own and name != "options"})

    def __post_init__(self) -> None:
        self._check_types()
        self._check_combinations()

    @property
    def discount(self) -> float:
        """The gamma in force."""
        if self.gamma is None or (isinstance(self.gamma, _Default) and self._is_bounded):
            return 1.0
        return float(self.gamma)

    @property
    def is_immediate(self) -> bool:
        """Whether a decision's own reward is all that counts."""
        return self.discount == 0 or self.horizon == 1

    @property
    def reading_discount(self) -> float:
        """The gamma to read the log for. Only 0, which needs no next states, and 1, which needs ends, are special."""
        if self.discount == 0 or (self.horizon == 1 and self.over == "decisions"):
            return 0.0
        return float(GAMMA) if self._is_bounded else self.discount

    @property
    def _is_bounded(self) -> bool:
        return self.horizon is not None or bool(self.per_step)

    def _check_types(self) -> None:
        def require(name: str, holds: Any, remedy: str) -> None:
            _require(name, getattr(self, name), holds(getattr(self, name)), remedy)

        for name in ("per_step", "distribution"):
            require(name, lambda flag: isinstance(flag, bool | np.bool_), "Give True or False.")
        steps, odds = "Give a whole number of steps, from 1.", "Give a factor on the odds from 1 up, such as 2."
        require("horizon", lambda h: h is None or (_is_number(h, numbers.Integral) and h >= 1), steps)
        require("confounding", lambda g: g is None or (_is_number(g) and 1 <= g < math.inf), odds)
        discounts, coverages = "Choose a discount from 0 to 1.", "Choose a coverage between 0 and 1, such as 0.95."
        require("gamma", lambda g: self._is_bounded if g is None else _is_number(g) and 0 <= g <= 1, discounts)
        require("level", lambda level: _is_number(level) and 0 < level < 1, coverages)
        seeds = f"Choose a whole number from 0 to {2**32 - 1}."
        require("seed", lambda seed: _is_number(seed, numbers.Integral) and 0 <= seed < 2**32, seeds)
        means = "Choose 'starts' or 'decisions'."
        require("over", lambda over: isinstance(over, str) and over in ("starts", "decisions"), means)
        require("progress", lambda flag: isinstance(flag, int | np.bool_ | None), "Give True or False.")
        require("log_dir", lambda path: isinstance(path, str | os.PathLike | None), "Give the path of a folder.")
        require("trainer", lambda given: isinstance(given, Mapping | None), "Give a dict, such as {'devices': 2}.")

    def _check_combinations(self) -> None:
        asked = {
            "gamma": not isinstance(self.gamma, _Default | None),
            "query": self.query is not None,
            "horizon": self.horizon is not None,
            "per_step": self.per_step,
            "over='decisions'": self.over == "decisions",
            "by": self.options.by is not None,
            "distribution": self.distribution,
        }
        for first, second, reason in _CLASHES:
            if asked[first] and asked[second]:
                raise InputError(f"{first} and {second} do not go together: {reason}. Leave one of them out.")


_CLASHES = (
    ("per_step", "gamma", "the long-run mean reward of a decision is not discounted"),
    ("per_step", "horizon", "the long run has no horizon"),
    ("per_step", "query", "the long run does not depend on where it starts"),
    ("per_step", "over='decisions'", "one is the mean over the target's own decisions, the other over the logged ones"),
    ("per_step", "distribution", "a long-run mean has no spread"),
    ("query", "over='decisions'", "each says which states to value"),
    ("query", "by", "groups are formed from the log's rows"),
)


def named_targets(targets: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    """The policies of ``compare``, by name."""
    if not isinstance(targets, Mapping | list | tuple) or not targets:
        raise InputError("compare needs its policies in a dict by name, or in a list, and at least one of them.")
    pairs = targets.items() if isinstance(targets, Mapping) else [(describe_target(one), one) for one in targets]
    named: dict[str, Any] = {}
    for name, target in pairs:
        if str(name) == LOGGER:
            raise InputError(f"The name {LOGGER!r} stands for the policy that made the log. Choose another.")
        if str(name) in named:
            raise InputError(f"Two policies are called {str(name)!r}. Give them in a dict, with different names.")
        named[str(name)] = target
    return named


def worst_share_of(rank_by: Any) -> float | None:
    """The share of returns that ``rank_by`` takes the mean of. None stands for the value.

    >>> [worst_share_of(rank_by) for rank_by in ("value", "cvar", "cvar:0.05")]
    [None, 0.1, 0.05]
    """
    found = re.fullmatch(r"value|cvar(?::(0?\.\d*[1-9]\d*))?", rank_by.lower()) if isinstance(rank_by, str) else None
    remedy = "Choose 'value', 'cvar' for the mean of the worst tenth of returns, or another share as in 'cvar:0.05'."
    if found is None:
        raise InputError(f"rank_by is {rank_by!r}. {remedy}")
    return None if found[0] == "value" else float(found[1] or _WORST_SHARE)


def _is_number(value: Any, kind: Any = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _require(name: str, value: Any, holds: bool, remedy: str) -> None:
    if not holds:
        raise InputError(f"{name} is {value!r:.80}. {remedy}")
