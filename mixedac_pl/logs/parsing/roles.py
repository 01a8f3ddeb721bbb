"""Which column plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mixedac_pl.errors import InputError
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.parsing.finder import Finder, plain, squash, suffix
from mixedac_pl.logs.parsing.layouts import recognize
from mixedac_pl.logs.parsing.vocabulary import natural
from mixedac_pl.logs.table import Table, listing, nearest

POLICY_FORMS = ("prob", "logprob", "action")

_NAMES = {
    "terminal": ("terminal", "terminated"),
    "timeout": ("timeout", "truncated"),
    "cluster": ("episode_cluster",),
    "offset": ("episode_offset",),
    "weight": (),  # A column of that name may as well be a body's weight.
    "behavior_prob": ("behavior_prob", "behaviour_prob", "behavior_probs"),
    "behavior_logprob": ("behavior_logprob", "behaviour_logprob"),
    "target_prob": ("target_prob", "target_probs"),
}
_OPTIONAL = {
    role: f"--{role.replace('_', '-')}"
    for role in ("episode", "step", "terminal", "timeout", "behavior_prob", "behavior_logprob")
} | {f"target_{form}": f"--target-{form}-column" for form in POLICY_FORMS}
_SYNONYMS = {
    "episode": r"(user|subject|subj|patient|participant|person|customer|client|member|visitor|player|student|account"
    r"|device|session|traj|trajectory|rollout|ep|episode|run)(id|idx|index|key|no|nr|number|uuid)?|[upsg]?id|u?subjid"
    r"|.+(user|patient|customer|session)id",
    "step": r"(event|decision|visit)?(t|ts|time|timestep|timestamp|date|datetime|day|week|month|year|period|visit|wave"
    r"|hour|weekday|round|turn|seq|step)(id|idx|index|no|number|utc|ms)?|(created|logged|sent|recorded)at",
    "terminal": r"(is)?dones?",
    "behavior_prob": r"(action|logg(ing|er|ed)|old|behaviou?r|treat(ment)?|assignment|rand(omization)?)?"
    r"(prob(ability)?|propensity(score)?)|pscore|ps",
    "behavior_logprob": r"(action)?log(p|probs?|propensity)",
    "weight": r"(sampl(e|ing)|survey|svy|design|final|case|row|episode|user|person|pop(ulation)?|freq(uency)?|[pfs])?"
    r"(weights?|wg?t)|freq|count|n(obs|rows)?",
}


@dataclass(frozen=True)
class PolicyColumns:
    """The columns that describe one policy.

    Attributes:
        each: The column for each action, as the header spells it.
        parts: The parts of a deterministic continuous action, in the order of the logged one's.
        constants: The numbers that stand in for columns, under the names that ``prob`` or ``each`` give them.
    """

    prob: str | None
    logprob: str | None
    action: str | None
    each: dict[str, str]
    parts: tuple[str, ...]
    constants: dict[str, float]

    @property
    def names(self) -> list[str]:
        """Those that the table holds."""
        names = (self.prob, self.logprob, self.action, *self.each.values(), *self.parts)
        return [name for name in names if name is not None and name not in self.constants]


@dataclass(frozen=True)
class Roles:
    """The columns of a log by their part. ``state`` is in canonical order, and ``given`` in the user's.

    ``vector`` tells parts of an action from one plain column. ``spare`` are the columns that the user has not spoken
    of: those that are unused, and those that only a wildcard made a state. ``unplayed`` are the parts they might play.
    """

    state: list[str]
    given: list[str]
    next_state: list[str]
    action: list[str]
    vector: bool
    rewards: list[str]
    single: dict[str, str]
    behavior: PolicyColumns
    target: PolicyColumns
    categorical: list[str]
    spare: list[str]
    unplayed: list[str]
    by: list[str]
    layout: str

    @property
    def used(self) -> list[str]:
        """Every column that is read."""
        names = [*self.single.values(), *self.state, *self.next_state, *self.action, *self.rewards]
        return list(dict.fromkeys([*names, *self.behavior.names, *self.target.names, *self.by[:1]]))


def header_score(cells: Iterable[str], options: LogOptions, expected: Sequence[str] = ()) -> int:
    """How many cells of a row look like the names of a log's columns."""
    rewards = options.reward if isinstance(options.reward, tuple) else [options.reward]
    given = [options.episode, options.step, *rewards, *expected]
    lists = (*options.action, *options.state, *options.stages)
    given += [part for name in lists for part in (name, *re.split("[,:]", name))]
    names = {squash(name) for name in (*given, *_OPTIONAL, "action", "reward", "state") if name}
    return sum(len(cell) < 200 and (squash(cell) in names or bool(suffix(cell, "state"))) for cell in set(cells))


