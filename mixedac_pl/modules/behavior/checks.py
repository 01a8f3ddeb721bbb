"""How well behavior probabilities, logged or estimated, describe the logged actions."""

from typing import Any

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import Decisions, StateSummary
from mixedac_pl.errors import Caution
from mixedac_pl.functional.calibration import inverse_weight_balance, label_forecasts, reliability
from mixedac_pl.functional.moments import whitener
from mixedac_pl.functional.solvers import regress
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.metrics.cautions import narrow_logger
from mixedac_pl.modules.behavior.inputs import EncodedSteps
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.kernel import KernelFeatures, MaternKernel
from mixedac_pl.policies.scoring.fill import all_chances


def behavior_report(model: str, logprob: Tensor, calibration: Tensor) -> dict[str, Any]:
    """The JSON values of ``Diagnostics.behavior``."""
    rows = [{"predicted": due, "observed": seen, "count": round(count)} for due, seen, count in calibration.tolist()]
    return {"model": model, "log_likelihood": float(logprob.mean()), "calibration": rows}


def logged_behavior_report(episodes: Episodes) -> dict[str, Any]:
    """``Diagnostics.behavior`` for the log's own probabilities.

    A density at the logged action alone has no quantiles, so continuous actions get no calibration rows.
    """
    logprob, action = episodes.behavior_logprob, episodes.action
    if logprob is None:
        raise ValueError("The episodes have no behavior probabilities to report on.")
    if episodes.action_labels is None:
        return behavior_report("logged", logprob, torch.zeros(0, 3, device="cpu"))
    if (probs := all_chances(episodes, "behavior")) is None or probs.shape[1] == 1:
        return behavior_report("logged", logprob, inverse_weight_balance(action, logprob))
    return behavior_report("logged", logprob, reliability(*label_forecasts(probs.T, action, torch.ones_like(logprob))))


def behavior_cautions(sample: Decisions, steps: EncodedSteps) -> tuple[Caution, ...]:
    """Signs that no density can describe the logged actions, so that the ratios are off."""
    if not sample.action.is_floating_point():
        return ()
    for part, (values, clipped) in enumerate(zip(sample.action.T, steps.at_low | steps.at_high, strict=True)):
        counts = values[~clipped].unique(return_counts=True)[1]
        if len(counts) and counts.max() > max(5, 0.1 * len(values)):
            message = (
                f"Part {part} of the action has one value on {int(counts.max()) / len(values):.0%} of the steps. The "
                "logger's model is a density, which cannot describe that."
            )
            remedy = "If the actions are a few levels, log them as labels in one column. Otherwise add behavior_prob."
            return (Caution("repeated_actions", message, remedy),)
    return ()


def overlap_cautions(log_ratio: Tensor) -> tuple[Caution, ...]:
    """Estimated ratios average the share of the target's actions that the logger ever takes in the same state."""
    ratio = log_ratio.exp()
    if not log_ratio.isfinite().any():
        return ()
    return narrow_logger(float(ratio.mean()), float(ratio.std()) / len(ratio) ** 0.5)


def action_distance(state: Tensor, action: Tensor, chosen: Tensor) -> float:
    """How far a target's ``[n, k]`` actions lie from the logger's mean in the same states, in the logger's own spread.

    It is the largest along any direction. The mean is a kernel regression, and rows come in a random order.
    """
    known = ~chosen.isnan().any(1)
    state, action, chosen = state[known], action[known], chosen[known]
    if len(state) < 10 * (action.shape[1] + 1):
        return 0.0
    features = KernelFeatures(MaternKernel(), linear=True).to(state.device)
    features.fit(StateSummary.of(state))
    cut = [3 * len(state) // 4]
    (seen, held), (taken, later) = with_intercept(features(state)).tensor_split(cut), action.tensor_split(cut)
    gram, cross = seen.T @ seen, seen.T @ taken
    means = torch.stack([held @ regress(gram, cross, ridge) for ridge in (1e-6, 1e-3, 1.0, 100.0)])
    mean = means[(means - later).square().sum((1, 2)).argmin()]
    scale = StateSummary.of(torch.cat([action, chosen])).inverse_std
    own, theirs = ((part - mean) * scale for part in (later, chosen[len(seen) :]))
    # Each direction has a little spread at least, or rounding would count.
    root = whitener(own.T @ own / len(own) + 1e-6 * torch.eye(len(scale), device="cpu").to(own))
    return float(torch.linalg.matrix_norm(theirs @ root.T, 2)) / len(own) ** 0.5
