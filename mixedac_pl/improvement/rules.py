"""A tree as lines of text, with what held-out episodes say of each."""

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.datamodules.groups import grouping_by
from mixedac_pl.evaluation.answer import answer
from mixedac_pl.evaluation.question import Question
from mixedac_pl.findings.proposal import Leaf
from mixedac_pl.findings.quantities import Pairing, Quantity
from mixedac_pl.improvement.parts import FEWEST_EPISODES, plain
from mixedac_pl.improvement.policy import ColumnBins, LearnedPolicy, Region, TreeChoice
from mixedac_pl.logs import Query, StateEncoder
from mixedac_pl.logs.encoder import StateColumn
from mixedac_pl.logs.log import Column

_MOST_STATES = 1000


def leaves_of(question: Question, policy: LearnedPolicy, tree: TreeChoice, whole: Quantity) -> tuple[Leaf, ...]:
    """Each leaf with its share and its gain on the question's log, where the tree as a whole gains ``whole``."""
    encoder, leaf = question.log.encoder, tree.leaf(question.log.source.step_codes)
    gains = _gains(question, policy, tree, leaf) if len(tree.leaves) > 1 else {0: whole}
    actions = [(encoder.action_labels or ())[action] for action in tree.actions]
    return tuple(
        Leaf(conditions(region, tree.bins, encoder), actions[at], float(np.mean(leaf == at)), gains.get(at, Quantity()))
        for at, region in enumerate(tree.leaves)
    )


def _gains(question: Question, policy: LearnedPolicy, tree: TreeChoice, leaf: np.ndarray) -> dict[int, Quantity]:
    """Leaves are groups. One that episodes reach only later is valued apart, as if they began in its logged states."""
    log, settings, codes = question.log, question.settings, question.log.source.step_codes
    if "groups" not in getattr(question.estimator, "answers", ()):
        return {}

    def select(index: Tensor) -> tuple[Tensor, Tensor]:
        own = tree.leaf(log.encoder.compress(log.source.select(index).state))
        return torch.from_numpy(own).double(), torch.full((len(index),), torch.nan, device="cpu")

    def sharing(leaves: int) -> Pairing:
        return Pairing(1 - (1 - settings.level) * max(leaves, 1) / len(tree.leaves))

    column = Column("leaf", tuple(map(str, range(len(tree.leaves)))), select)
    asked = {"over": settings.over, "per_step": settings.per_step, "is_immediate": settings.is_immediate}
    grouping = grouping_by([column], log.source, log.chunk_steps, question.ranks, **asked)  # type: ignore[arg-type]
    unit = log.source.group.repeat_interleave(log.source.length).numpy()
    later = [
        at
        for at in range(len(tree.leaves) * (not settings.per_step))
        if (str(at) not in grouping.counts or str(at) in grouping.small)
        and len(set(unit[leaf == at])) >= FEWEST_EPISODES
    ]
    question.say("Evaluating each line of the rule")
    grouped = plain(question, log, sharing(len(tree.leaves) - len(later)), query=None, groups=grouping)
    groups = answer(grouped, policy).context.contrast.groups
    gains = {int(row.name): row.difference for row in (groups.rows if groups else ()) if row.name.isdecimal()}
    for at in later:
        states = Query.from_codes(np.random.default_rng(0).permutation(codes[leaf == at])[:_MOST_STATES], log.encoder)
        gains[at] = answer(plain(question, log, sharing(1), query=states), policy).difference
    return gains


def conditions(region: Region, bins: ColumnBins, encoder: StateEncoder) -> tuple[str, ...]:
    """A region in words, one for each column that it tests."""
    return tuple(_condition(encoder.columns[at], list(bins.edges[at]), *passes) for at, passes in region)


def _condition(column: StateColumn, edges: list[float], *bins: bool) -> str:
    (*passes, takes_missing), name = bins, column.name
    if all(passes) or not any(passes):
        return f"{name} is {'not ' * all(passes)}missing"
    missing = "" if column.fill is None else " (or missing)" if takes_missing else " (not missing)"
    if column.categories is not None:
        are_most = 2 * sum(passes) > len(passes) + 1
        named = [f'"{label}"' for label, inside in zip(column.categories, passes, strict=True) if inside != are_most]
        return f"{name} is {'not ' * int(are_most)}{'one of ' * (len(named) > 1)}{', '.join(named)}{missing}"
    if edges == [0]:
        return f"{name} is {'0' if passes[0] else 'not 0'}{missing}"
    first, last = np.flatnonzero(passes)[[0, -1]]
    low, high = (f"{edges[end % len(edges)]:.15g}" for end in (first - 1, last))
    span = f"{name} <= {high}" if passes[0] else f"{name} > {low}" if passes[-1] else f"{low} < {name} <= {high}"
    return span + missing
