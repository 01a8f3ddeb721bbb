"""From one seed to a log, the arguments of a call, and its true answers."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import mixedac_pl
from tests.generated import exact
from tests.generated.options import TAGS, draw_tags, is_markov, pick, stream
from tests.generated.process import Process, draw_process
from tests.generated.questions import Question, draw_question
from tests.generated.recording import draw_episode_count, draw_spelling, draw_steps, logged_visits, thinned, write_log
from tests.generated.targets import Target, draw_baseline, draw_targets, learned

QUANTILES, WORST_SHARE = (0.1, 0.5), 0.1


class Key(NamedTuple):
    """Which number of a result. ``part`` is a group's name, a query's row, a share of returns or another policy."""

    policy: str
    outcome: str
    quantity: str
    part: Any = None


class Truth(NamedTuple):
    """A true number, and the error of computing it or of rounding, which is not held against an estimate."""

    value: float
    slack: float


@dataclass(frozen=True)
class Case:
    seed: int
    tags: list[str]
    log: pd.DataFrame
    arguments: dict[str, Any]
    process: Process
    question: Question
    targets: dict[str, Target]
    baseline: Target | None

    def run(self, **changes):
        """Call ``evaluate`` or ``compare``."""
        call = mixedac_pl.compare if "compare" in self.tags else mixedac_pl.evaluate
        return call(self.log, **self.arguments | changes)

    def improve(self):
        """Call ``improve`` in place of the target. Returns the case with its policy as the target, and the proposal."""
        arguments = {name: one for name, one in self.arguments.items() if name not in ("target", "targets")}
        if {"query", "idle_column"} <= set(self.tags):
            # The truths are for any value of that column, and a query's rows have one each.
            arguments["ignore"] = "state_idle"
        proposal = mixedac_pl.improve(self.log, depth=pick(stream(self.seed, "depth"), [None, None, 2]), **arguments)
        return replace(self, targets={"target": learned(proposal, self.seed, set(self.tags), self.process)}), proposal

    @cached_property
    def truths(self):
        """Every number that the log can identify, by ``Key``."""
        found = {}
        for outcome, reward in self.process.rewards.items():
            slack, logger = 1e-4 * reward.unit, self._values(self.process.logger, reward)
            rival = self._values(self.baseline.chances, reward) if self.baseline else logger
            for policy, target in self.targets.items():
                values = self._values(target.chances, reward)
                value, gain = values["value", None], values["value", None] - rival["value", None]
                numbers = {("logger", None): logger["value", None]}
                if "confounding" in self.tags:
                    numbers |= {("bounds", None): value, ("gain_bounds", None): gain}
                if "hidden_coin" not in self.tags:
                    numbers |= values | {("gain", None): gain}
                    for name in self.question.groups:
                        numbers["group_gain", name] = values["group", name] - rival["group", name]
                    for other in list(self.targets)[: list(self.targets).index(policy)]:
                        numbers["pair", other] = value - found[Key(other, outcome, "value")].value
                found |= {Key(policy, outcome, *name): Truth(number, slack) for name, number in numbers.items()}
                if "distribution" in self.tags:
                    found |= {Key(policy, outcome, *name): truth for name, truth in self._spread(target, reward)}
        return found

    def _values(self, policy, reward):
        over = {("value", None): self.question.over}
        over |= {("group", name): weights for name, weights in self.question.groups.items()}
        over |= {("query", row): weights for row, weights in enumerate(self.question.queries)}
        visits = exact.visits(self.process, policy, self.question, np.array(list(over.values())))
        return dict(zip(over, (visits @ (policy * reward.mean).sum(1)).tolist(), strict=True))

    def _spread(self, target, reward):
        returns = exact.returns(self.process, target.chances, self.question, reward)
        # Blur moves the edge of an atom by a few of its standard deviations, and a smooth curve by far less.
        slack = returns.blur * (0.3 if returns.blur < 0.2 * reward.spread.min() else 3)
        yield ("cvar", WORST_SHARE), Truth(returns.cvar(WORST_SHARE), slack)
        for q in QUANTILES:
            yield ("quantile", q), Truth(returns.quantile(q), slack)


def draw_case(seed):
    """A seed's ``log``, ``arguments`` and ``truths``. Whether it is ordinary is settled before any estimate."""
    tags = draw_tags(seed)
    process = draw_process(seed, tags)
    spelling = draw_spelling(seed, tags, process)
    episodes = draw_episode_count(seed, tags, process)
    steps = draw_steps(seed, tags, process, episodes)
    if "weighted" in tags:
        # Weights of 1 and 2 leave at least half of what the episodes were worth.
        steps, episodes = thinned(seed, process, steps), episodes // 2
    targets, question = draw_targets(seed, tags, spelling), draw_question(seed, tags, spelling, steps)

    baseline = draw_baseline(seed, spelling) if "baseline" in tags else None
    policies, extra = [*targets.values(), *filter(None, [baseline])], dict(question.columns)
    for target in policies:
        extra |= {name: table[steps.state, steps.action] for name, table in target.columns.items()}
    log, reading = write_log(seed, spelling, steps, extra)
    given = {name: target.given for name, target in targets.items()}
    arguments = ({"targets": given} if "compare" in tags else given) | question.arguments | reading
    arguments |= {"baseline": baseline.given} if baseline else {}

    flaws = {
        "not_markov": not is_markov(tags),
        "few_episodes": episodes < 20,
        "thin_overlap": not all(_overlaps(process, tags, one.chances, question, episodes) for one in policies),
    }
    described = [tag for tag in TAGS if tag in tags] + [flaw for flaw, present in flaws.items() if present]
    if not any(flaws.values()) and not tags & {"rare_rewards", "heavy_tails"}:
        described.append("ordinary")
    return Case(seed, described, log, arguments, process, question, targets, baseline)


def _overlaps(process, tags, policy, question, episodes):
    """Whether the expected log is worth 100 steps of the target, 30 in each part, with ratios worth a tenth."""
    shown = logged_visits(process, tags)[:, None] * process.logger
    over = np.array([question.over, *question.groups.values(), *question.queries])
    needed = exact.visits(process, policy, question, over)[..., None] * policy
    needed /= needed.sum((1, 2), keepdims=True)
    whole, *parts = episodes / (needed**2 / shown.clip(1e-12)).sum((1, 2))
    square = (shown * (policy / process.logger.clip(1e-12)) ** 2).sum() / shown.sum()
    return whole >= 100 and min(parts, default=whole) >= 30 and square <= 10
