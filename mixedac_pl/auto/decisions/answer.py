"""From a log of single decisions to an estimate, in one pass over all of its rows."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks.overlap import with_overlap
from mixedac_pl.auto.checks.ratios import RatioWatch
from mixedac_pl.auto.decisions.mean import Sums, mean_of, sums_of, with_group_overlap
from mixedac_pl.auto.decisions.rows import Rows, gathered
from mixedac_pl.auto.decisions.scores import Membership, Scorer, Scores
from mixedac_pl.auto.decisions.values import Values
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.estimate.error import jump_size
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Tuples
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.estimates import Diagnostics, Estimate
from mixedac_pl.functional.ratios import effective_sample_size
from mixedac_pl.modules.training.runner import StageRunner


class DoublyRobustFit:
    """The answer for one target and outcome.

    Args:
        scorer: The regression and the sample.
        asked: The states that the mean is over.
        runner: Shows the pass.
        groups: How many groups to value besides the whole.
        level: The coverage that intervals aim at.
        keeps: Whether to hold every row's score, for ``regrouped``.

    Attributes:
        estimate: The answer.
        values: Holds its model.
    """

    def __init__(
        self, scorer: Scorer, asked: Asked, runner: StageRunner, groups: int, level: float, keeps: bool
    ) -> None:
        self.scorer, self.kept, folds, rows, data = scorer, list[Scores](), scorer.folds, scorer.rows, scorer.folds.data
        self.level, self.is_checked = scorer.regression.level, data.behavior_model is None and not scorer.on_policy
        self.doubt = 0.0 if data.behavior_model is None else scorer.regression.doubt
        sampled = Scores(*gathered(folds, lambda chunk: list(scorer(chunk))))
        # Even where no residual is rare, a mean that rests on a few rows is allowed one more of the usual size.
        usual = float(sampled.residual.square().mean().sqrt()) / 2
        self.jump = max(jump_size(rows.reward.cpu(), sampled.residual.cpu(), ends=False), usual)

        ratios, chunks, ends = RatioWatch(), data.tuples("all"), [rows.reward.min(), rows.reward.max()]

        def scored() -> Iterator[tuple[Tuples, Scores]]:
            for chunk in runner.bar("correction", ratios.watch(chunks, runner.board()), len(chunks)):
                scores = scorer(chunk)
                self.kept += [scores] * keeps
                ends[:] = torch.cat([chunk.episodes.reward, torch.stack(ends)]).aminmax()
                yield chunk, scores

        shares = Membership(scorer, groups) if scorer.by_action and not scorer.on_policy else None
        with runner.timed("correction"):
            sums = self._sums(scored(), groups, shares)
        seen = [end for own in data.ranks.gather(list(map(float, ends))) for end in own]
        # Equal rewards set no limit on unseen ones.
        self.limits = (min(seen), max(seen)) if min(seen) < max(seen) else (-torch.inf, torch.inf)

        estimate = replace(self._estimate(sums), diagnostics=_diagnostics(scorer, sampled))
        estimate = with_overlap(estimate, data, folds, ratios.statistics, data.behavior_model)
        self.values = Values(scorer, sampled, estimate, self.jump, level)
        self.values.model.chosen = estimate.diagnostics.chosen
        estimate = self.values.at_queries(estimate, asked)
        prediction = asked.centered(self.values.model, data, estimate.value) if asked.per_state else None
        self.estimate = replace(estimate, model=self.values.model, prediction=prediction)

    def regrouped(self, data: EpisodesDataModule, groups: int) -> Estimate:
        """The same answer with other groups of the same rows, and with no further fit."""
        sums = self._sums(zip(data.tuples("all"), self.kept, strict=True), groups, None)
        return replace(self.estimate, groups=self._estimate(sums).groups)

    def _sums(self, scored: Iterable[tuple[Tuples, Scores]], groups: int, shares: Membership | None) -> Sums:
        folds = self.scorer.folds

        def sums(chunk: Tuples, scores: Scores) -> Sums:
            rows = Rows.of(chunk, folds)
            return sums_of(
                rows, scores, self.level, folds.data.clusters, groups, shares(chunk, rows) if shares else None
            )

        return Sums(*(part.cpu() for part in folds.ranks.total(sums(*pair) for pair in scored)))

    def _estimate(self, sums: Sums) -> Estimate:
        whole, *groups = (Sums(*own) for own in zip(*sums, strict=True))

        def mean(own: Sums, checks: int) -> Estimate:
            level = constants.BIAS_LEVEL ** (1 / checks) if self.is_checked else None
            return mean_of(own, float(self.level), self.jump, self.limits, level, self.doubt)

        return replace(mean(whole, 1), groups=tuple(with_group_overlap(mean(own, len(groups)), own) for own in groups))


def has_overlap(folds: Folds) -> bool:
    """False for a target whose continuous actions are known, and whose ratios are too uneven to weight a mean."""
    if folds.data.layout.target_draws is None:
        return True
    total, squares = folds.ranks.total([own.sum(), own @ own] for own in (one.log_ratio.exp() for one in folds.chunks))
    return bool(effective_sample_size(total, squares) >= constants.WEAK_OVERLAP * folds.steps)


def _diagnostics(scorer: Scorer, scores: Scores) -> Diagnostics:
    names, folds, drawn = (
        ["lines", *scorer.regression.refinements],
        scorer.folds,
        Scores(*(part[: constants.DRAWN].cpu().clone() for part in scores)),
    )
    chosen: dict[str, Any] = {
        "features": " + ".join(names),
        "action_values": float(scorer.sees_action),
        "folds": folds.count,
        "selection_steps": folds.steps,
    }
    ratio = drawn.ratio
    return Diagnostics(
        chosen=chosen,
        ratio=ratio,
        fitted=drawn.value,
        residual=drawn.residual if scorer.sees_action else drawn.residual * ratio,
        occupancy=ratio / ratio.mean().clamp(min=1e-300),
    )
