"""From a batch of cells to records of numbers, one a row, with every check that needs no other row."""

import sys

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs import limits
from mixedac_pl.logs.encoder import StateColumn, StateEncoder
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.cells import BLANK, MISSING, Numbers, among, is_missing, read_ends, truth_words
from mixedac_pl.logs.parsing.grouping import Grouping
from mixedac_pl.logs.parsing.probabilities import PolicyReader
from mixedac_pl.logs.parsing.roles import Roles
from mixedac_pl.logs.parsing.steps import LAST, StepColumn, are_dates
from mixedac_pl.logs.parsing.vocabulary import Ids, Vocabulary, match_label, number_twins, spelling
from mixedac_pl.logs.table import Batch, listing, suggestion

_FEW_LEVELS = 12
_NOT_A_NUMBER = "The rest of the column holds numbers. Correct it, or set --categorical if they are labels."


class Parser:
    """Decides from a sample what each column holds, then reads batches that way.

    Labels are held as codes until every batch is read. ``settle`` then fixes their order and makes the ``encoder``.

    Attributes:
        single_decisions: Whether each row is an episode of its own, as it is with gamma 0 and no ids.
        tied: Whether flags join rows into episodes or, for single decisions, into independent units.
        twins: For columns of numbers, two spellings of one value that may have been meant as two labels.
        whole_parts: Whether an action in parts holds nothing but a few whole numbers.
    """

    encoder: StateEncoder
    whole_parts = False

    def __init__(self, sample: Batch, roles: Roles, options: LogOptions, gamma: float | None, *, whole: bool) -> None:
        self.table, self.roles, self.options = sample.table, roles, options
        sample.require_flat(roles.used)
        single = roles.single
        ids = {single.get("episode"), single.get("cluster")} - set(roles.state)
        self.numbers = Numbers(sample, [column for column in roles.used if column not in ids], options)
        self.single_decisions = gamma == 0 and "episode" not in single and not options.episode_length
        self.tied = not self.single_decisions or ("cluster" not in single and self._has_runs(sample))
        timed = "step" in single and self.tied
        self.steps = StepColumn(sample, single["step"], self.numbers, options, whole=whole) if timed else None
        self.by = Grouping(sample, roles, self.numbers, options) if roles.by else None
        self.episode_ids, self._cluster_ids = Ids(options.literal), Ids(options.literal)
        self._episodes, self._rows, self._after_flag, self._after_closing = 0, 0, False, False

        remedy = "Merge the rare ones, or leave the column out with --ignore."
        self.categories = {
            place: Vocabulary(limits.MAX_CATEGORIES, remedy, match_case=options.match_case)
            for place, column in enumerate(roles.state)
            if self._is_categorical(sample, column)
        }
        numeric = all(self.numbers.holds_numbers(sample, column) for column in roles.action)
        self.discrete = self._is_discrete(sample, numeric)
        amounts = [column for place, column in enumerate(roles.state) if place not in self.categories]
        amounts += [] if self.discrete else roles.action
        self.twins = {column: twins for column in amounts if (twins := number_twins(sample.cells[column]))}
        declared = options.action_type == "discrete" or options.actions
        # Doing nothing is often called "none" or "null".
        blank = set(MISSING if numeric and not declared else (*BLANK, "na", "n/a"))
        blank -= {label.casefold() for label in options.actions}
        self._no_action = {*blank, "null"}
        if options.missing_reward and "null" not in blank:
            # An empty reward no longer tells a closing row from a step with an action of that name.
            named = among(sample.cells[roles.action[0]], ["null"]) & ~is_missing(sample.cells[roles.rewards[0]])
            self._no_action -= {"null"} if named.any() else set()
        remedy = "If the actions are amounts, set --action-type continuous."
        # Where each row has both policies' chances of its own action, nothing is held for each action.
        self.weighs_rows = gamma == 0 and all(one.prob or one.logprob for one in (roles.behavior, roles.target))
        self.actions = Vocabulary(
            sys.maxsize if self.weighs_rows else limits.MAX_ACTIONS, remedy, match_case=options.match_case, blank=blank
        )
        self._logged: set[float] = set()
        if self.discrete:
            self.actions.read(sample, roles.action, self._closing(sample))
        logged = [*self.actions.spellings, *options.actions] if self.discrete else None
        self.behavior = PolicyReader("behavior", roles.behavior, self.table, logged)
        self.target = PolicyReader("target", roles.target, self.table, logged)
        if self.target.draws and len(self.target.columns.parts) != len(roles.action):
            raise InputError(
                f"{self.table.name}: {self.target.name} is one number, but the action has the parts "
                f"{listing(roles.action)}. Give target_action_<part> for each of them."
            )

        width = len(roles.state)
        self._sums, self._counts, self._missing = np.zeros(width), np.zeros(width), np.zeros(width, bool)
        self._weights, self.mean_weight = np.zeros(2), 1.0
        self.dtype = np.dtype(
            [
                *((name, "i8") for name in ("row", "unit", "episode", "step")),
                *((role, "f8") for role in ("offset", "weight") if role in single),
                ("state", "f8", (width,)),
                *([("next_state", "f8", (width,))] if roles.next_state else []),
                ("action", "f8", (1 if self.discrete else len(roles.action),)),
                ("reward", "f8", (len(roles.rewards),)),
                *([("by", "f8")] if self.by else []),
                *self.behavior.fields,
                *self.target.fields,
                *((name, "?") for name in ("terminal", "timeout", "closing")),
            ],
            align=True,
        )

    def _has_runs(self, sample: Batch) -> bool:
        """Whether flags mark enough runs of rows to serve as the independent units."""
        ends = np.any(read_ends(sample, self.roles.single), 0)
        return limits.MIN_GROUPS <= ends.sum() < len(sample)

    def _is_categorical(self, sample: Batch, column: str) -> bool:
        cells = sample.cells[column]
        if column in self.roles.categorical or column in self.table.categorical:
            return True
        if not pa.types.is_temporal(cells.type) and self.numbers.holds_numbers(sample, column):
            return False
        remedy = "A state cannot be a date. Give a number, such as the day of the week, or set --categorical."
        sample.refuse(are_dates(cells), column, remedy)
        return True

    def _is_discrete(self, sample: Batch, numeric: bool) -> bool:
        roles = self.roles
        if self.options.action_type:
            return self.options.action_type == "discrete"
        if not numeric or self.options.actions:
            return True
        remedy = "The other actions are numbers. Correct it, or set --action-type discrete if it is a label."
        parts = {column: self.numbers.finite(sample, column, remedy) for column in roles.action}
        for column, part in parts.items():
            # Among 0 and 1, a yes would be a third action.
            words = truth_words(sample.cells[column], part)
            numerals = ~words & ~np.isnan(part)
            sample.refuse(words & (words.sum() <= numerals.sum()), column, remedy)
            sample.refuse(numerals & words.any(), column, remedy.replace("are numbers", "are yes and no"))
        values = np.concatenate(list(parts.values()))
        values = values[~np.isnan(values)]
        levels, whole = len(np.unique(values)), bool((values % 1 == 0).all())
        if roles.vector:
            self.whole_parts = whole and 1 < levels <= _FEW_LEVELS
            return whole and levels > 1 and len(roles.action) == 1
        # Doses such as 0.5, 1 and 1.5 are levels. A continuous action hardly ever repeats.
        return whole or levels <= min(_FEW_LEVELS, len(values) / 4)

    def _closing(self, batch: Batch) -> np.ndarray:
        closing = np.logical_and.reduce([is_missing(batch.cells[column]) for column in self.roles.rewards])
        at = np.flatnonzero(closing)
        for column in self.roles.action:
            closing[at] &= among(batch.cells[column].take(at), self._no_action)
        return closing

    def _keys(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Number each row's independent unit and its episode."""
        single, options = self.roles.single, self.options
        position = self._rows + np.arange(len(batch))
        self._rows += len(batch)
        if "episode" in single:
            episode = self.episode_ids.read(batch, single["episode"])
        elif self.tied and not options.episode_length:
            closing, flagged = self._closing(batch), np.any(read_ends(batch, single), 0)
            after_closing, after_flag = np.r_[self._after_closing, closing[:-1]], np.r_[self._after_flag, flagged[:-1]]
            if options.reverse:
                begins = closing | (flagged & ~after_closing)
            else:
                begins = closing | after_flag if options.lagged == "both" else after_closing | (after_flag & ~closing)
            episode = self._episodes + begins.cumsum() - (begins[0] and not position[0])
            self._episodes, self._after_flag, self._after_closing = episode[-1], flagged[-1], closing[-1]
        else:
            episode = position // (options.episode_length or 1)
        unit = self._cluster_ids.read(batch, single["cluster"]) if "cluster" in single else episode
        return unit, position if self.single_decisions else episode

    def parse(self, batch: Batch) -> np.ndarray:
        """Read a batch into records of ``dtype``. Every batch must pass through, in order."""
        roles, options, records = self.roles, self.options, np.zeros(len(batch), self.dtype)
        records["row"], (records["unit"], records["episode"]) = batch.rows, self._keys(batch)
        records["terminal"], records["timeout"] = read_ends(batch, roles.single)
        records["closing"] = closing = self._closing(batch)
        step = batch.rows if self.steps is None else self.steps.read(batch)
        batch.refuse((step == LAST) & ~closing, roles.single.get("step", ""), "Give every row its step.")
        records["step"] = np.where(step == LAST, LAST, (-step if options.reverse else step) // (options.stride or 1))
        if not self.single_decisions and (column := roles.single.get("offset")):
            records["offset"] = offset = self.numbers.finite(batch, column)
            batch.refuse(~((offset >= 0) & (offset < 2**53)), column, "Write how many steps came before the episode.")
        if column := roles.single.get("weight"):
            records["weight"] = weight = self.numbers.finite(batch, column)
            batch.refuse(~(weight > 0) & ~closing, column, "Give a weight above 0, or remove what is not to count.")
            self._weights += [weight[~closing].sum(), (~closing).sum()]

        for place, column in enumerate(roles.rewards):
            records["reward"][:, place] = self.numbers.finite(batch, column)
        if self.by:
            records["by"] = self.by.read(batch, closing)
        if self.discrete:
            records["action"][:, 0] = codes = self.actions.read(batch, roles.action, closing)
            self._logged.update(np.unique(codes[~np.isnan(codes)]))
        else:
            records["action"] = np.transpose([self.numbers.finite(batch, column) for column in roles.action])

        records["state"] = state = self._states(batch, roles.state, None)
        if options.impute:
            self._sums += np.nansum(state, 0)
            self._counts += (~np.isnan(state)).sum(0)
            self._missing |= np.isnan(state).any(0)
        if roles.next_state:
            unused = records["terminal"] | closing | self.single_decisions
            records["next_state"] = following = self._states(batch, roles.next_state, unused)
            self._missing |= (np.isnan(following) & ~np.isnan(following).all(1)[:, None]).any(0) & options.impute
        for policy in (self.behavior, self.target):
            policy.parse(batch, records, self.numbers, self.actions)
        return records

    def weights(self, records: np.ndarray) -> np.ndarray | None:
        """Once settled, the rows' sampling weights if there are any, in units of the log's mean."""
        return records["weight"] / self.mean_weight if "weight" in self.roles.single else None

    def _states(self, batch: Batch, columns: list[str], skip: np.ndarray | None) -> np.ndarray:
        values = np.empty((len(columns), len(batch)))
        for place, column in enumerate(columns):
            if place in self.categories:
                values[place] = self.categories[place].read(batch, [column], skip)
            else:
                values[place] = self.numbers.finite(batch, column, _NOT_A_NUMBER)
        if skip is not None:
            values[:, skip] = np.nan
        return values.T

    def settle(self) -> None:
        """Fix the labels and the encoding."""
        roles, columns = self.roles, []
        sums, counts, missing = self._sums, self._counts, self._missing
        if "weight" in roles.single:
            total, rows = self._weights
            self.mean_weight = float(f"{total / max(rows, 1):.9g}")
        for place, name in enumerate(roles.state):
            # Rounded, so that the order in which rows were added up leaves no trace.
            fill = float(f"{sums[place] / max(counts[place], 1):.6g}") if missing[place] else None
            if vocabulary := self.categories.get(place):
                vocabulary.settle(vocabulary.distinct(vocabulary.spellings))
                numbered = name in self.table.categorical and name not in roles.categorical
                columns.append(StateColumn(name, vocabulary.labels, None if fill is None else 0.0, numbered))
            else:
                columns.append(StateColumn(name, None, fill))
        if self.by:
            self.by.settle()
        spellings = self.actions.spellings
        logged = {spellings[int(code)] for code in self._logged}
        if self.discrete:
            self._settle_actions(logged, set(spellings))
        labels = self.actions.labels if self.discrete else None
        self.encoder = StateEncoder(tuple(columns), tuple(roles.given), labels, tuple(roles.action))
        if self.encoder.width > limits.MAX_STATE_WIDTH:
            raise InputError(
                f"{self.table.name}: the state takes {self.encoder.width:,} columns once its categories are "
                f"encoded, and the limit is {limits.MAX_STATE_WIDTH:,}. Choose fewer with --state or --ignore."
            )

    def _settle_actions(self, logged: set[str], seen: set[str]) -> None:
        headers = [spelling(label) for policy in (self.behavior, self.target) for label in policy.columns.each]
        named = sorted({*headers, *seen} - logged)
        labels = tuple(self.options.actions)
        if not labels:
            known = self.actions.distinct(logged)
            labels = self.actions.distinct([*logged, *(name for name in named if match_label(name, known) is None)])
        elif len(set(map(spelling, labels))) < len(labels):
            raise InputError(f"--actions names an action twice: {listing(labels)}. Name each once.")
        places: dict[str, float] = {label: place for place, label in enumerate(labels)}
        for label in (*sorted(logged), *named):
            place = places[label] if label in places else match_label(label, labels)
            if place is None and not self.options.reshapes:
                raise InputError(
                    f"{self.table.name} has the action {label!r}, which is not among --actions "
                    f"({listing(labels)}).{suggestion(label, labels)} List every action."
                )
            places[label] = np.nan if place is None else place  # A filler, which no step may have.
        self.actions.settle(labels, [places[label] for label in self.actions.spellings])

    def states(self, codes: np.ndarray) -> np.ndarray:
        """A state field, with places among the final categories in place of codes."""
        values = codes.copy() if self.categories else codes
        for place, vocabulary in self.categories.items():
            values[:, place] = vocabulary.places(codes[:, place])
        return values
