"""The arguments of ``evaluate`` and ``compare``, checked before any file is opened."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.estimand import OPTIONS, Estimand, is_number, require
from mixedac_pl.estimates import Estimator
from mixedac_pl.findings.standings import LOGGER
from mixedac_pl.logs import LogOptions
from mixedac_pl.logs.table import suggestion
from mixedac_pl.policies.targets import describe_target

_WORST_SHARE = 0.1
_GAMMA = 0.9


@dataclass(frozen=True, eq=False)
class Arguments:
    """All that ``evaluate`` takes but the log and the target. See there."""

    estimand: Estimand
    has_gamma: bool
    options: LogOptions
    query: Any = None
    baseline: Any = None
    method: str | Estimator = "auto"
    seed: int = 0
    progress: bool = False
    log_dir: str | os.PathLike[str] | None = None
    trainer: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, gamma: Any = None, options: LogOptions | None = None, **given: Any) -> "Arguments":
        """Take the keywords of ``evaluate``, among them any field of ``LogOptions``."""
        kinds = fields(cls)[2:], OPTIONS, fields(LogOptions)
        known = [one.name for kind in kinds for one in kind]
        for name in set(given) - set(known):
            hint = suggestion(name, known)
            raise InputError(f"There is no option {name!r}.{hint} See evaluate, and the fields of LogOptions.")
        own, asked, reading = ({one.name: given[one.name] for one in kind if one.name in given} for kind in kinds)
        require("options", options, isinstance(options, LogOptions | None), "Give a LogOptions, or its fields.")
        options = replace(options or LogOptions(), **reading)
        beside = {"gamma": gamma is not None, "query": own.get("query") is not None, "by": options.by is not None}
        beside["over='decisions'"] = str(asked.get("over")) == "decisions"
        question = SimpleNamespace(gamma=1.0 if gamma is None else gamma, **asked)
        return cls(Estimand.of(question, filter(beside.get, beside)), gamma is not None, options, **own).read_with(
            options
        )

    def read_with(self, options: LogOptions) -> "Arguments":
        """These arguments for a log that is read with ``options``, which decide the gamma that was not given."""
        asked = self.estimand
        is_bounded = asked.horizon or asked.per_step or options.stages or options.final_reward
        gamma = asked.gamma if self.has_gamma else 1.0 if is_bounded else _GAMMA
        return replace(self, estimand=replace(asked, gamma=gamma, missing_reward=options.missing_reward))

    def __post_init__(self) -> None:
        is_seed = is_number(self.seed, numbers.Integral) and 0 <= self.seed < 2**32
        require("seed", self.seed, is_seed, f"Choose a whole number from 0 to {2**32 - 1}.")
        require("progress", self.progress, isinstance(self.progress, int | np.bool_ | None), "Give True or False.")
        require("log_dir", self.log_dir, isinstance(self.log_dir, str | os.PathLike | None), "Give a folder's path.")
        require("trainer", self.trainer, isinstance(self.trainer, Mapping | None), "Give a dict, as {'devices': 2}.")

    @property
    def reading_discount(self) -> float:
        """The gamma to read the log for. Only 0, which needs no next states, and 1, which needs ends, are special."""
        asked = self.estimand
        if asked.gamma == 0 or (asked.horizon == 1 and asked.over == "decisions"):
            return 0.0
        return _GAMMA if asked.horizon or asked.per_step else asked.gamma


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
