"""Which column plays which part."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from mixedac_pl.errors import InputError
from mixedac_pl.logs.cells import natural
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.table import Table, listing, nearest, suggestion

__all__: list[str] = []

_NAMES = {
    "terminal": ("terminal", "terminated"),
    "timeout": ("timeout", "truncated"),
    "cluster": ("episode_cluster",),
    "offset": ("episode_offset",),
    "behavior_prob": ("behavior_prob", "behaviour_prob", "behavior_probs"),
    "behavior_logprob": ("behavior_logprob", "behaviour_logprob"),
    "target_prob": ("target_prob", "target_probs"),
}
# The names of D4RL, Minari and Gymnasium, which apply where the state is called an observation.
_ARRAY_NAMES = {
    "state": ("observations", "observation", "obs", "states"),
    "next_state": ("next_observations", "next_observation", "next_obs", "next_states"),
    "action": ("actions",),
    "reward": ("rewards",),
    "terminal": ("terminals", "terminations"),
    "timeout": ("timeouts", "truncations"),
    "behavior_logprob": ("infos_action_log_probs",),
}
_OPTIONAL = {
    "episode": "--episode",
    "step": "--step",
    "terminal": "--terminal",
    "timeout": "--timeout",
    "behavior_prob": "--behavior-prob",
    "behavior_logprob": "--behavior-logprob",
    "target_prob": "--target-prob-column",
    "target_logprob": "--target-logprob-column",
    "target_action": "--target-action-column",
}
_SYNONYMS = {
    "episode": r"(user|subject|patient|participant|customer|session|traj|trajectory|ep|run)(id|idx|index)?",
    "step": r"t|time|timestep|timestamp|date|datetime|stepid|stepindex",
    "terminal": r"(is)?dones?",
    "behavior_prob": r"(action|logging)?prob(ability)?|propensity(score)?|pscore|behaviou?rprobability",
    "behavior_logprob": r"(action)?logp(robs?)?",
}


@dataclass(frozen=True)
class PolicyColumns:
    """The columns that describe one policy. ``each`` maps an action, as the header spells it, to its column."""

    prob: str | None = None
    logprob: str | None = None
    action: str | None = None
    each: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """All of them."""
        return [name for name in (self.prob, self.logprob, self.action, *self.each.values()) if name is not None]


@dataclass(frozen=True)
class Roles:
    """The columns of a log by their part. ``state`` is in canonical order, and ``given`` in the user's.

    ``vector`` tells parts of an action from one plain column. ``doubts`` are unused columns that may have been meant
    for a part that nothing plays, each with the flag that would say so.
    """

    state: list[str]
    given: list[str]
    next_state: list[str]
    action: list[str]
    vector: bool
    reward: str
    single: dict[str, str]
    behavior: PolicyColumns
    target: PolicyColumns
    categorical: list[str]
    doubts: dict[str, str]

    @property
    def used(self) -> list[str]:
        """Every column that is read."""
        names = [*self.single.values(), *self.state, *self.next_state, *self.action, self.reward]
        return list(dict.fromkeys([*names, *self.behavior.names, *self.target.names]))


def squash(name: str) -> str:
    """A name without its case and separators."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def plain(name: str) -> str:
    """A name in lower case, with underscores between its words."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", name).strip()).casefold()


def suffix(column: str, prefix: str) -> str | None:
    """What follows ``prefix`` and a separator in a column's name.

    >>> suffix("Behavior Prob -1", "behavior_prob"), suffix("stateX", "state"), suffix("statement", "state")
    ('-1', 'X', None)
    """
    words = r"[\s_.-]*".join(map(re.escape, re.split(r"[\s_.-]+", prefix.strip())))
    found = re.fullmatch(rf"(?i:{words})(?:[\s_.:/-]|(?=[\d\[])|(?<=[a-z])(?=[A-Z]))(.+)", column.strip(), re.DOTALL)
    return found[1].strip().removeprefix("[").removesuffix("]") if found else None


def header_score(cells: Iterable[str], options: LogOptions, expected: Sequence[str] = ()) -> int:
    """How many cells of a row look like the names of a log's columns."""
    given = [options.episode, options.step, options.reward, *options.action, *options.state, *expected]
    names = {squash(name) for name in (*given, *_OPTIONAL, "action", "reward", "state") if name}
    return sum(len(cell) < 200 and (squash(cell) in names or bool(suffix(cell, "state"))) for cell in cells)


