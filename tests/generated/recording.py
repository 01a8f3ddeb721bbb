"""How a process is logged: the episodes, where they are cut off, and the table that a user would hold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tests.generated.options import can_end, pick, stream
from tests.generated.process import Process

COLUMNS = ("state_kind", "state_level", "state_plan")
LEVELS = np.array(["oak", "elm", "fir", "ash", "yew", "pine", "lime", "beech", "birch"])
SITES = np.array(["north", "south"])


@dataclass(frozen=True)
class Spelling:
    """How states and actions are written."""

    process: Process
    tags: set[str]
    actions: list

    @property
    def levels(self):
        return LEVELS if "state_labels" in self.tags else np.arange(len(LEVELS))

    def states(self, state, step, random):
        """The logged columns of true states."""
        codes = np.unravel_index(self.process.cell[state], self.process.grid)
        columns = {name: self.levels[code] for name, code in zip(COLUMNS, codes, strict=False)}
        if "site_in_state" in self.tags:
            columns["state_site"] = SITES[self.process.site[state]]
        if "clock" in self.tags:
            columns["state_clock"] = step
        if "idle_column" in self.tags:
            columns["state_idle"] = random.normal(size=len(state))
        return pd.DataFrame(columns)

    def cells(self, table):
        """The cell of each row of logged columns."""
        names = COLUMNS[: len(self.process.grid)]
        codes = [(np.asarray(table[name])[..., None] == self.levels).argmax(-1) for name in names]
        return np.ravel_multi_index(codes, self.process.grid)


def draw_spelling(seed, tags, process):
    numbers = pick(stream(seed, "spelling"), [[0, 1, 2, 3], [0, 1, 2, 3], [10, 20, 30, 40]])
    names = ["wait", "mail", "call", "visit"] if "action_labels" in tags else numbers
    return Spelling(process, tags, names[: process.logger.shape[1]])


def cut_chances(process, tags):
    """The chance that an episode is logged for at most 1, 2, ... steps, whatever happens in it."""
    chances = np.zeros(process.length)
    if "ragged" in tags:
        chances[max(1, process.length // 5) :] = 1
    chances[-1] += max(1, chances.sum() / 3)
    return chances / chances.sum()


def logged_visits(process, tags, start=None):
    """How many logged decisions an episode is expected to have in each true state."""
    onward = np.einsum("xa,xay->xy", process.logger * (1 - process.ends), process.move)
    here, total = process.start if start is None else start, 0
    for still_logged in cut_chances(process, tags)[::-1].cumsum()[::-1]:
        here, total = here @ onward, total + still_logged * here
    return total


def draw_episode_count(seed, tags, process):
    rows = stream(seed, "size").uniform(600, 4000)
    return round(rows / logged_visits(process, tags).sum())


def _sample(random, chances):
    return (chances.cumsum(-1)[:, :-1] < random.random((len(chances), 1))).sum(-1)


def draw_steps(seed, tags, process, episodes):
    """Run the logger. A row is a decision in true terms, or with an action of -1, the state after an episode's last."""
    random, parts = stream(seed, "steps"), []
    state = random.choice(len(process.start), episodes, p=process.start)
    if "logger_by_period" in tags:
        state = state[np.argsort(process.site[state], kind="stable")]
    cut = 1 + random.choice(process.length, episodes, p=cut_chances(process, tags))
    episode = np.arange(episodes)
    for step in range(process.length):
        action = _sample(random, process.logger[state])
        ended = random.random(len(state)) < process.ends[state, action]
        rewards = {}
        for name, reward in process.rewards.items():
            part = state, action, _sample(random, reward.chance[state, action])
            rewards[name] = random.normal(reward.center[part], reward.spread[part])
        made = {"episode": episode, "step": step, "state": state, "action": action, "terminal": ended}
        state, last = _sample(random, process.move[state, action]), ended | (cut[episode] == step + 1)
        after = {"episode": episode, "step": step + 1, "state": state, "action": -1, "terminal": ended}
        parts += [pd.DataFrame(made | rewards), pd.DataFrame(after)[last]]
        episode, state = episode[~last], state[~last]
    return pd.concat(parts).sort_values(["episode", "step"], ignore_index=True)


def thinned(seed, process, steps):
    """Keep half of the episodes that start in every other cell, with a ``weight`` that makes up for the rest."""
    weight = 1 + process.cell[steps.groupby("episode").state.transform("first")] % 2
    luck = stream(seed, "thinning").random(steps.episode.max() + 1)[steps.episode]
    return steps.assign(weight=weight)[luck * weight < 1].reset_index(drop=True)


def write_log(seed, spelling, steps, extra):
    """The user's table, and the arguments that read it. ``extra`` holds further columns, for every row of steps."""
    random, process, tags = stream(seed, "log"), spelling.process, spelling.tags
    state, action = steps.state.to_numpy(), steps.action.to_numpy()
    decided, arguments = action >= 0, {}
    states = spelling.states(state, steps.step.to_numpy(), random)

    made = pd.DataFrame({"action": np.array(spelling.actions)[action]}).join(steps[list(process.rewards)])
    if "outcomes" in tags:
        arguments["reward"] = list(process.rewards)
    if "weighted" in tags:
        made["weight"], arguments["weight"] = steps.weight, "weight"
    if "missing_rewards" in tags:
        arguments["missing_reward"] = "model"
        for name in process.rewards:
            lost = random.uniform(0.05, 0.5, process.allowed.shape)[process.cell[state], action]
            made[name] = made[name].mask(random.random(len(made)) < lost)
    if "logged_chance" in tags:
        made["behavior_prob"] = process.logger[state, action]
    elif "all_chances" in tags:
        made[[f"behavior_prob_{name}" for name in spelling.actions]] = process.logger[state]
    elif "constant_chance" in tags:
        arguments["behavior_prob"] = 1 / len(spelling.actions)

    kept = decided | (~steps.terminal & ("closing_rows" in tags))
    log = states.join(made.assign(**extra)[decided])
    if "single_rows" not in tags:
        log = steps[["episode", "step"]].join(log)
    if can_end(tags):
        log["terminal"] = steps.terminal
    if "next_states" in tags:
        log = log.join(states.iloc[1:].set_axis(states.index[:-1]).add_prefix("next_"))
    return log[kept].reset_index(drop=True), arguments
