"""The question: its arguments, and what they mean in terms of the true states."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tests.generated.options import hides_the_site, pick, shows_the_future, stream
from tests.generated.recording import COLUMNS, LEVELS, SITES, logged_visits

WAVES = np.array(["early", "late"])


@dataclass
class Question:
    over: np.ndarray  # [X], the chances of the states that the value is a mean over.
    gamma: float = 1.0
    horizon: int | None = None
    per_step: bool = False
    label: np.ndarray | None = None  # [X], the group of each true state, where groups go by the state.
    groups: dict[str, np.ndarray] = field(default_factory=dict)  # Each group's own ``over``.
    queries: list[np.ndarray] = field(default_factory=list)  # Each query row's.
    arguments: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # What it adds to the log, for each row of the steps.


def draw_question(seed, tags, spelling, steps):
    process = spelling.process
    ahead = _ahead(stream(seed, "question"), tags, process)
    question = Question(process.start, **ahead, arguments=dict(ahead))
    if "over_decisions" in tags:
        question.over, question.arguments["over"] = _shares(logged_visits(process, tags)), "decisions"
    if "query" in tags:
        _add_query(question, stream(seed, "query"), tags, spelling)
    if "by" in tags:
        _add_groups(question, stream(seed, "groups"), tags, process, steps)
    if "by_two_columns" in tags:
        # A label that bears on nothing halves each group, and leaves its truth as it was.
        question.arguments["by"], question.columns["wave"] = (
            [question.arguments["by"], "wave"],
            WAVES[steps.episode // 2 % 2],
        )
        question.groups = {f"{name}, {wave}": over for name, over in question.groups.items() for wave in WAVES}
    if "distribution" in tags:
        question.arguments["distribution"] = True
    if "confounding" in tags:
        asked = pick(stream(seed, "strength"), [1.2, 1.5, 2.0])
        question.arguments["confounding"] = _coin_strength(process) if "hidden_coin" in tags else asked
    return question


def _shares(weights):
    return weights / weights.sum()


def _ahead(random, tags, process):
    if "horizon" in tags:
        longest = min(2 * process.length, 40) if shows_the_future(tags) else min(process.length, 40)
        horizon = pick(random, [min(process.length, longest), int(random.integers(1, longest + 1))])
        return {"horizon": horizon} | pick(random, [{}, {}, {"gamma": 0.9}])
    if "discounted" in tags:
        return {"gamma": pick(random, [0.5, 0.8, 0.9, 0.9] + [0.95, 0.99] * ("distribution" not in tags))}
    return {"per_step": True} if "per_step" in tags else {"gamma": float("gamma_1" in tags)}


def _add_query(question, random, tags, spelling):
    """A query is a start, in a state that the log shows at such a step."""
    process = spelling.process
    shown = process.start if hides_the_site(tags) else logged_visits(process, tags) * (process.step == 0)
    states = random.choice(len(shown), random.integers(1, 5), p=_shares(shown))
    for state in states:
        alike = (process.cell == process.cell[state]) & ((process.site == process.site[state]) | hides_the_site(tags))
        question.queries.append(_shares(shown * alike))
    question.over = np.mean(question.queries, 0)
    question.arguments["query"] = spelling.states(states, 0, random)


def _add_groups(question, random, tags, process, steps):
    by_site = process.site.any() and random.random() < 0.5
    label = SITES[process.site] if by_site else LEVELS[np.unravel_index(process.cell, process.grid)[0]]
    if len(set(label[steps.state[steps.step == 0]])) == 1:
        # One group is refused, so these go by a label that bears on nothing.
        question.arguments["by"], question.columns["region"] = "region", SITES[steps.episode % 2]
        question.groups = dict.fromkeys(SITES.tolist(), question.over)
        return
    question.label = label
    if "state_labels" in tags and not by_site:
        question.arguments["by"] = COLUMNS[0]
    else:
        question.arguments["by"], question.columns["region"] = "region", label[steps.state]
    # Decisions go by their episode's first row, unless only their own reward counts.
    by_first_row = "over_decisions" in tags and question.gamma > 0 and question.horizon != 1
    for name in np.unique(label).tolist():
        inside = label == name
        weights = logged_visits(process, tags, process.start * inside) if by_first_row else question.over * inside
        if weights.any():
            question.groups[name] = _shares(weights)


def _coin_strength(process):
    """The most that the fair hidden coin changes the odds of an action, rounded up."""
    given_coin = process.logger.reshape(2, -1)
    overall = given_coin.mean(0)
    ratio = given_coin / (1 - given_coin) * (1 - overall) / overall
    return float(np.ceil(10 * np.maximum(ratio, 1 / ratio).max()) / 10)