class Finder:
    """Looks columns up by name, in any case, and hands each out once."""

    def __init__(self, table: Table, ignore: Sequence[str] = ()) -> None:
        self.table = table
        self.free = [column for column in table.columns if column.strip()]
        self._counts = Counter(map(plain, self.free))
        self.claim(self.expand(ignore, "--ignore"), check=False)

    def claim(self, columns: Sequence[str], *, check: bool = True) -> list[str]:
        """Take columns out of those that are free."""
        for column in columns if check else ():
            if self._counts[plain(column)] > 1 and (self.table.columns.count(column) > 1 or column in self.free):
                twins = [other for other in self.free if plain(other) == plain(column)]
                if len(twins) > 1:
                    raise InputError(f"{self.table.name} has the column {column} twice. Rename or remove one of them.")
        taken = set(columns)
        self.free = [column for column in self.free if column not in taken]
        return list(columns)

    def one(self, names: Iterable[str], among: Sequence[str] | None = None) -> str | None:
        """The column with the first of these names that any has."""
        among = self.free if among is None else among
        for name in names:
            for key in (str, plain, squash):
                wanted = key(name)
                for column in among:
                    if wanted and key(column) == wanted:
                        return column
        return None

    def parts(self, prefixes: Iterable[str], among: Sequence[str] | None = None) -> dict[str, str]:
        """The columns under the first of these prefixes that has any, with what follows it in each."""
        among = self.free if among is None else among
        for prefix in prefixes:
            if found := {column: rest for column in among if (rest := suffix(column, prefix))}:
                return found
        return {}

    def named(self, name: str, flag: str) -> str:
        """The column that the user named, which must exist."""
        column = self.one([name], self.table.columns)
        if column is None:
            raise self.absent(name, f"Correct {flag}.")
        return column

    def expand(self, patterns: Iterable[str], flag: str) -> list[str]:
        """The columns that names, vectors' names or patterns stand for. Each must match something."""
        found: list[str] = []
        columns = self.table.columns
        for pattern in patterns:
            wild = [column for column in self.free if fnmatchcase(column.casefold(), pattern.casefold())]
            if "*" in pattern and wild:
                found += wild
            elif (column := self.one([pattern], columns)) is not None:
                found.append(column)
            else:
                found += wild or list(self.parts([pattern])) or [self.named(pattern, flag)]
        return list(dict.fromkeys(found))

    def absent(self, name: str, remedy: str) -> InputError:
        """The error for a column that is not there."""
        return InputError(
            f"{self.table.name} has no column {name}.{suggestion(name, self.free)} {remedy} "
            f"Its columns are: {listing(self.table.columns, 20) or 'none'}."
        )


def find_roles(table: Table, options: LogOptions) -> Roles:
    """Match a table's columns to their parts, or say what is missing."""
    finder = Finder(table, options.ignore)
    arrays = not (finder.one(["state"]) or finder.parts(["state"])) and bool(
        finder.one(_ARRAY_NAMES["state"]) or finder.parts(_ARRAY_NAMES["state"])
    )

    def names(role: str) -> tuple[str, ...]:
        return _NAMES.get(role, (role,)) + (_ARRAY_NAMES.get(role, ()) if arrays else ())

    def vector(role: str) -> list[str]:
        for name in names(role):
            column = finder.one([name])
            if found := [column] * (column is not None) + list(finder.parts([name])):
                return finder.claim(found)  # type: ignore[arg-type]
        return []

    # What the user named comes first, so that no default takes it away.
    single: dict[str, str] = {}
    flags = _OPTIONAL | {"reward": "--reward", "cluster": "--cluster"}
    for role, flag in flags.items():
        name = getattr(options, role)
        if isinstance(name, str) and not (role.endswith("_prob") and not finder.one([name]) and finder.parts([name])):
            single[role] = finder.named(name, flag)
    each = {who: _named_each(finder, getattr(options, f"{who}_prob"), who, single) for who in ("behavior", "target")}
    action = finder.expand(options.action, "--action")
    finder.claim([*single.values(), *action, *each["behavior"].values(), *each["target"].values()])
    next_state = finder.claim(finder.expand(options.next_state, "--next-state"))
    given = finder.claim(finder.expand(options.state, "--state"))

    settled = {who for who in each if each[who] or any(role.startswith(who) for role in single)}
    for role in (*flags, "offset"):
        if role not in single and role.partition("_")[0] not in settled and (column := finder.one(names(role))):
            single[role] = finder.claim([column])[0]
    for who in each.keys() - settled:
        each[who] = {label: column for column, label in finder.parts(names(f"{who}_prob")[::-1]).items()}
        finder.claim(list(each[who].values()))
    if not action and (column := finder.one(names("action"))):
        action = finder.claim([column])
    is_vector = len(action) != 1 or finder.one([*options.action, *names("action")], action) is None
    action = action or vector("action")
    given = given or vector("state")

    if "reward" not in single:
        raise finder.absent("reward", "Name the rewards with --reward COLUMN.")
    if not action:
        raise finder.absent("action", "Name the actions with --action COLUMN.")
    if not given:
        raise finder.absent("state_*", "Name the state with --state COLUMN,COLUMN or a pattern such as --state 'x*'.")
    following = _pair(finder, given, next_state, names("next_state"), names("state"))
    given = [column for column in given if column not in following.values()]
    state = sorted(given, key=lambda column: natural(plain(column)))
    policies = [
        PolicyColumns(*(single.pop(f"{who}_{form}", None) for form in ("prob", "logprob", "action")), each[who])
        for who in ("behavior", "target")
    ]
    played = {*single, *(who for who, policy in zip(each, policies, strict=True) if policy.names)}
    doubts = _doubts(finder, [role for role in _OPTIONAL if role.partition("_")[0] not in played])
    finder.free = list(state)
    return Roles(
        state=state,
        given=given,
        next_state=[following[column] for column in state] if following else [],
        action=sorted(action, key=lambda column: natural(plain(column))),
        vector=is_vector,
        reward=single.pop("reward"),
        single=single,
        behavior=policies[0],
        target=policies[1],
        categorical=finder.expand(options.categorical, "--categorical"),
        doubts=doubts,
    )


