"""What a study is: a measurement made on one log, and a summary over many."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import torch

from mixedac_pl.envs import Problem, Reference, make_problem
from mixedac_pl.estimates import Task
from mixedac_pl.files import atomic_file
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.studies.building import build, settings_of
from mixedac_pl.studies.outputs import Output

Row = Mapping[str, Any]
T = TypeVar("T")


@dataclass(frozen=True)
class Setup:
    """A problem as a study meets it.

    Attributes:
        name: A name that ``make_problem`` knows.
        options: Its options.
        episodes: The size of each log. None is the problem's own.
        behavior: Arguments of the paper's model of the logger, where a study fits it.
    """

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    episodes: int | None = None
    behavior: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """One entry of a config's ``methods``, with the settings that it has on one problem.

    ``options`` are for the study to read, as are the ``init_args`` of an entry without a ``class_path``.
    """

    name: str
    class_path: str | None = None
    init_args: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def build(self, **changes: Any) -> Any:
        """Make a fresh instance, with ``changes`` in place of the config's arguments."""
        return build(self.class_path, self.init_args | changes)

    @property
    def settings(self) -> dict[str, Any]:
        """All that is known to determine the method, defaults included, as JSON values."""
        return settings_of(self.class_path, self.init_args) | {"options": self.options}


@dataclass(frozen=True, eq=False)
class Trial:
    """One repetition on one problem. Every method is given the same log.

    Attributes:
        label: The problem's name in the config and the tables.
        setup: How to make the problem.
        seed: Fixes the log and the estimators' randomness.
        cache: The folder in which studies share their work.
    """

    label: str
    setup: Setup
    seed: int
    cache: Path

    @cached_property
    def problem(self) -> Problem:
        """The simulator and its two policies."""
        return make_problem(self.setup.name, **self.setup.options)

    @cached_property
    def episodes(self) -> Episodes:
        """The log, with the true probabilities of both policies."""
        return self.problem.record(self.setup.episodes, seed=self.seed)

    def reference(self, truncated: bool = False) -> Reference:
        """The fixed evaluation states and their true values. Only for scoring."""
        return _reference(self.problem, truncated)

    def task(self, *, logged: bool = True) -> Task:
        """Ask for the values of the evaluation states. ``logged=False`` hides the behavior's probabilities."""
        episodes = self.episodes if logged else replace(self.episodes, behavior_logprob=None, behavior_probs=None)
        states = self.reference().states.clone()
        return Task(episodes, self.problem.gamma, query=states, target=self.problem.target, seed=self.seed)

    def shared(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute something once for this log, however many studies under the same folder ask for it.

        ``key`` holds, as JSON values, all else that the result depends on. The result is made of tensors, numbers,
        strings, lists and dicts.
        """
        # Work that was stored before a set-up had ``behavior`` keeps its name.
        setup = {name: value for name, value in vars(self.setup).items() if value or name != "behavior"}
        identity = json.dumps([setup, self.seed, key], sort_keys=True)
        path = self.cache / f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.v1.pt"
        if path.exists():
            return torch.load(path, weights_only=True)
        result = compute()
        with atomic_file(path, overwrite=True) as scratch:
            torch.save(result, scratch)
        return result


# Even stored references take a second to read on MetaWorld, and every fit asks for them.
@lru_cache(maxsize=64)
def _reference(problem: Problem, truncated: bool) -> Reference:
    return problem.reference(truncated=truncated)


class Study(ABC):
    """A repeated experiment. The arguments of ``__init__`` are the ``settings`` of its config."""

    @abstractmethod
    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        """Measure one method on one log. Rows hold numbers, strings, booleans or lists of numbers.

        Whatever this raises is stored and counted as a failed repetition.
        """

    @abstractmethod
    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        """Summarize every stored row. The columns ``problem``, ``method``, ``seed`` and ``seconds`` are added.

        A study may be stopped at any point, so any problem, method or repetition can be missing.
        """
