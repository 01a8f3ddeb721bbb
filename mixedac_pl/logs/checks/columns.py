"""Whether a column that the user has not spoken of plays a part, judged by its values as well as its name.

Each test takes the column's cells and the records of the same rows, in the table's order. It returns what the column
seems to do, with the flag that would say so, if passing over that changes the answer.
"""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from mixedac_pl.errors import InputError
from mixedac_pl.logs.checks.chances import FAILS, FITS, commonest, excess, miscalibration
from mixedac_pl.logs.checks.evidence import REGRESSED_COLUMNS, REGRESSED_ROWS, Reread, adds_to, interactions
from mixedac_pl.logs.limits import MIN_GROUPS
from mixedac_pl.logs.parsing.cells import is_missing, is_text, parse_numbers, text
from mixedac_pl.logs.parsing.finder import plain, squash
from mixedac_pl.logs.parsing.records import Parser
from mixedac_pl.logs.parsing.roles import named_like
from mixedac_pl.logs.parsing.steps import StepColumn, are_dates
from mixedac_pl.logs.table import Batch, is_list

_COLUMNS = 100  # How many are looked at, those with telling names first.
_MANY_PEOPLE = 20
_NEAR = 0.2
_YEAR = 366  # Numbers up to this may be a calendar's, which starts again.


def check_columns(records: np.ndarray, parser: Parser) -> None:
    """Test the spare columns of some records, as far as their rows are among the table's first."""
    table, roles = parser.table, parser.roles
    spare = [name for name in roles.spare if table.columns.count(name) == 1 and not name.lower().startswith("target")]
    spare = [name for name in spare if name not in getattr(table, "unreadable", ())]
    if not (spare := sorted(spare, key=lambda name: not named_like(name))[:_COLUMNS]):
        return
    batch = next(iter(table.batches(spare)))
    _, own, theirs = np.intersect1d(records["row"], batch.rows, return_indices=True)
    batch, records = batch.take(theirs), records[own]
    spare = [name for name in spare if not is_list(batch.cells[name])]
    spare = [name for name in spare if 2 * is_missing(batch.cells[name]).sum() < len(own)]
    tests = {"episode": _joins_people, "step": _orders_rows, "weight": _weighs_rows, "behavior_prob": _holds_chances}
    for role in filter(roles.unplayed.__contains__, tests):
        for name in spare:
            if found := tests[role](batch, name, records, parser):
                other = f"--state '*,{name}'" if name in roles.state else f"--ignore {name}"
                raise InputError(f"{table.name}: {name} seems to {found} {name}. If not, set {other}.")


def _joins_people(batch: Batch, name: str, records: np.ndarray, parser: Parser) -> str | None:
    cells, like, episode = batch.cells[name], named_like(name), records["episode"]
    if like != "episode" and (like or episode.any()):
        return None
    person = text(cells).dictionary_encode().indices.to_numpy()
    people, changes = person.max() + 1, np.diff(person) != 0
    if parser.single_decisions:
        is_repeated = MIN_GROUPS <= people < 0.9 * len(person) and not is_missing(cells).any()
        if is_repeated and "cluster" in parser.roles.unplayed:
            raise Reread(f"Rows with the same {name} are not taken to be independent.", {"cluster": name})
        return None
    is_id = like == "episode" and (people >= MIN_GROUPS or squash(name).endswith("id"))
    if like is None and MIN_GROUPS <= people <= len(person) / 2:
        # With no sign of episodes at all, any column of recurring names or whole numbers may hold them.
        values, is_word = parse_numbers(cells)
        is_many, is_grouped = people >= _MANY_PEOPLE, changes.sum() < people
        is_id = is_many or is_grouped or changes.mean() > 0.97
        is_id = is_many and (is_grouped or is_word.any()) if name in parser.roles.state else is_id
        is_id = is_id and not np.nansum(values % 1) and not are_dates(cells).any()
    if is_id and (changes & (np.diff(episode) == 0)).any():
        return "tell episodes apart whose rows are read as one. If so, set --episode"
    return None


def _orders_rows(batch: Batch, name: str, records: np.ndarray, parser: Parser) -> str | None:
    cells, is_named = batch.cells[name], named_like(name) == "step"
    is_date = pa.types.is_temporal(cells.type) or (is_text(cells) and are_dates(cells).mean() > 0.5)
    is_number = (is_named or name not in parser.roles.state) and not parse_numbers(cells)[1].any()
    if parser.single_decisions or not (is_date or is_number or is_named):
        return None
    disorder = []
    date_orders: list = [parser.options.date_order] if parser.options.date_order or is_number else ["dmy", "mdy"]
    for date_order in date_orders:
        with suppress(InputError):
            options = replace(parser.options, date_order=date_order, step_type=None)
            keys = StepColumn(batch, name, parser.numbers, options, whole=True).read(batch)
            disorder.append(_is_out_of_order(-keys if options.reverse else keys, records, is_named, is_date))
    return "put the rows in another order than the table has. If so, set --step" if disorder and all(disorder) else None


