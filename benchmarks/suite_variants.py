"""The default estimator with one part taken away. Variants that differ only after the search share it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

from mixedac_pl import AutoEstimator, Search
from mixedac_pl.auto.search.candidates import Mixture
from mixedac_pl.auto.search.ranking import Ranking
from mixedac_pl.auto.search.stack import Stack


class Variant(NamedTuple):
    """Arguments of ``Search``, or None to share the default's, and what is replaced in ``mixedac_pl.auto``."""

    search: dict[str, Any] | None = None
    replaced: tuple[tuple[str, Any], ...] = ()


class SharedSearch(Search):
    """The default search, run once on a log."""

    def __init__(self, found: list[Ranking]) -> None:
        super().__init__()
        self.found = found

    def run(self, runner: Any, outlook: Any) -> list[Ranking]:
        if outlook.on_policy:
            return super().run(runner, outlook)
        self.found[:] = self.found or super().run(runner, outlook)
        return self.found


def _without_setting(name: str) -> Variant:
    mean = Mixture.mean
    return _replacing("search.candidates.Mixture.mean", lambda own, setting: mean(own, setting) * (setting != name))


def _replacing(name: str, new: Any) -> Variant:
    return Variant(replaced=((name, new),))


def _one_basis(stack: Stack, *arguments: Any, build: Any = Stack.__init__) -> None:
    build(stack, *arguments)
    stack.balanced = stack.balanced[:1]


_DEFAULT = Search()
_NO_STATES: dict[str, Any] = {"features": [], "history_features": [], "adaptive_features": []}

# By the name that --methods takes.
VARIANTS = {
    "whole": Variant(),
    "no_action_values": Variant({"action_features": []}),
    "no_state_values": Variant(_NO_STATES | {"action_features": _DEFAULT.action_features}),
    "no_network": Variant({"action_features": _DEFAULT.action_features[:-1]}),
    "no_model": Variant({"models": []}),
    "no_counts": Variant({"priors": []}),
    "no_metric": Variant({"learned_features": []}),
    "no_history": Variant({"history_features": []}),
    "no_critic": Variant({"adaptive_features": []}),
    "no_traces": Variant({"recipes": _DEFAULT.recipes[:2]}),
    "no_time": Variant({}, (("checks.timing.shows_time", lambda _: True),)),
    "no_focus": _without_setting("focus"),
    "no_traced_correction": _without_setting("horizon"),
    "no_other_bases": _replacing("search.stack.Stack.__init__", _one_basis),
    "no_adaptive_ridge": _replacing("constants.MOST_RIDGE", 1 / 3),
    "no_checks": _replacing("checks.against_log._weightings", lambda *_: []),
}


@contextmanager
def variant(name: str, found: list[Ranking]) -> Iterator[AutoEstimator]:
    """An estimator to use within the block. ``found`` starts empty for each log."""
    search, replaced = VARIANTS[name]
    with ExitStack() as patches:
        for target, new in replaced:
            patches.enter_context(mock.patch(f"mixedac_pl.auto.{target}", new))
        yield AutoEstimator(SharedSearch(found) if search is None else Search(**search))
