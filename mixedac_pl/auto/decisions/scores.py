"""The parts of each decision's doubly robust score."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mixedac_pl.auto.decisions.logger import Softmax
from mixedac_pl.auto.decisions.regression import Regression
from mixedac_pl.auto.decisions.rows import Inputs, Rows, once
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.estimates import Peers
from mixedac_pl.policies.scoring.fill import all_chances


class Scores(NamedTuple):
    """For ``n`` decisions, whose scores are ``value + ratio * residual``.

    Attributes:
        value: ``[n]``, the target's mean of the held-out regression.
        residual: ``[n]``, the reward less the regression at the logged action.
        ratio: ``[n]``, of the target's probability of that action to the logger's.
    """

    value: Tensor
    residual: Tensor
    ratio: Tensor


class Scorer:
    """Fits the regression to a sample, and scores any chunk of the log.

    Where the target's choice among all actions is unknown, or is the logger's, the regression is on the state alone
    and weighted by the ratios.

    Args:
        folds: The sample, with the logger's probabilities.
        groups: How many groups there are.
        peers: Those that share the regression.

    Attributes:
        rows: The sample.
        on_policy: Whether all of its ratios are 1.
    """

    def __init__(self, folds: Folds, groups: int, peers: Peers) -> None:
        self.folds, self.rows, layout = folds, Rows.sampled(folds), folds.data.layout
        rows, is_estimated = self.rows, folds.data.behavior_model is not None
        self.on_policy, self.by_action = not rows.log_ratio.any(), rows.groups_follow_actions
        # Logged chances hold all that the logger saw, and a group might be an outcome of the action.
        self.inputs = Inputs(rows.state, groups if is_estimated and not self.by_action else 0)
        # An estimated chance near 0 is mostly error. The cap rises with the log, so its bias vanishes (Ionides, 2008).
        usual = float(rows.log_ratio[rows.log_ratio.isfinite()].exp().median().nan_to_num(1))
        cap = max(usual * math.sqrt(folds.data.steps()) / 8, 4 * usual, 20)
        self.log_cap, labels = math.log(cap) if is_estimated else 200.0, layout.action_labels

        knows_choices = layout.target_draws is not None or layout.target_probs is not None
        self.sees_action = knows_choices and not self.on_policy
        action, weight = rows.action, rows.weight
        if not self.sees_action:
            action, labels, weight = torch.zeros_like(rows.fold), ("",), weight * self.ratio(rows.log_ratio)

        # The logger's mean is exact with any regression, so lines will do where they did for a target.
        is_linear = once(peers, "is linear", [rows.reward], list[bool])
        refines = not (self.on_policy and any(is_linear))

        def regression() -> Regression:
            inputs = self.inputs(rows.state, rows.by)
            return Regression(inputs, action, labels, rows.reward, weight, rows.fold, refines)

        key = [rows.reward, weight, action, rows.by * self.inputs.groups]
        self.regression = once(peers, "regression", key, regression)
        is_linear.append(not self.regression.refinements)

    def ratio(self, log_ratio: Tensor) -> Tensor:
        """The ratios as they are used."""
        return log_ratio.clamp(max=self.log_cap).exp()

    def __call__(self, tuples: Tuples) -> Scores:
        """Score a chunk."""
        rows, log = Rows.of(tuples, self.folds), tuples.episodes
        inputs = self.inputs(rows.state, rows.by)
        value = fitted = self.regression(inputs, rows.action if self.sees_action else 0 * rows.fold, rows.fold)
        if self.sees_action:
            value = self.regression.expected(inputs, rows.fold, log.target_probs, lambda: tuples.choices[0])  # type: ignore[index]
        return Scores(value, rows.reward - fitted, self.ratio(rows.log_ratio))


class Membership:
    """Each row's ``[n, G]`` shares in the groups' corrections, where the groups are formed by the logged action.

    What the treated would have got untreated shows only in untreated rows. Each of those counts by its chance of having
    been treated (Hahn, 1998). The chances are the logger's where all are known, and otherwise a logistic regression's.
    """

    def __init__(self, scorer: Scorer, groups: int) -> None:
        self.scorer, self.groups, rows, layout = scorer, groups, scorer.rows, scorer.folds.data.layout
        self.table = rows.reward.new_zeros(len(layout.action_labels or ()), groups)
        self.table[rows.action, rows.by] = 1
        self.softmax = None
        if len(self.table) > 2 and (layout.behavior_probs is None or scorer.folds.data.behavior_model is not None):
            self.softmax = Softmax(scorer.inputs(rows.state, rows.by), rows.by, groups, rows.weight, rows.fold)

    def __call__(self, tuples: Tuples, rows: Rows) -> Tensor:
        if self.softmax is None:
            return all_chances(tuples.episodes, "behavior") @ self.table  # type: ignore[operator]
        return self.softmax(self.scorer.inputs(rows.state, rows.by), rows.fold)
