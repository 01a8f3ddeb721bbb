"""Ways of saving a case's log that invite a misreading, and whether the reader falls for them.

A trap changes how the table is written and not what it means. So the reader must give the clean table's episodes, which
makes every answer the same, or refuse with a remedy that does.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from mixedac_pl import InputError, read_log
from mixedac_pl.evaluation.arguments import Arguments
from mixedac_pl.policies.scoring.scored import score_log
from mixedac_pl.ranks import Ranks
from tests.generated.options import draw_tags, every, having, lacking, sequential, stream

TRAPS = {}
tags_of = cache(draw_tags)


class Trapped(NamedTuple):
    """A table, the words that a refusal must have, and the options that then read it."""

    log: pd.DataFrame
    words: str
    remedy: dict[str, Any]
    options: dict[str, Any] = {}  # noqa: RUF012


def trap(*conditions):
    """Enter a trap, which takes a log and random numbers, for the cases whose tags meet these conditions."""

    def enter(function):
        TRAPS[function.__name__] = function, every(*conditions)
        return function

    return enter


def states(log):
    return [column for column in log if column.startswith("state_")]


def is_last(log):
    return log.episode != log.episode.shift(-1)


def with_flags(log):
    terminal = log.get("terminal", False)
    return log.assign(terminal=terminal, timeout=is_last(log) & (terminal == 0))


def filled_up(log):
    """Each episode's last row, repeated until all have one length, and which rows are those repeats."""
    count = np.where(is_last(log), log.step.max() + 2 - log.step, 1)
    filled = log.loc[log.index.repeat(count)]
    return filled.assign(step=filled.groupby("episode").cumcount()).reset_index(drop=True), filled.index.duplicated()


bare, plain_columns = (
    having("bare_last_rows"),
    lacking("target_columns", "compare", "baseline", "by", "where_available"),
)
numbers = every(having("state_numbers"), having("action_numbers"), lacking("site_in_state", "missing_rewards"))
one_chance = every(having("logged_chance"), lacking("uniform_logger"))


@trap(one_chance)
def chance_under_another_name(log, random):
    name = random.choice(["propensity", "pscore", "action_prob", "e7"])
    return Trapped(log.rename(columns={"behavior_prob": name}), name, {"behavior_prob": name})


@trap(one_chance, plain_columns, lacking("outcomes", "weighted"))
def chance_under_a_wildcard(log, random):
    name = random.choice(["propensity", "e7"])
    return Trapped(log.rename(columns={"behavior_prob": name}), name, {"behavior_prob": name}, {"state": "*"})


@trap(having("all_chances"), lacking("uniform_logger"))
def chance_of_one_fixed_action(log, random):
    columns = [column for column in log if column.startswith("behavior_prob_")]
    return Trapped(log.drop(columns=columns[1:]).rename(columns={columns[0]: "behavior_prob"}), "behavior_prob", {})


@trap(sequential, bare, lacking("gamma_0", "endings", "time_limit"))
def person_under_another_name(log, random):
    name = random.choice(["user_id", "Patient ID", "kunde"])
    mixed = log.sort_values(["step", "episode"]).drop(columns="step").rename(columns={"episode": name})
    return Trapped(mixed, name, {"episode": name})


@trap(sequential)
def time_under_another_name(log, random):
    name = random.choice(["timestamp", "created_at", "datum"])
    dates = (pd.Timestamp("2024-01-01") + pd.to_timedelta(log.step, "D")).astype(str)
    return Trapped(log.drop(columns="step").assign(**{name: dates})[::-1], name, {"step": name})


@trap(having("weighted"))
def weight_under_another_name(log, random):
    name = random.choice(["sample_weight", "weight", "wt"])
    return Trapped(log.rename(columns={"weight": name}), name, {"weight": name}, {"weight": None})


@trap(sequential)
def steps_in_strides(log, random):
    return Trapped(log.assign(step=3 + 7 * log.step), "step", {})


@trap(having("next_states"))
def newest_first(log, random):
    return Trapped(log.drop(columns="step")[::-1], "--reverse", {"reverse": True})


