"""Each kind of target: what the user passes, and the chances that it stands for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixedac_pl.policies import TargetColumns, UsualCare, WhereAvailable
from tests.generated.options import RIVALS, pick, stream
from tests.generated.recording import draw_spelling


@dataclass(frozen=True)
class Target:
    given: Any
    chances: np.ndarray  # [X, A]
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # What it adds to the log, each as [X, A].


def draw_targets(seed, tags, spelling):
    """The targets by name. The first is of the kind that the tags name."""
    random = stream(seed, "targets")
    kinds = [next(kind for kind in KINDS if kind in tags)]
    if "compare" not in tags:
        return {"target": KINDS[kinds[0]](random, spelling, "target")}
    kinds += [pick(random, RIVALS) for _ in range(pick(random, [1, 1, 2]))]
    names = ("first", "second", "third")
    return {name: KINDS[kind](random, spelling, name) for name, kind in zip(names, kinds, strict=False)}


def draw_baseline(seed, spelling):
    random = stream(seed, "baseline's policy")
    return KINDS[pick(random, RIVALS)](random, spelling, "base")


def learned(proposal, seed, tags, process, draws=200):
    """A proposal's chances in each true state, over the idle column. It cannot act on a label that its log lacks."""
    spelling, state = draw_spelling(seed, tags, process), np.arange(len(process.cell)).repeat(draws)
    table = spelling.states(state, process.step[state], stream(seed, "idle states"))
    labelled = [column for column in proposal.encoder.columns if column.categories]
    is_known = np.all([state >= 0, *(table[column.name].isin(column.categories) for column in labelled)], 0)
    chances = process.logger[state]
    chances[is_known] = proposal.act(table[is_known])[:, None] == np.array(spelling.actions)
    return Target(proposal.policy, chances.reshape(len(process.cell), draws, -1).mean(1))


def _constant(spelling, chances):
    return np.tile(chances, (len(spelling.process.cell), 1))


def _by_cell(random, spelling, certain):
    allowed = spelling.process.allowed
    chances = random.dirichlet(np.ones(allowed.shape[1]), len(allowed)) * allowed
    return np.eye(allowed.shape[1])[chances.argmax(1)] if certain else chances / chances.sum(1, keepdims=True)


def one_action(random, spelling, name):
    action = random.choice(np.flatnonzero(spelling.process.allowed.all(0)))
    return Target(spelling.actions[action], _constant(spelling, np.eye(len(spelling.actions))[action]))


def probabilities(random, spelling, name):
    chances = random.dirichlet(np.ones(len(spelling.actions))) * spelling.process.allowed.all(0)
    chances /= chances.sum()
    return Target(dict(zip(spelling.actions, chances.tolist(), strict=True)), _constant(spelling, chances))


def function(random, spelling, name):
    certain = random.random() < 0.5
    table = _by_cell(random, spelling, certain)

    def rule(state):
        chances = table[spelling.cells(state)]
        if certain:
            return np.array(spelling.actions)[chances.argmax(-1)]
        return dict(zip(spelling.actions, chances.T, strict=True))

    return Target(rule, table[spelling.process.cell])


def target_columns(random, spelling, name):
    form = pick(random, ["action", "prob", "each"] if name == "target" else ["action", "prob"])
    chances = _by_cell(random, spelling, form == "action")[spelling.process.cell]
    if form == "action":
        columns = {f"{name}_action": np.array(spelling.actions)[chances.argmax(1), None]}
    elif form == "prob":
        columns = {f"{name}_prob": chances}
    else:
        columns = {f"{name}_prob_{action}": chances[:, [at]] for at, action in enumerate(spelling.actions)}
    columns = {column: np.broadcast_to(table, chances.shape) for column, table in columns.items()}
    return Target(None if name == "target" else TargetColumns(name), chances, columns)


def where_available(random, spelling, name):
    process, otherwise = spelling.process, one_action(random, spelling, name)
    free = process.allowed[process.cell][:, [-1]]
    chances = np.where(free, np.eye(len(spelling.actions))[-1], otherwise.chances)
    ways = [lambda state: process.allowed[spelling.cells(state), -1]]
    if "estimated_chances" not in spelling.tags and "query" not in spelling.tags:
        ways += ["reachable", None] if "all_chances" in spelling.tags else ["reachable"]
    way = pick(random, ways)
    columns = {way: np.broadcast_to(free, chances.shape)} if isinstance(way, str) else {}
    return Target(WhereAvailable(spelling.actions[-1], otherwise.given, available=way), chances, columns)


def usual_care(random, spelling, name):
    actions, becomes = spelling.actions, np.arange(len(spelling.actions))
    if "action_numbers" in spelling.tags and random.random() < 0.5:
        given = UsualCare.shifted(actions[1] - actions[0], bounds=(actions[0], actions[-1]))
        becomes = np.minimum(becomes + 1, becomes[-1])
    else:
        old, new = random.permutation(len(actions))[:2]
        given, becomes[old] = UsualCare.replacing({actions[old]: actions[new]}), new
    return Target(given, spelling.process.logger @ np.eye(len(actions))[becomes])


KINDS = {
    kind.__name__: kind for kind in (one_action, probabilities, function, target_columns, where_available, usual_care)
}
