"""All that a generated case can vary, as one table. A case is described by its tags, one from each row.

A new feature joins with a new row or choice, and a line in the file that acts on its tag. Each row and each part of a
case has its own random stream, so a new row leaves the rest of every seed as it was.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Choice(NamedTuple):
    """A tag, which is empty for the plain case, its weight in its row, and what it needs of the tags before it."""

    tag: str
    weight: float
    fits: Callable[[set[str]], bool]


def having(*wanted):
    return lambda tags: not tags.isdisjoint(wanted)


def lacking(*unwanted):
    return lambda tags: tags.isdisjoint(unwanted)


def every(*conditions):
    return lambda tags: all(condition(tags) for condition in conditions)


can_end = having("endings", "time_limit")
has_sites = having("logger_by_site", "logger_by_period")
follows_the_step = having("time_limit", "drift", "logger_by_step", "clock")
sequential, timed = lacking("single_rows"), lacking("single_rows", "few_long")


def hides_the_site(tags):
    return has_sites(tags) and "site_in_state" not in tags


def is_markov(tags):
    """Whether the logged state holds all that the process and the logger depend on."""
    hides_the_step = follows_the_step(tags) and "clock" not in tags
    return not (hides_the_step or hides_the_site(tags) or "hidden_coin" in tags)


def suits_the_modules(tags):
    """Whether it is a Markov case that asks for a discounted value, and for nothing that only ``auto`` answers."""
    further = "by", "over_decisions", "weighted", "missing_rewards", "distribution", "confounding"
    return is_markov(tags) and "discounted" in tags and tags.isdisjoint(further)


def shows_the_future(tags):
    """Whether the log tells what happens at every step, also past its cut-offs."""
    return "single_rows" not in tags and ("time_limit" in tags or not (follows_the_step(tags) or hides_the_site(tags)))


def state_explains_the_logger(tags):
    """Whether chances that are estimated from the logged state give the right answer."""
    by_hidden_step = "logger_by_step" in tags and "clock" not in tags
    return not (by_hidden_step or (hides_the_site(tags) and having("site_moves_rewards", "usual_care")(tags)))


def one_chance_is_enough(tags):
    """Usual care is known from the logged action's chance only where the state tells the other chances."""
    return "hidden_coin" not in tags and ("usual_care" not in tags or state_explains_the_logger(tags))


def row(*choices):
    return [Choice(tag, weight, every(*conditions)) for tag, weight, *conditions in choices]


OPTIONS = {
    # The process.
    "shape": row(("many_short", 5), ("medium", 3), ("few_long", 1.2), ("single_rows", 0.8)),
    "structure": row(("", 6), ("segments", 2, sequential), ("absorbing", 2, sequential)),
    "endings": row(("", 6), ("endings", 4, sequential)),
    "limit": row(("", 8), ("time_limit", 2.5, timed)),
    "timing": row(("", 8), ("drift", 2, timed), ("last_step_pays", 6, having("time_limit"))),
    "noise": row(("", 6), ("noiseless", 0.7), ("binary", 1.5), ("rare_rewards", 0.9), ("heavy_tails", 0.9)),
    "offset": row(("", 6), ("offset", 4)),
    "scale": row(("", 8), ("scaled", 2)),
    "effect": row(("", 9), ("no_effect", 1)),
    "logger": row(
        ("", 5),
        ("uniform_logger", 2),
        ("sharp_logger", 1),
        ("logger_by_site", 1),
        ("logger_by_period", 1),
        ("logger_by_step", 0.5, timed),
        ("hidden_coin", 0.5),
    ),
    "site's effect": row(("", 3), ("site_moves_rewards", 7, has_sites)),
    # The state's columns.
    "site": row(("", 7), ("site_in_state", 3, has_sites)),
    "clock": row(("", 3), ("clock", 2, follows_the_step)),
    "idle": row(("", 3), ("idle_column", 1)),
    "states": row(("state_labels", 1), ("state_numbers", 1)),
    "actions": row(("action_labels", 1), ("action_numbers", 1)),
    # The target. Under compare it gets one or two rivals of any kind in RIVALS.
    "call": row(("evaluate", 4), ("compare", 1)),
    "target": row(
        ("one_action", 3),
        ("probabilities", 1.5),
        ("function", 2.5),
        ("target_columns", 2),
        ("where_available", 1.2, lacking("hidden_coin", "uniform_logger")),
        ("usual_care", 1.2, lacking("hidden_coin")),
    ),
    # The log.
    "layout": row(("bare_last_rows", 2.5), ("closing_rows", 1, sequential), ("next_states", 1, sequential)),
    "cut-offs": row(("", 3), ("ragged", 2, sequential)),
    "sampling": row(("", 11), ("weighted", 1)),
    "chances": row(
        ("logged_chance", 4, one_chance_is_enough),
        ("all_chances", 2, lacking("hidden_coin")),
        ("constant_chance", 4, having("uniform_logger")),
        ("estimated_chances", 3.5, state_explains_the_logger),
    ),
    # The question.
    "ahead": row(
        ("gamma_0", 1.2),
        ("discounted", 4, shows_the_future),
        ("gamma_1", 3, shows_the_future, can_end),
        ("horizon", 2.5, sequential),
        ("per_step", 1.5, shows_the_future),
        # These meet a feature that bears on them more often than chance would have it.
        ("gamma_0", 1, having("drift")),
        ("per_step", 5, shows_the_future, having("segments", "absorbing"), lambda tags: not can_end(tags)),
    ),
    "over": row(
        ("", 7),
        ("over_decisions", 1.2, sequential, lacking("per_step", "gamma_0"), shows_the_future),
        ("over_decisions", 4, sequential, having("gamma_0")),
        ("query", 1.5, lacking("per_step", "hidden_coin")),
    ),
    # After an ending, the long run of a group could start again in that group or in any.
    "by": row(("", 4), ("by", 1.2, lacking("query", "hidden_coin"), lambda t: not ("per_step" in t and can_end(t)))),
    "second by": row(("", 2), ("by_two_columns", 1, having("by"))),
    "baseline": row(("", 7), ("baseline", 1, lacking("hidden_coin"))),
    "outcomes": row(("", 6), ("outcomes", 1)),
    "missing": row(("", 7), ("missing_rewards", 1, lacking("hidden_coin"))),
    "spread": row(("", 5), ("distribution", 1, lacking("per_step", "missing_rewards", "hidden_coin"))),
    "bounds": row(("", 10, lacking("hidden_coin")), ("confounding", 1, lacking("missing_rewards", "usual_care"))),
}
RIVALS = ("one_action", "probabilities", "function", "target_columns")
TAGS = tuple(dict.fromkeys(choice.tag for choices in OPTIONS.values() for choice in choices if choice.tag))


def stream(seed, name):
    """The random numbers of one part of one case."""
    return np.random.default_rng([seed, zlib.crc32(name.encode())])


def pick(random, items):
    """One of the items, with its own type."""
    return items[random.integers(len(items))]


def draw_tags(seed):
    tags = set()
    for name, choices in OPTIONS.items():
        weights = np.array([choice.weight * choice.fits(tags) for choice in choices])
        tags.add(choices[stream(seed, name).choice(len(choices), p=weights / weights.sum())].tag)
    return tags - {""}