def find_roles(table: Table, options: LogOptions) -> Roles:
    """Match a table's columns to their parts, or say what is missing."""
    finder = Finder(table, options.ignore)
    layout = recognize(finder)
    finder.free = [column for column in finder.free if column not in layout.unused]

    def names(role: str) -> tuple[str, ...]:
        return _NAMES.get(role, (role,)) + layout.roles.get(role, ())

    def vector(role: str) -> list[str]:
        for name in names(role):
            # Libraries keep more beside an action's numbered parts, such as action_dist_inputs.
            numbered = role == "action" and layout.name
            parts = [part for part, rest in finder.parts([name]).items() if rest[0].isdigit() or not numbered]
            if found := [*filter(None, [finder.one([name])]), *parts]:
                return finder.claim(found)
        return []

    def number(role: str, given: str | float) -> str | None:
        if (value := constant(finder, role, given)) is None:
            return None
        constants[name := f"{role}={value:.10g}"] = value
        return name

    # What the user named comes first, so that no default takes it away.
    single: dict[str, str] = {}
    flags = _OPTIONAL | {"cluster": "--cluster", "weight": "--weight"}
    constants: dict[str, float] = {}
    each: dict[str, dict[str, str]] = {"behavior": {}, "target": {}}
    for role, flag in flags.items():
        name, who = getattr(options, role), role.partition("_")[0]
        if name is None:
            continue
        if isinstance(name, dict):
            for label, one in name.items():
                each[who][label] = number(role, one) or finder.named(one, flag)
        elif role.endswith("_prob") and (stand_in := number(role, name)):
            single[role] = stand_in
        elif not (role.endswith(("_prob", "_action")) and not finder.one([name]) and finder.parts([name])):
            single[role] = finder.named(name, flag)
        elif role.endswith("_prob"):
            each[who] = {label: column for column, label in finder.parts([name]).items()}
    rewards = finder.claim(_named(finder, options.reward, "--reward"))
    named_parts = options.target_action is not None and "target_action" not in single
    target_parts = finder.parts([options.target_action]) if named_parts and options.target_action else {}
    finder.claim(list(target_parts))
    action = finder.expand(options.action, "--action")
    finder.claim([*single.values(), *action, *each["behavior"].values(), *each["target"].values()])
    next_state = finder.claim(finder.expand(options.next_state, "--next-state"))

    settled = {who for who in each if each[who] or any(role.startswith(who) for role in single)}
    settled |= {"target"} if named_parts else set()
    if not rewards and (column := finder.one(names("reward"))):
        rewards = finder.claim([column])
    for role in (*flags, "offset"):
        if role not in single and role.partition("_")[0] not in settled and (column := finder.one(names(role))):
            single[role] = finder.claim([column])[0]
    for who in each.keys() - settled:
        each[who] = {label: column for column, label in finder.parts(names(f"{who}_prob")[::-1]).items()}
        finder.claim(list(each[who].values()))
    if not action and (column := finder.one(names("action"))):
        action = finder.claim([column])
    is_vector = len(action) != 1 or finder.one([*options.action, *names("action")], action) is None
    # A state that is named outright is no part of the action, and one that a pattern finds takes no other's column.
    finder.claim([column for name in finder.split(options.state) if (column := finder.one([name]))])
    action = sorted(action or vector("action"), key=lambda column: natural(plain(column)))
    if "target" not in settled and is_vector and "target_action" not in single:
        target_parts = finder.parts(["target_action"])
    parts = finder.claim(_target_parts(finder, action, target_parts, required=named_parts))
    spare = finder.free if "*" in finder.split(options.state) else None
    given = finder.claim(finder.expand(options.state, "--state")) or vector("state")

    if not rewards:
        raise finder.absent("reward", "Name the rewards with --reward COLUMN.")
    if not action:
        raise finder.absent("action", "Name the actions with --action COLUMN.")
    if not given:
        raise finder.absent("state_*", "Name the state with --state COLUMN,COLUMN or a pattern such as --state 'x*'.")
    following = _pair(finder, given, next_state, names("next_state"), names("state"))
    given = [column for column in given if column not in following.values()]
    state = sorted(given, key=lambda column: natural(plain(column)))
    played = {role.partition("_")[0] for role in single} | {who for who in each if each[who]}
    played |= {"target"} if parts else set()

    def policy(who: str, parts: Sequence[str] = ()) -> PolicyColumns:
        prob, logprob, chosen = (single.pop(f"{who}_{form}", None) for form in POLICY_FORMS)
        return PolicyColumns(prob, logprob, chosen, each[who], tuple(parts), constants)

    unplayed = [role for role in flags if role.partition("_")[0] not in played]
    _refuse_slips(finder, [role for role in unplayed if role in _OPTIONAL])
    by = _named(finder, options.by, "--by")
    if twice := [column for column in by if table.columns.count(column) > 1]:
        raise InputError(f"{table.name} has the column {twice[0]} twice. Rename or remove one of them.")
    spare = [column for column in spare or finder.free if column not in (*by, *following.values())]
    finder.free = [*state, *by]
    return Roles(
        state=state,
        given=given,
        next_state=[following[column] for column in state] if following else [],
        action=action,
        vector=is_vector,
        rewards=rewards,
        single=single,
        behavior=policy("behavior"),
        target=policy("target", parts),
        categorical=finder.expand(options.categorical, "--categorical"),
        spare=spare,
        unplayed=unplayed,
        by=by,
        layout=layout.name,
    )