@trap(sequential, bare, numbers, plain_columns, lacking("weighted", "all_chances"))
def zeros_after_the_end(log, random):
    filled, added = filled_up(with_flags(log))
    filled.loc[added, [*states(log), "action", "reward"]] = 0
    filled.loc[added, ["terminal", "timeout"]] = False
    return Trapped(filled, "padding", {"padding": True})


@trap(having("endings"), bare, lacking("ragged", "gamma_0"))
def terminal_stays_on(log, random):
    return Trapped(filled_up(with_flags(log))[0].drop(columns=["episode", "step"]), "stays on", {})


# Among few states and rewards, a real last row may copy the one before it, and nothing tells it from padding.
@trap(
    having("ragged"), bare, lacking("endings", "time_limit", "binary", "rare_rewards", "noiseless", "missing_rewards")
)
def last_row_copied_forward(log, random):
    return Trapped(filled_up(log)[0], "padding", {"padding": True})


@trap(having("closing_rows"), numbers, lacking("endings", "time_limit", "few_long", "weighted"))
def fillers_in_the_closing_row(log, random):
    return Trapped(
        log.fillna({"action": random.choice([0, -1]), "reward": 0, "cost": 0}), "filler", {"closing_rows": True}
    )


@trap(having("closing_rows"), numbers, plain_columns, lacking("endings", "time_limit", "few_long", "weighted"))
def stored_with_the_state_it_led_to(log, random):
    late = [column for column in log if column in ("action", "reward", "cost") or column.startswith("behavior")]
    moved = log.assign(**log.groupby("episode")[late].shift(1)).fillna({"action": 0, "reward": 0, "cost": 0})
    return Trapped(moved, "one row late", {"lagged": "both"})


@trap(having("last_step_pays"), lacking("endings", "ragged", "gamma_0", "missing_rewards", "outcomes"))
def one_final_outcome(log, random):
    outcome = log.groupby("episode").reward.transform("last")
    reward = outcome if random.random() < 0.5 else outcome.where(is_last(log))
    return Trapped(log.assign(reward=reward), "--final-reward", {"final_reward": True})


@trap(having("logged_chance", "all_chances", "constant_chance"), lacking("next_states"))
def state_that_follows_the_action(log, random):
    opened = random.random(len(log)) < 0.25 + 0.4 * (log.action == log.action.mode()[0])
    return Trapped(log.assign(state_opened=opened), "state_opened", {"ignore": "state_opened"})


def seeds_for(name, first=0):
    """The seeds whose cases can be given a trap."""
    return (seed for seed in itertools.count(first) if TRAPS[name][1](tags_of(seed)))


def read(case, log, **changes):
    """The log as a case's call reads it, and refuses it."""
    given = {name: value for name, value in case.arguments.items() if name not in ("target", "targets")}
    arguments = Arguments.of(**given | changes)
    found = read_log(log, arguments.options, gamma=arguments.reading_discount)
    found.refuse(found.warnings, "unknown_starts")
    score_log(found, next(iter(case.targets.values())).given, Ranks())
    return found


def is_same(one, other):
    """Whether two logs hold the same episodes."""
    names = ("state", "action", "reward", "length", "terminal", "first_step", "behavior_logprob", "sampling")
    pairs = [(getattr(one.episodes, name), getattr(other.episodes, name)) for name in names]
    return all(
        left is right
        or (None not in (left, right) and left.shape == right.shape and torch.allclose(left, right, equal_nan=True))
        for left, right in pairs
    )


def judge_clean(case):
    """``right``, or how the reader refused or changed a case's own log."""
    try:
        found = read(case, case.log)
    except InputError as error:
        return f"refused: {error}"
    return "right" if found.settled == found.options else f"changed: {found.summary[-1]}"


def judge_trap(case, name):
    """``right``, ``refused`` for a refusal that names the trap and whose remedy is right, or what went wrong."""
    trapped = TRAPS[name][0](case.log, stream(case.seed, name))
    try:
        clean = read(case, case.log)
        return "right" if is_same(read(case, trapped.log, **trapped.options), clean) else "misread"
    except InputError as error:
        if trapped.words not in str(error):
            return f"refused for another cause: {error}"
    if trapped.remedy and not is_same(read(case, trapped.log, **trapped.options | trapped.remedy), clean):
        return "misread after the remedy"
    return "refused"
