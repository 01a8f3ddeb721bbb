"""A table with a row for each person, read as one with a row for each of their decisions."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import MISSING, among, is_empty
from mixedac_pl.logs.parsing.finder import Finder
from mixedac_pl.logs.parsing.roles import constant
from mixedac_pl.logs.table import Batch, Table, listing

_BLANK = set(MISSING) - {"none"}  # That is a usual name for a treatment.
_BY_STAGE = ("behavior_prob", "behavior_logprob", "target_prob", "target_logprob", "target_action")


class Stages(Table):
    """The decisions in a table that ``LogOptions.stages`` describes.

    A stage's state is its number, its own columns, and the columns and actions of all earlier stages. What comes later
    is missing from it. A person whose action is blank has no such stage.

    Attributes:
        options: Those that read this table.
    """

    def __init__(self, wide: Table, options: LogOptions) -> None:
        if options.state or options.action or options.step or options.next_state:
            raise InputError("stages names the states and actions in their order. Leave out state, action and step.")
        finder, self._wide = Finder(wide, options.ignore), wide
        stages = [stage.rpartition(":") for stage in options.stages]
        if not all(colon and action.strip() for _, colon, action in stages):
            raise InputError(f"stages is {options.stages}. Write each as its state columns and its action: L2,M2:A2.")
        self._actions = finder.claim([finder.named(action.strip(), "--stage") for *_, action in stages])
        self._rewards = finder.claim(
            [finder.named(one, "--reward") for one in finder.split(options.reward or "reward")]
        )
        self._first_stage: dict[str, int] = {}
        for stage, ((states, _, _), action) in enumerate(zip(stages, self._actions, strict=True)):
            own = finder.claim(finder.expand([states] * bool(states.strip()), "--stage"))
            if early := [one for one in own if one in (*self._actions[stage:], *self._rewards)] or [action] * (
                action in self._first_stage
            ):
                raise InputError(f"stages has {early[0]} before the stage at which it is known. Name it only there.")
            self._first_stage = dict.fromkeys(own, stage) | self._first_stage | {action: stage + 1}
        self._stage = "stage_number" if finder.one(["stage"], wide.columns) else "stage"
        self._stacked: dict[str, list] = {"/".join(self._actions): self._actions}
        for role in _BY_STAGE:
            if isinstance(given := getattr(options, role), str) and len(names := finder.split(given)) > 1:
                if len(names) != len(stages):
                    raise InputError(f"{role} names {len(names)} columns for {len(stages)} stages. Give one for each.")
                numbers = [constant(finder, role, name) if role.endswith("_prob") else None for name in names]
                self._stacked[given] = [
                    finder.named(name, role) if one is None else one for name, one in zip(names, numbers, strict=True)
                ]
        self._numbered = [
            self._stage,
            *["episode"] * (not options.episode and not finder.one(["episode"], wide.columns)),
        ]
        known = [column for column, stage in self._first_stage.items() if stage < len(stages)]
        taken = {column for columns in self._stacked.values() for column in columns} - set(known)
        self.columns = [*self._numbered, *(column for column in wide.columns if column not in taken), *self._stacked]
        for name in ("name", "categorical", "decimal_comma_likely", "unreadable"):
            setattr(self, name, getattr(wide, name, {}))
        self.size, self._impute = wide.size * len(stages), options.impute
        note = f"Each row holds the stages {listing(options.stages)}. What comes later counts as missing from a state."
        self.notes = (*wide.notes, note)
        state = (self._stage, *sorted(known, key=self._first_stage.__getitem__))
        self.options = replace(options, state=state, step=self._stage, step_type="time", impute=True, final_reward=True)
        self.options = replace(self.options, action=next(iter(self._stacked)), padding=False)

    def where(self, row: int) -> str:
        return self._wide.where(row // len(self._actions))

    def parts(self, columns: Collection[str]) -> Iterator[dict[str, pa.Array]]:
        return (batch.cells for batch in self.batches(columns))

    def batches(self, columns: Collection[str]) -> Iterator[Batch]:
        sources = {source for column in columns for source in self._stacked.get(column, [column])}
        needed = [column for column in self._wide.columns if column in {*sources, *self._actions, *self._rewards}]
        for batch in self._wide.batches(needed):
            made = np.array([~among(batch.cells[action], _BLANK) for action in self._actions])
            undecided = ~made.any(0) & ~is_empty(batch.cells[self._rewards[0]])
            batch.refuse(undecided, self._actions[0], "Give every person an action, or remove the row.")
            if made.any():
                parts = [self._decisions(batch, columns, stage, made) for stage in range(len(made))]
                decisions = Batch.join(parts)
                yield decisions.take(decisions.rows.argsort())

    def _decisions(self, batch: Batch, columns: Collection[str], stage: int, made: np.ndarray) -> Batch:
        batch, goes_on = batch.take(np.flatnonzero(made[stage])), made[stage + 1 :, made[stage]].any(0)
        cells = {self._stage: pa.array(np.full(len(batch), stage + 1)), "episode": pa.array(batch.rows)}
        for column in set(columns) - set(self._numbered):
            source = self._stacked[column][stage] if column in self._stacked else column
            values = batch.cells[source] if isinstance(source, str) else pa.array(np.full(len(batch), source))
            if self._first_stage.get(column) == stage and column not in self._actions and not self._impute:
                batch.refuse(among(values, _BLANK), column, "Fill it in, or set --impute to mark it as missing.")
            is_later = (column not in self._stacked and self._first_stage.get(column, 0) > stage) | (
                goes_on & (column in self._rewards)
            )
            cells[column] = values.take(pa.array(np.arange(len(batch)), mask=is_later))
        return Batch(self, cells, batch.rows * len(made) + stage)