def _named(finder: Finder, given: str | tuple[str, ...] | None, flag: str) -> list[str]:
    columns = [finder.named(name.strip(), flag) for name in finder.split(given)]
    if len(set(columns)) < len(columns):
        raise InputError(f"{flag} names a column twice: {listing(columns)}. Name each once.")
    return columns


def constant(finder: Finder, role: str, given: str | float) -> float | None:
    """The value of a number such as 0.5, 1/3 or 25%, and None for a name. A column so called comes first."""
    if isinstance(given, str):
        found = re.fullmatch(r"\s*([+-]?[\d.]+(?:e[+-]?\d+)?)\s*(?:/\s*([\d.]+)|(%))?\s*", given, re.IGNORECASE)
        if not found or given in finder.table.columns:
            return None
        try:
            value = float(found[1]) / (100 if found[3] else float(found[2] or 1))
        except (ValueError, ZeroDivisionError):
            value = float("nan")
    else:
        value = given
    if not 0 <= value < float("inf"):
        raise InputError(f"{role} is {given}. Give a probability, such as 0.5 or 1/3, or the name of a column.")
    return value


def _target_parts(finder: Finder, action: list[str], found: dict[str, str], *, required: bool) -> list[str]:
    """The target's column for each part of the action, told by how their names end."""
    if not found:
        return []
    by_part = {plain(rest): column for column, rest in found.items()}
    own = [plain(suffix(column, "actions") or suffix(column, "action") or column) for column in action]
    lacking = [column for column, part in zip(action, own, strict=True) if part not in by_part]
    if lacking and (required or len(lacking) < len(action)):
        raise InputError(
            f"{finder.table.name} has the target's action in {listing(found)}, but nothing for {listing(lacking)}. "
            "Give one column for each part of the action, and end their names alike."
        )
    return [] if lacking else [by_part[part] for part in own]


def _pair(
    finder: Finder, state: list[str], named: list[str], prefixes: Sequence[str], own: Sequence[str]
) -> dict[str, str]:
    """The column that holds the next value of each state column: of all of them, or of none."""
    if named:
        if len(named) != len(state):
            raise InputError(f"--next-state names {len(named)} columns for the {len(state)} of the state. Match them.")
        return dict(zip(state, named, strict=True))
    inside = {plain(column): column for column in state}
    forms = ("{}_next", "next_{}")
    twins = {column: inside[key] for column in state for form in forms if (key := plain(form.format(column))) in inside}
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
    finder.claim(list(pairs.values()))
    if pairs and (lacking := next((column for column in state if column not in pairs), None)):
        remedy = f"Give every state column its next value, or leave out {listing(pairs.values())} with --ignore."
        raise finder.absent(f"next_{lacking}", remedy)
    return pairs


def named_like(column: str) -> str | None:
    """The part that a column's name suggests, such as ``episode`` for ``user_id``."""
    return next((role for role, names in _SYNONYMS.items() if re.fullmatch(names, squash(column))), None)


def _refuse_slips(finder: Finder, unplayed: list[str]) -> None:
    """Refuse what looks like a slip in a name, as passing over it would change the answer."""
    for column in finder.free:
        meant = nearest(plain(column), unplayed, cutoff=0.9 if plain(column).startswith("target_") else 0.82)
        meant = meant or ("terminal" if named_like(column) == "terminal" else None)
        # Names such as target_b_prob or target_prob_b tell several targets apart.
        if meant in unplayed and not re.fullmatch(r"target_.+_.+", plain(column)):
            raise InputError(
                f"{finder.table.name} has no column {meant}, but it has {column}. If that is the one, rename it or set "
                f"{_OPTIONAL[meant]} {column}. If not, set --ignore {column}."
            )
