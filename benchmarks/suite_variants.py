"""The default estimator with one part taken away. Variants that differ only after the search share it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any
from unittest import mock

import torch

from mixedac_pl import AutoEstimator, Search
from mixedac_pl.auto.ranking import Ranking
from mixedac_pl.auto.ratio_shift import Shift


class SharedSearch(Search):
    """The default search, run once on a log. ``actions_alone`` drops the state values where there are both kinds."""

    def __init__(self, found: list[Ranking], actions_alone: bool = False) -> None:
        super().__init__()
        self.found, self.actions_alone = found, actions_alone

    def run(self, runner: Any, sample: Any) -> list[Ranking]:
        if sample.on_policy:
            return super().run(runner, sample)
        self.found[:] = self.found or super().run(runner, sample)
        return self.found[-1:] if self.actions_alone else self.found


def _no_shift(*_: Any) -> Shift:
    return Shift(*torch.zeros(4, dtype=torch.float64))


def _patched(name: str, new: Any) -> Callable[[], AbstractContextManager]:
    return partial(mock.patch, f"mixedac_pl.auto.{name}", new)


# By the name that --methods takes: the search, given what the default one found, and what is replaced meanwhile.
VARIANTS: dict[str, tuple[Callable[[list[Ranking]], Search], Callable[[], AbstractContextManager]]] = {
    "whole": (SharedSearch, nullcontext),
    "no_state_values": (partial(SharedSearch, actions_alone=True), nullcontext),
    "no_target_weights": (SharedSearch, _patched("refit.TargetWeights", lambda *_: None)),
    "no_rival_bases": (SharedSearch, _patched("ranking._RIVALS", 0)),
    "no_ratio_shift": (SharedSearch, _patched("refit.ratio_shift", _no_shift)),
    "no_action_values": (lambda _: Search(action_features=[]), nullcontext),
    "no_network": (lambda _: Search(action_features=Search().action_features[:-1]), nullcontext),
    "no_time": (lambda _: Search(), _patched("sample._shows_time", lambda *_: True)),
}


@contextmanager
def variant(name: str, found: list[Ranking]) -> Iterator[AutoEstimator]:
    """An estimator to use within the block. ``found`` starts empty for each log."""
    search, replaced = VARIANTS[name]
    with replaced():
        yield AutoEstimator(search(found))
