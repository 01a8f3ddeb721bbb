"""How the cost of Mixed-AC grows with the log."""

import math
import time
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from mixedac_pl.studies.outputs import Output, Plot, Table, lines, number
from mixedac_pl.studies.protocol import recipe_of
from mixedac_pl.studies.study import Method, Row, Study, Trial
from mixedac_pl.studies.summaries import across, summarize

_MIB = 2**20
_MEASURES = {
    "fit_seconds": "CPU seconds to fit features, critic and value function",
    "predict_seconds": "CPU seconds to value the evaluation states",
    "peak_mib": "Peak memory of the tensors that a fit makes, in MiB",
    "feature_mib": "Stored features, in MiB",
}


@dataclass(frozen=True)
class Scaling(Study):
    """Time, memory and feature storage at several sizes.

    Cost does not depend on what episodes hold, so each size repeats the episodes of one log as often as it takes.

    Args:
        steps: The sizes.
    """

    steps: tuple[int, ...] = (1000, 2000, 5000, 7500, 10_000, 20_000)

    def run(self, trial: Trial, method: Method) -> Iterable[Row]:
        recipe, whole = recipe_of(method), trial.task()
        for steps in self.steps:
            count = math.ceil(steps * len(whole.episodes) / whole.episodes.steps)
            episodes = whole.episodes.select(torch.arange(count, device="cpu") % len(whole.episodes))
            task = replace(whole, episodes=replace(episodes, group=torch.arange(count, device="cpu")))
            # Tracking slows a fit down, so it has a run of its own. Every epoch after the first peaks alike.
            with PeakMemory() as memory:
                replace(recipe, epochs=2, solver="exact").estimator(trial.seed).fit(task)
            start = time.process_time()
            model, data = recipe.estimator(trial.seed).fit(task)
            fitted = time.process_time()
            model(task.states)
            predicted = time.process_time()
            critic = model.value.critic
            stored = sum(rows.features.nbytes + rows.ahead.nbytes for rows in critic.batches(data)) if critic else 0
            yield {
                "steps": steps,
                "fit_seconds": fitted - start,
                "predict_seconds": predicted - fitted,
                "peak_mib": memory.peak / _MIB,
                "feature_mib": stored / _MIB,
            }

    def report(self, rows: pd.DataFrame) -> Iterable[Output]:
        for column, title in _MEASURES.items():
            table = summarize(rows, column, ["problem", "method", "steps"])
            view = across(table, ["problem", "method"], "steps", lambda line: number(line["mean"]))
            yield Table(column, title, table, view=view)
            if column == "fit_seconds":
                yield Plot(column, title, lines(table, "steps", "mean", label="CPU seconds"))


class PeakMemory(TorchDispatchMode):
    """Counts the bytes of the tensors that are made inside the block. ``tracemalloc`` does not see PyTorch's memory.

    >>> with PeakMemory() as memory:
    ...     kept = [torch.ones(1000, dtype=torch.uint8)[:10].clone() for _ in range(2)]
    >>> memory.peak
    1020
    """

    def __init__(self) -> None:
        super().__init__()
        self.peak = self._live = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        given = {storage.data_ptr() for storage in _storages([*args, *(kwargs or {}).values()])}
        for storage in _storages(result if isinstance(result, tuple | list) else [result]):
            if storage.data_ptr() not in given:
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._live += size
        self.peak = max(self.peak, self._live)


def _storages(values: Iterable[Any]) -> list[torch.UntypedStorage]:
    return [value.untyped_storage() for value in values if isinstance(value, torch.Tensor)]
