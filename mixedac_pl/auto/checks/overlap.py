"""Whether the logger took the target's actions, and whether its probabilities fit what it did."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.folds import Folds
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Estimate
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.metrics.cautions import NARROW, distant_actions, log_cautions, narrow_logger
from mixedac_pl.metrics.ratios import mean_ratio_error
from mixedac_pl.modules.behavior.base import BehaviorModel
from mixedac_pl.modules.behavior.checks import action_distance, logged_behavior_report


def with_overlap(
    estimate: Estimate,
    data: EpisodesDataModule,
    folds: Folds,
    weights: Mapping[str, float],
    behavior: BehaviorModel | None,
    span: float = 1.0,
) -> Estimate:
    """Add the warnings about overlap and the logger, and withdraw the claim to a verdict where the log cannot answer.

    Args:
        estimate: The answer so far.
        data: The log.
        folds: Some of it.
        weights: The ratios' statistics, if there are ratios.
        behavior: The model that gave the logger's probabilities, if one did.
        span: How many decisions the value is a sum over.
    """
    layout, report = data.layout, _behavior_report(behavior, data)
    by_ratios = layout.discrete or estimate.diagnostics.chosen["action_values"] < 0.5
    # In several dimensions a sample misses the large ratios, so their mean is low even where the logger explores.
    narrow = narrow_logger(weights["mean"], mean_ratio_error(weights)) if weights and by_ratios else ()
    uncovered = 1 - weights["mean"] if narrow else 1.0
    if layout.target_draws is not None and not narrow:
        narrow = distant_actions(_action_distance(folds))
    # With only the taken action's chance among many, an action that is barred in some states would look wrong.
    is_complete = layout.behavior_probs is not None or len(layout.action_labels or ()) == 2
    # Logged chances are the population's, and the sample may have been drawn by action.
    is_complete &= behavior is not None or layout.weight is None
    calibration, episodes = report.get("calibration", ()) if is_complete else (), len(data.groups("all"))
    cautions = (
        *(caution for caution in getattr(behavior, "cautions", ()) if caution.code != NARROW),
        *log_cautions(weights, episodes, estimated=behavior is not None, calibration=calibration),
        *estimate.warnings,
    )
    diagnostics = replace(estimate.diagnostics, weights=dict(weights), behavior=report)
    return without_verdict(replace(estimate, warnings=cautions, diagnostics=diagnostics), narrow, uncovered * span)


def without_verdict(estimate: Estimate, narrow: tuple[Caution, ...], share: float) -> Estimate:
    """If the logger is too ``narrow``, say so, and let the share of the value that it does not show be anything."""
    if not narrow:
        return estimate
    return replace(estimate.with_unknown(share), warnings=(*narrow, *estimate.warnings), answerable=False)


def narrow_group(ratio: Tensor) -> tuple[Caution, ...]:
    """The warning for a group in which the logger hardly takes the target's actions, from its steps' ``[n]`` ratios."""
    return narrow_logger(float(ratio.mean()), float(ratio.std(correction=0)) / max(len(ratio), 1) ** 0.5)


def _action_distance(folds: Folds) -> float:
    rows = [
        (one, [one.episodes.state, one.episodes.action, one.choices[0].action[:, 0], one.choices[0].weight[:, 0] > 0])
        for one in folds.chunks
        if one.choices is not None
    ]
    *fields, known = folds.draw(rows)
    return action_distance(*(field[known] for field in fields))


def _behavior_report(behavior: BehaviorModel | None, data: EpisodesDataModule) -> dict[str, Any]:
    if behavior is not None or data.layout.behavior_logprob is None:
        return getattr(behavior, "report", {})

    def bare(log: Episodes) -> Episodes:
        # States and the target play no part in the report, and would be most of what is sent.
        states = {"state": log.state[:, :0].clone(), "last_state": log.last_state[:, :0].clone()}
        return replace(log, **states, target_probs=None, last_target_probs=None).to("cpu")  # type: ignore[arg-type]

    steps = 20_000 if data.layout.behavior_probs is None else data.affordable(20_000)
    mine = list(map(bare, data.episodes(data.bounded("all", steps))))
    return logged_behavior_report(Episodes.concatenate([part for rank in data.ranks.gather(mine) for part in rank]))
