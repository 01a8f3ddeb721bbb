"""A policy's columns in any of their forms."""

from dataclasses import replace

import numpy as np

from mixedac_pl.errors import InputError
from mixedac_pl.logs.parsing.cells import Numbers, is_missing
from mixedac_pl.logs.parsing.roles import PolicyColumns
from mixedac_pl.logs.parsing.vocabulary import Vocabulary, match_label
from mixedac_pl.logs.table import Batch, Table, listing

_SLACK = 1e-6  # What float32 arithmetic leaves.
_ROUNDING = 0.005  # What two decimals leave.


class PolicyReader:
    """Reads the columns of the ``behavior`` or the ``target`` policy into the record fields of that name.

    Attributes:
        cells: The columns that each of its record fields holds.
        fields: Those fields, as parts of a dtype.
    """

    def __init__(self, who: str, columns: PolicyColumns, table: Table, logged: list[str] | None) -> None:
        """``logged`` holds a sample of the discrete actions. It is None for continuous ones."""
        whole = columns.prob or columns.logprob or columns.action
        if whole and all(match_label(label, logged or []) is None for label in columns.each):
            columns = replace(columns, each={})  # They are other policies' columns, such as target_prob_b.
        if logged is None and columns.action:
            columns = replace(columns, action=None, parts=(columns.action,))
        elif logged is not None and len(columns.parts) == 1:
            columns = replace(columns, action=columns.parts[0], parts=())
        if columns.parts and logged is None and (columns.prob or columns.logprob):
            raise InputError(
                f"{table.name} has both the action of a deterministic target ({listing(columns.parts)}) and a density "
                f"({columns.prob or columns.logprob}). A policy has one or the other: leave one out with --ignore."
            )
        for name in filter(columns.constants.__contains__, [columns.prob, *columns.each.values()]):
            if logged is not None and columns.constants[name or ""] > 1:
                raise InputError(f"{name} is no probability. Give a number from 0 to 1, such as 0.5 or 1/3.")
        if logged is None and columns.each:
            raise InputError(
                f"{table.name} has a probability for each action ({listing(columns.each.values())}), but the actions "
                f"are continuous. Give the density of the whole logged action as {who}_prob."
            )
        self.who, self.columns, self._table, self._discrete = who, columns, table, logged is not None
        self._chosen = [columns.action] if columns.action else list(columns.parts)
        self.draws = bool(columns.parts) and logged is None
        self.name = columns.prob or columns.logprob or listing(self._chosen or columns.each.values()) or None
        forms = {"prob": [columns.prob], "logprob": [columns.logprob], "each": columns.each.values()}
        forms["draws" if self.draws else "action"] = self._chosen if self.draws else self._chosen[:1]
        self.cells = {f"{who}_{form}": [*filter(None, names)] for form, names in forms.items() if any(names)}
        self.fields = [
            (field, "f8", (len(names),) if field.endswith(("_each", "_draws")) else ())
            for field, names in self.cells.items()
        ]

    def parse(self, batch: Batch, records: np.ndarray, numbers: Numbers, actions: Vocabulary) -> None:
        """Fill the fields, and check each cell by itself."""
        who, columns, acting = self.who, self.columns, ~records["closing"]
        cells = [(column, records[f"{who}_each"][:, place]) for place, column in enumerate(columns.each.values())]
        for column, values in cells + ([(columns.prob, records[f"{who}_prob"])] if columns.prob else []):
            values[:] = columns.constants[column] if column in columns.constants else numbers.finite(batch, column)
            batch.refuse(values < 0, column, f"For log-probabilities, name the column {who}_logprob.")
            if self._discrete:
                remedy = "Write percentages with their % sign, and for densities set --action-type continuous."
                batch.refuse(values > 1 + _SLACK, column, f"A probability lies between 0 and 1. {remedy}")
        if column := columns.logprob or "":
            records[f"{who}_logprob"] = values = numbers.read(batch, column)
            batch.refuse(values == np.inf, column, "Write a finite number.")
            if self._discrete:
                remedy = f"A log-probability is at most 0. For probabilities, name the column {who}_prob."
                batch.refuse(values > _SLACK, column, remedy)
        if self.draws:
            for place, column in enumerate(columns.parts):
                records[f"{who}_draws"][:, place] = numbers.finite(batch, column)
        elif self._chosen:
            skip = ~acting & is_missing(batch.cells[self._chosen[0]])
            records[f"{who}_action"] = actions.read(batch, self._chosen, skip)

    def logprob(self, records: np.ndarray, actions: Vocabulary) -> np.ndarray | None:
        """The log-probability of each logged action, where it is known."""
        who, columns, rows = self.who, self.columns, records["row"]
        forms: list[tuple[str, np.ndarray]] = []
        with np.errstate(divide="ignore"):
            if columns.logprob:
                forms.append((columns.logprob, records[f"{who}_logprob"]))
            if columns.prob:
                forms.append((columns.prob, np.log(records[f"{who}_prob"].copy())))
            for name, given, places in self._tables(records, actions):
                taken = np.nan_to_num(actions.places(records["action"][:, :1]))
                forms.append((name, np.log((given * (places == taken)).sum(1))))
        if not forms:
            return None
        (name, logprob), acting = forms[0], ~records["closing"]
        for other, values in forms[1:]:
            differ = ~np.isclose(np.exp(logprob), np.exp(values), rtol=0.02, atol=2 * _ROUNDING) & acting
            problem = f"{name} and {other} disagree on the logged action. Correct them, or --ignore one."
            self._table.refuse(rows, differ, problem)
        if who == "behavior":
            problem = (
                f"by {name}, the logged action had probability 0, so it could not have been taken. "
                "Check that the column describes the policy that made the log, and that it was not rounded to 0."
            )
            self._table.refuse(rows, (logprob == -np.inf) & acting, problem)
        return logprob

    def every(self, records: np.ndarray, actions: Vocabulary) -> np.ndarray | None:
        """The probability of every action, ``[n, A]``, where it is known."""
        if not (tables := self._tables(records, actions)):
            return None
        (_, given, places), every = tables[-1], np.zeros((len(records), len(actions.labels)))
        every[np.arange(len(records))[:, None], places] = given
        every[np.isnan(given).any(1)] = np.nan
        # One action at less than 1: the rest belongs to actions that the log never names.
        return None if every.shape[1] == 1 and (every < 1 - _SLACK).any() else every

    def _tables(self, records: np.ndarray, actions: Vocabulary) -> list[tuple[str, np.ndarray, np.ndarray]]:
        """The forms that cover all actions: their columns' names, ``[n, k]`` chances, and those actions' places."""
        tables = []
        if self._discrete and self._chosen:
            chosen = actions.places(records[f"{self.who}_action"])[:, None]
            tables.append((listing(self._chosen), chosen * 0 + 1, np.nan_to_num(chosen).astype(np.int64)))
        if self.columns.each:
            given, places = self._each(records, actions.labels)
            tables.append((listing(self.columns.each.values()), given, np.array(places)))
        return tables

    def _each(self, records: np.ndarray, labels: tuple[str, ...]) -> tuple[np.ndarray, list[int]]:
        """Columns of probabilities that sum to 1, with the place of each one's action."""
        given, names = records[f"{self.who}_each"], listing(self.columns.each.values())
        places = [place for label in self.columns.each if (place := match_label(label, labels)) is not None]
        if len(set(places)) < len(self.columns.each):
            raise InputError(f"{self._table.name}: two of {names} are for the same action. Remove one.")
        if len(places) == 1 and len(labels) <= 2:
            both = np.c_[given, 1 - np.minimum(given, 1)]
            return both[:, : len(labels)], [places[0], 1 - places[0]][: len(labels)]
        lacking = [labels[place] for place in np.setdiff1d(np.arange(len(labels)), places)]
        total = given.sum(1)
        remedy = f"Add {self.who}_prob_<action> for {listing(lacking)}." if lacking else "Correct them."
        off, problem = np.abs(total - 1) > min(_ROUNDING * len(places), 0.03) + _SLACK, f"the probabilities in {names}"
        self._table.refuse(records["row"], off, lambda at: f"{problem} sum to {total[at]:.6g}, not 1. {remedy}")
        return given / np.where(np.abs(total - 1) <= _SLACK, 1, total)[:, None], places
