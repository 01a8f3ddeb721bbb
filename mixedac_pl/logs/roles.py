"""Which column plays which part."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from mixedac_pl.errors import InputError
from mixedac_pl.logs.cells import natural
from mixedac_pl.logs.finder import Finder, plain, squash, suffix
from mixedac_pl.logs.options import LogOptions
from mixedac_pl.logs.table import Table, listing, nearest

__all__: list[str] = []

POLICY_FORMS = ("prob", "logprob", "action")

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


def header_score(cells: Iterable[str], options: LogOptions, expected: Sequence[str] = ()) -> int:
    """How many cells of a row look like the names of a log's columns."""
    given = [options.episode, options.step, options.reward, *options.action, *options.state, *expected]
    names = {squash(name) for name in (*given, *_OPTIONAL, "action", "reward", "state") if name}
    return sum(len(cell) < 200 and (squash(cell) in names or bool(suffix(cell, "state"))) for cell in cells)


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
    # A state that is named outright is no part of the action, and one that a pattern finds takes no other's column.
    finder.claim([column for name in options.state if (column := finder.one([name]))])
    action = action or vector("action")
    given = finder.claim(finder.expand(options.state, "--state")) or vector("state")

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
        PolicyColumns(each=each[who], **{form: single.pop(f"{who}_{form}", None) for form in POLICY_FORMS})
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
        meant = nearest(plain(column), unplayed, cutoff=0.9 if plain(column).startswith("target_") else 0.82)
        like = next((role for role in unplayed if re.fullmatch(_SYNONYMS.get(role, "-"), squash(column))), None)
        meant = meant or (like if like == "terminal" else None)
        # Names such as target_b_prob or target_prob_b tell several targets apart.
        if meant and not re.fullmatch(r"target_.+_.+", plain(column)):
            raise InputError(
                f"{finder.table.name} has no column {meant}, but it has {column}. If that is the one, rename it or set "
                f"{_OPTIONAL[meant]} {column}. If not, set --ignore {column}."
            )
        if like:
            doubts[column] = _OPTIONAL[like]
        elif (word := plain(column).partition("_"))[2] and word[0] != "state" and nearest(word[0], ["state"], 0.85):
            doubts[column] = "--state 'state_*' --state"
    return doubts