def _is_out_of_order(keys: np.ndarray, records: np.ndarray, is_named: bool, is_date: bool) -> bool:
    """Whether some keys can be the steps of these records, and would put them in another order."""
    episode = records["episode"]
    order = np.argsort(episode, kind="stable")
    linked = np.diff(episode[order]) == 0
    strides, falls = np.diff(keys[np.lexsort((keys, episode))])[linked], (np.diff(keys[order]) < 0)[linked]
    if (strides == 0).sum() > 0.1 * len(strides):
        return False
    if is_date or (len(strides) >= 10 and (strides == 1).mean() > 0.95 and strides.max() < 4):
        return bool(falls.any() or (is_date and keys[0] > keys[-1] and (np.diff(keys) <= 0).all()))
    # Other numbers may be durations, or a calendar's. Flags on the table's last rows speak for its order.
    flagged = (records["terminal"] | records["timeout"])[order]
    is_confirmed = flagged.sum() >= MIN_GROUPS and not flagged[:-1][linked].any()
    return is_named and falls.sum() > len(falls) * (0.75 if is_confirmed else 0.25 * (np.abs(keys).max() <= _YEAR))


def _weighs_rows(batch: Batch, name: str, records: np.ndarray, parser: Parser) -> str | None:
    if named_like(name) != "weight":
        return None
    weight = parse_numbers(batch.cells[name], parser.numbers.mark(name))[0]
    weight, episode = weight[weight >= 0], records["episode"][weight >= 0]
    if len(weight) < 0.5 * len(batch) or not np.ptp(weight):
        return None
    # A bare name may as well be that of a body's weight, or of any count.
    if re.fullmatch("weights?|wg?t|freq|count|n", squash(name)):
        is_other = weight.min() == 0 or 2 <= weight.min() > weight.max() / 8 or name in parser.roles.state
        if is_other or len(np.unique(np.c_[episode, weight], axis=0)) > len(set(episode)):
            return None
    return "say how many each row stands for. If so, set --weight"


def _holds_chances(batch: Batch, name: str, records: np.ndarray, parser: Parser) -> str | None:
    known = np.flatnonzero(~np.isnan(records["action"][:, 0]))[:REGRESSED_ROWS]
    is_named = (named_like(name) or "").startswith("behavior")
    if not is_named and name not in parser.roles.state and re.fullmatch(r".+_(log)?prob(_.+)?", plain(name)):
        return None  # That is how another policy's columns are named.
    values, records = parse_numbers(batch.cells[name], parser.numbers.mark(name))[0][known], records[known]
    role = "behavior_logprob" if (values <= 0).all() else "behavior_prob"
    found = f"hold the logger's chances. If so, set --{role.replace('_', '-')}"
    if not parser.discrete or np.isnan(values).any() or len(places := commonest(records["action"])) < 2:
        return found if is_named and not np.isnan(values).all() else None
    taken, ones = records["action"] == places, np.ones(len(values))
    with np.errstate(all="ignore"):
        # As they are or as logarithms, and otherwise as percentages or as inverse weights.
        forms = [values / 100, 1 / values] if values.max() > 1 else [values if values.max() > 0 else np.exp(values)]
    for chance in (form for form in forms if 0 <= form.min() <= form.max() <= 1):
        # A few tiny values swell the noise and would hide any excess, so it is also taken without them.
        surplus = max(excess(taken, chance.clip(floor), ones).max() for floor in (0, 0.1 / len(places)))
        slope = miscalibration(taken[:, 0], np.where(taken[:, 0], chance, 1 - chance)) if len(places) == 2 else 0
        is_possible = max(surplus, slope) < FAILS and chance.all()
        # Some actions may not always be available, and fall short.
        is_due = np.abs((taken.T / chance.clip(1e-3)).mean(1) - 1) < _NEAR
        is_due &= is_named | (excess(taken, chance, ones) > -FITS)
        is_logged = is_possible and (
            is_due.sum() >= max(2, len(places) / 2) or (len(places) == 2 and is_due.any() and slope < FITS)
        )
        # The chance of one fixed action does no harm as a state.
        is_fixed = name not in parser.roles.state and any(miscalibration(one, chance) < FITS for one in taken.T)
        if not (is_logged or is_fixed or (is_named and is_possible)):
            continue
        # Any column may fit by luck. One that has nothing to do with the actions changes nothing.
        others = np.c_[records["state"][:, [column != name for column in parser.roles.state]], records["reward"][:, :1]]
        others = np.c_[ones, np.nan_to_num(others[:, -REGRESSED_COLUMNS:])]
        usual = chance == commonest(chance)[0]
        sides = [chance, usual * 1.0] if 0.1 < usual.mean() < 0.9 else [chance]
        is_related = any(adds_to(side, others, interactions(others, taken[:, 1:])) for side in sides)
        is_proved = (is_logged or (is_fixed and len(places) == 2)) and (is_related or not np.ptp(chance))
        if is_named and is_proved and values.max() <= 1:
            raise Reread(f"The actions show that {name} holds the logger's chances.", {role: name})
        if is_related and chance.std() > 0.01:
            return found
    return None
