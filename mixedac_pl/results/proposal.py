"""The answer of ``improve``."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mixedac_pl.report.proposal  # noqa: F401  It gives a proposal its summary and its JSON.
from mixedac_pl.errors import InputError
from mixedac_pl.findings.policy import Findings
from mixedac_pl.findings.proposal import Leaf, Learning, Proposed, Rule
from mixedac_pl.findings.quantities import Ledger
from mixedac_pl.findings.tables import answers, tables
from mixedac_pl.logs import LogOptions, Query, read_query
from mixedac_pl.modules.portable import Portable, describe, rebuild
from mixedac_pl.results.result import Result
from mixedac_pl.results.writing import save

__all__ = ["Proposal"]

_VERSION = 1
_CODE = "The policy came from your own learner. That is code, which is never stored: save it in your own way."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proposal(Proposed, Result):
    """A policy that was learned from a log. It has every member of its ``result``, and ``Proposed`` documents the rest.

    Attributes:
        actor: Gives the action for each state of a ``Query``.
    """

    actor: Callable[[Query], np.ndarray] | None

    @classmethod
    def of(cls, result: Result, **own: Any) -> "Proposal":
        """Join a result and the other fields."""
        return cls(**_findings(result), **own)

    @cached_property
    def result(self) -> Result:
        """The value of this very policy, from episodes that played no part in learning or choosing it."""
        return Result(**_findings(self))

    def act(self, states: Any, options: LogOptions | None = None) -> np.ndarray:
        """The action for each row of a file or table with the log's state columns, in the log's labels."""
        if self.actor is None:
            raise InputError(_CODE if self.policy is None else "The policy needs more than the state in order to act.")
        return self.actor(read_query(states, self.encoder, options or LogOptions()))

    def predict_frame(self, states: Any, options: LogOptions | None = None) -> pd.DataFrame:
        """A table of the states with their ``value``, ``low``, ``high`` and ``support``, and the ``action`` to take."""
        query = read_query(states, self.encoder, options or LogOptions())
        if self.actor is None:
            return super().predict_frame(query)
        if self.model is None:
            unknown = np.full((len(query), 2), np.nan)
            columns = answers(unknown[:, 0], unknown) | {"support": unknown[:, 0]}
        else:
            valued = super().predict_frame(query)
            columns = {name: valued[name].to_numpy() for name in ("value", "low", "high", "support")}
        action = self.actor(query)
        parts = {"action": action} if action.ndim == 1 else {f"action_{at}": one for at, one in enumerate(action.T)}
        return next(tables(query, self.encoder, parts | columns))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the policy and its result in one file, for ``mixedac_pl.load``."""
        ledger, rule, is_plain = Ledger(self.settings.level), self.rule, isinstance(self.policy, Portable)
        if not is_plain:
            warnings.warn(f"The proposal is saved without its policy. {_CODE}", stacklevel=2)
        stored = {
            "version": _VERSION,
            "policy": describe(self.policy) if is_plain else None,
            "learning": self.learning,
            "leaves": rule and [vars(leaf) | {"gain": ledger.write(leaf.gain)} for leaf in rule.leaves],
            "loss": rule and ledger.write(rule.loss),
        }
        save(self, Path(path), overwrite=overwrite, more={"proposal": stored | {"estimates": ledger.estimates}})

    def __repr__(self) -> str:
        gain, (low, high) = self.difference.value, self.difference.interval
        return f"Proposal(gain={gain:.6g}, interval=({low:.6g}, {high:.6g}), verdict={self.verdict.value!r})"


def restored(result: Result, stored: dict[str, Any]) -> Proposal:
    """Undo ``Proposal.save``."""
    if stored["version"] > _VERSION:
        raise InputError(f"Its policy has format version {stored['version']}, not {_VERSION}. Upgrade mixedac-pl.")
    ledger, policy = Ledger(result.settings.level, stored["estimates"]), rebuild(stored["policy"])
    leaves = [
        replace(Leaf(**one), conditions=tuple(one["conditions"]), gain=ledger.read(one["gain"]))
        for one in stored["leaves"] or ()
    ]
    rule = Rule(tuple(leaves), ledger.read(stored["loss"])) if leaves else None
    learning = Learning(**stored["learning"])
    return Proposal.of(result, policy=policy, actor=policy and policy.act, rule=rule, learning=learning)


def _findings(found: Findings) -> dict[str, Any]:
    return {one.name: getattr(found, one.name) for one in fields(Findings)}
