"""The answer of ``improve``."""

import os
import warnings
from dataclasses import fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch

from mixedac_pl.errors import InputError
from mixedac_pl.findings.policy import Findings, tables
from mixedac_pl.findings.proposal import Leaf, Learning, Proposed, Rule
from mixedac_pl.findings.quantities import Ledger
from mixedac_pl.logs import LogOptions, Query, StateEncoder, read_query
from mixedac_pl.modules.portable import Portable, describe, rebuild
from mixedac_pl.policies.adapters import TargetColumns
from mixedac_pl.policies.calling.aligned import ContinuousTarget, DiscreteTarget, Strays
from mixedac_pl.policies.stated import UsualCare, WhereAvailable, action_values
from mixedac_pl.policies.targets import as_function_policy
from mixedac_pl.results.result import Result
from mixedac_pl.results.writing import save

_Found = TypeVar("_Found", bound=Findings)

_VERSION = 1
_CODE = "The policy came from your own learner. That is code, which is never stored: save it in your own way."


class Proposal(Proposed, Result):
    """A policy that was learned from a log. It has the members of its ``result``, and those of ``Proposed``."""

    @classmethod
    def of(cls, result: Result, policy: Any, learning: Learning, rule: Rule | None = None) -> "Proposal":
        """Join a policy to its result."""
        return cls(**_findings(result), policy=policy, rule=rule, learning=learning)

    @cached_property
    def result(self) -> Result:
        """The value of this very policy, from episodes that played no part in learning or choosing it."""
        return Result(**_findings(self))

    def act(self, states: Any, options: LogOptions | None = None) -> np.ndarray:
        """The action for each row of a file or table with the log's state columns, in the log's labels."""
        if self.policy is None:
            raise InputError(_CODE)
        source = None if isinstance(self.policy, TargetColumns | WhereAvailable) else as_function_policy(self.policy)
        if source is None or isinstance(source, UsualCare):
            raise InputError("Only a policy that is a function of the state can act on a table of states.")
        encoder, labels, strays = self.encoder.narrowed(), self.encoder.action_labels, Strays()
        width, query = len(encoder.action_parts), read_query(states, self.encoder, options or LogOptions())
        policy = DiscreteTarget(source, encoder, labels, strays) if labels else ContinuousTarget(source, encoder, width)
        # The likeliest action of a random policy would be another policy than the one that was valued.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.settings.seed)
            action = torch.cat([policy(part.states).sample() for part in query.chunks()]).numpy(force=True)
        if strays.actions:
            raise InputError(f"The policy takes actions that its log lacks, and were not valued: {[*strays.actions]}.")
        if labels is None:
            return action[:, 0] if width == 1 else action
        if set(labels) == {"false", "true"}:
            return (np.array(labels) == "true")[action]
        values = action_values(labels)
        # A code such as 007 or 1e3 is no number.
        is_exact = all(label == str(value).removesuffix(".0") for label, value in zip(labels, values, strict=True))
        return (values if is_exact else np.array(labels, object))[action]

    def predict_frame(self, states: Any, options: LogOptions | None = None) -> pd.DataFrame:
        """A table of the states with the ``action`` to take, and ``value``, ``low``, ``high`` and ``support``."""
        query = read_query(states, self.encoder, options or LogOptions())
        if self.policy is None:
            return super().predict_frame(query)
        names, action = ["value", "low", "high", "support"], self.act(query)
        unknown = np.full((len(query), len(names)), np.nan)
        valued = unknown if self.model is None else super().predict_frame(query)[names].to_numpy()
        parts = {"action": action} if action.ndim == 1 else {f"action_{at}": one for at, one in enumerate(action.T)}
        return next(tables(query, self.encoder, parts | dict(zip(names, valued.T, strict=True))))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Store the policy and its result in one file, for ``mixedac_pl.load``. A rule is stored with no rows."""
        ledger, rule, is_plain = Ledger(self.settings.level), self.rule, isinstance(self.policy, Portable)
        found = self
        if rule is not None:
            policy = self.policy.pruned()
            found = replace(_without_rows(self, StateEncoder.from_json(policy.encoding)), policy=policy)
        if not is_plain:
            warnings.warn(f"The proposal is saved without its policy. {_CODE}", stacklevel=2)
        stored = {
            "version": _VERSION,
            "policy": describe(found.policy) if is_plain else None,
            "learning": self.learning,
            "leaves": rule and [vars(leaf) | {"gain": ledger.write(leaf.gain)} for leaf in rule.leaves],
            "loss": rule and ledger.write(rule.loss),
        }
        save(found, Path(path), overwrite=overwrite, more={"proposal": stored | {"estimates": ledger.estimates}})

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
    return Proposal.of(result, policy, Learning(**stored["learning"]), rule)


def _without_rows(found: _Found, encoder: StateEncoder) -> _Found:
    """The figures alone: no logged state, nothing about a single step, and no fitted model, which holds some."""
    per_step = {name: None for name, part in vars(found.diagnostics).items() if isinstance(part, torch.Tensor)}
    return replace(
        found,
        **{name: getattr(found, name)[:0] for name in ("values", "intervals", "support")},
        query=Query.from_codes(np.empty((0, len(encoder.columns))), encoder),
        encoder=encoder,
        model=None,
        diagnostics=replace(found.diagnostics, **per_step),  # type: ignore[arg-type]
        others=tuple(_without_rows(other, encoder) for other in found.others),
    )


def _findings(found: Findings) -> dict[str, Any]:
    return {one.name: getattr(found, one.name) for one in fields(Findings)}