def _named_each(finder: Finder, given: str | dict[str, str] | None, who: str, single: dict[str, str]) -> dict[str, str]:
    if isinstance(given, dict):
        return {str(label): finder.named(name, _OPTIONAL[f"{who}_prob"]) for label, name in given.items()}
    if given is None or f"{who}_prob" in single:
        return {}
    return {label: column for column, label in finder.parts([given]).items()}


def _pair(
    finder: Finder, state: list[str], named: list[str], prefixes: Sequence[str], own: Sequence[str]
) -> dict[str, str]:
    """The column that holds the next value of each state column: of all of them, or of none."""
    if named:
        if len(named) != len(state):
            raise InputError(f"--next-state names {len(named)} columns for the {len(state)} of the state. Match them.")
        return dict(zip(state, named, strict=True))
    inside = {plain(column): column for column in state}
    twins = {column: inside[key] for column in state if (key := plain(f"{column}_next")) in inside}
    if 2 * len(twins) == len(state):
        return twins
    free = {key(column): column for key in (squash, plain) for column in finder.free}
    rests = finder.parts(own, state)
    pairs = {}
    for column in state:
        rest = rests.get(column, "" if finder.one(own, [column]) else column)
        spellings = [f"next_{column}", f"{column}_next", *(f"{prefix}_{rest}" for prefix in prefixes)]
        if twin := next((free[k] for key in (plain, squash) for k in map(key, spellings) if k in free), None):
            pairs[column] = twin
    if pairs and len(pairs) < len(state):
        lacking = next(column for column in state if column not in pairs)
        finder.claim(list(pairs.values()))
        remedy = f"Give every state column its next value, or leave out {listing(pairs.values())} with --ignore."
        raise finder.absent(f"next_{lacking}", remedy)
    finder.claim(list(pairs.values()))
    return pairs


def _doubts(finder: Finder, unplayed: list[str]) -> dict[str, str]:
    """Refuse what looks like a slip in a name, as passing over it would change the answer. List weaker likenesses."""
    doubts = {}
    for column in finder.free:
        meant = nearest(plain(column), unplayed, cutoff=0.82)
        like = next((role for role in unplayed if re.fullmatch(_SYNONYMS.get(role, "-"), squash(column))), None)
        meant = meant or (like if like == "terminal" else None)
        # A name such as target_prob_b or target_b_prob is one of several targets, and no slip.
        if meant and not (meant.startswith("target") and plain(column).count("_") > 1):
            raise InputError(
                f"{finder.table.name} has no column {meant}, but it has {column}. If that is the one, rename it or set "
                f"{_OPTIONAL[meant]} {column}. If not, set --ignore {column}."
            )
        if like:
            doubts[column] = _OPTIONAL[like]
    return doubts
