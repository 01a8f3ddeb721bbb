"""The model of a logger of single decisions: a logistic regression, unless a trial finds more to learn."""

from typing import Any

import torch
from torch import Tensor

from mixedac_pl.auto.decisions.refinements import ways_of
from mixedac_pl.auto.decisions.regression import Lines
from mixedac_pl.auto.decisions.rows import Inputs, Rows, gathered, once
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.estimates import Peers
from mixedac_pl.functional.calibration import label_forecasts, reliability
from mixedac_pl.functional.regression import cross_validated_ridge, sums_by_cell
from mixedac_pl.modules.behavior.checks import behavior_report
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.training.runner import StageRunner

# Newton's method takes time by the square of the number of actions.
_MOST_ACTIONS = 4
_NEWTON_STEPS, _SETTLED = 12, 0.02


class Softmax:
    """A cross-fitted multinomial logistic regression of ``[n]`` labels on ``[n, D]`` inputs.

    Each of Newton's steps is a ridge regression, whose folds' sums give the fit without each and the best ridge.
    """

    def __init__(self, inputs: Tensor, label: Tensor, labels: int, weight: Tensor, fold: Tensor) -> None:
        self.lines = Lines(inputs)
        basis, folds, weight = self.lines(inputs), int(fold.max()) + 1, weight[:, None] / weight.mean()
        marks = (label[:, None] == torch.arange(1, labels, device=label.device)).to(basis)
        logits, width = torch.zeros_like(marks), basis.shape[1] * (labels - 1)
        for _ in range(_NEWTON_STEPS):
            chance = _chances(logits)[:, 1:].clamp(1e-9, 1 - 1e-9)
            curvature = chance.diag_embed() - chance[:, :, None] * chance[:, None]
            pull = marks - chance + (curvature @ logits[..., None])[..., 0]
            rows = (
                torch.cat([_each(own, basis), aim[:, None]], 1)
                for own, aim in zip(curvature.unbind(1), pull.T, strict=True)
            )
            sums = torch.cat([sums_by_cell(basis * weight, own, fold, folds) for own in rows], 1)
            self.theta = cross_validated_ridge(sums[..., :width], sums[..., width:]).view(folds, labels - 1, -1)
            before, logits = logits, basis @ self.theta.mean(0).T
            if (logits - before).abs().mean() < _SETTLED:
                break

    def __call__(self, inputs: Tensor, fold: Tensor) -> Tensor:
        """The ``[n, A]`` held-out chances."""
        return _chances((self.theta[fold % len(self.theta)] * self.lines(inputs)[:, None]).sum(2))

    def without_each(self, inputs: Tensor) -> Tensor:
        """The ``[n, F, A]`` chances by every fold's fit."""
        return _chances(torch.einsum("nd,fad->nfa", self.lines(inputs), self.theta))


class LogisticLogger:
    """A ``Softmax`` of the logged actions, in the place of a behavior model.

    Attributes:
        report: As ``Diagnostics.behavior``.
        suffices: Whether kernels and trees, which also see the ``[n, A]`` chances of the target, find nothing more.
    """

    def __init__(self, rows: Rows, inputs: Inputs, target: Tensor, folds: Folds) -> None:
        self.inputs, self.fold_of, columns = inputs, folds.fold_of, inputs(rows.state, rows.by)
        self.softmax = Softmax(columns, rows.action, target.shape[1], rows.weight, rows.fold)
        held, ones = self.softmax(columns, rows.fold), torch.ones_like(rows.weight)
        name = f"logistic regression, cross-fitted in {folds.count} folds"
        calibration = reliability(*label_forecasts(held.T, rows.action, ones))
        self.report = behavior_report(name, held.gather(1, rows.action[:, None]).log(), calibration)

        ways = ways_of(torch.cat([columns, target], 1), 0 * rows.action, [""], rows.weight, rows.fold)
        marks = rows.action[:, None] == torch.arange(target.shape[1], device=target.device)
        left = (marks[:, None].to(held) - self.softmax.without_each(columns)).unbind(2)
        self.suffices = not any(ways[name].gains(own) for name in ("kernel", "trees") for own in left[len(left) == 2 :])

    def log_prob(self, decisions: Decisions) -> Tensor:
        """The ``[n]`` held-out log-probabilities of the logged actions."""
        chances = self.softmax(self.inputs(decisions.state, decisions.by), self.fold_of(decisions.group))
        return chances.gather(1, decisions.action[:, None])[:, 0].log()


def fitted_logger(
    data: EpisodesDataModule, count: int, size: int, groups: int, runner: StageRunner, peers: Peers
) -> Any:
    """Model the logger on the state, and on any groups that its actions do not form themselves.

    The regression has ``count`` folds, of a sample of ``size`` rows.
    """
    # Neither ratios nor rewards play a part yet.
    bare = data.with_behavior(lambda decisions: torch.zeros_like(decisions.target_logprob))
    folds = Folds(bare.with_rewards(lambda tuples: tuples.episodes.reward), count, size)
    rows = Rows.sampled(folds)
    inputs = Inputs(rows.state, 0 if rows.groups_follow_actions else groups)
    if data.layout.target_probs is None:
        return _flexible(data, inputs, runner, leans=True)
    chosen, chances = gathered(folds, lambda tuples: list(tuples.choices[0]))  # type: ignore[index]
    # A target that ignores the state says nothing of the logger, and all such targets share one model.
    varying = torch.cat([chances - chances[0], chosen - chosen[0]], 1)
    key, leans = [varying, rows.by], bool(varying.any())
    if 2 <= (actions := data.layout.target_probs.shape[1]) <= _MOST_ACTIONS:
        quick = once(peers, "logistic", key, lambda: LogisticLogger(rows, inputs, varying[:, :actions], folds))
        if quick.suffices:
            return quick
    return once(peers, "flexible", key, lambda: _flexible(data, inputs, runner, leans))


def _flexible(data: EpisodesDataModule, inputs: Inputs, runner: StageRunner, leans: bool) -> CrossFitBehavior:
    def view(decisions: Decisions) -> Decisions:
        decisions = decisions._replace(state=inputs(decisions.state, decisions.by))
        unknown = torch.full_like(decisions.target_logprob, torch.nan)
        return decisions if leans else decisions._replace(target_logprob=unknown, target_probs=decisions.state[:, :0])

    model = CrossFitBehavior(seed=data.seed)
    model.view = view
    runner.fit("behavior", model, data)
    return model


def _chances(logits: Tensor) -> Tensor:
    """The first label's logit is 0."""
    return torch.nn.functional.pad(logits, (1, 0)).clamp(-30, 30).softmax(-1)


def _each(factors: Tensor, basis: Tensor) -> Tensor:
    return (factors[:, :, None] * basis[:, None]).flatten(1)
