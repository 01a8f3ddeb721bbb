"""The value function that a result of single decisions keeps. It needs neither the log nor the target's code."""

import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from mixedac_pl.auto import constants
from mixedac_pl.auto.checks.cautions import far_queries
from mixedac_pl.auto.decisions.scores import Scorer, Scores
from mixedac_pl.auto.estimate.asked import Asked
from mixedac_pl.auto.estimate.error import uncertainty_of
from mixedac_pl.auto.estimate.mixture_value import MixtureValue
from mixedac_pl.auto.neighbors import Support
from mixedac_pl.datamodules.batches import StateSummary, Tuples
from mixedac_pl.estimates import Estimate
from mixedac_pl.functional.choices import scrambled
from mixedac_pl.functional.equations import Discounted
from mixedac_pl.functional.intervals import centered_shares, cluster_moments, cluster_sums, unseen_jumps
from mixedac_pl.functional.regression import cross_validated_ridge, sums_by_cell
from mixedac_pl.functional.solvers import regress
from mixedac_pl.modules.features.basis import Basis, basis_of, with_intercept
from mixedac_pl.modules.features.history import ActionHistory
from mixedac_pl.modules.features.kernel import TABLE_LIMIT, KernelFeatures, MaternKernel
from mixedac_pl.modules.features.sharp import TreeFeatures
from mixedac_pl.modules.features.table import keys_of

# Every logged state is valued, so the model is kept small: so many landmarks at first, and so many sums for an error.
_LANDMARKS, _SUMS = 24, 32
# For the same reason, the states that support is measured against number this over the log's rows, within limits.
_DISTANCES, _FEWEST_STATES, _MOST_STATES = 2**21, 128, 2048
_SCALING_ROWS = 4096
# The ridge of the fit that the errors are those of, in rows. Under it, values may spread more than residuals do.
_RIDGE = 0.3


class Values:
    """Regresses the stack's values on features of the state, and adds a ridge fit of the ratio-weighted residuals.

    The errors are those of that fit with a light ridge, since the cross-validated one buys its precision with bias. It
    also serves as ``risk.backups.Fit``.

    Args:
        scorer: Has the sample.
        scores: Those of its rows.
        mean: The answer over all logged states, which the values average.
        jump: The size of a rare residual.
        level: The coverage that intervals aim at.
    """

    equations, sees_action = Discounted(0.0), False

    def __init__(self, scorer: Scorer, scores: Scores, mean: Estimate, jump: float, level: float) -> None:
        rows, self.data, center = scorer.rows, scorer.folds.data, scores.value.mean()
        columns, value = scorer.inputs.tamed(rows.state), scores.value - center
        is_table = len(keys_of(rows.state[:_SCALING_ROWS]).unique()) <= min(TABLE_LIMIT, len(value) / 2)
        # The folds' fits differ by their noise, which no function of the state can follow.
        enough = constants.NOISE_FLOOR * value.var(correction=0) + scores.residual.square().mean() * columns.shape[
            1
        ] / len(value)
        for features in _maps(columns, value, rows.weight, is_table):
            basis = with_intercept(features(columns))
            theta = regress(basis.T @ basis, basis.T @ value[:, None], 1e-4)[:, 0]
            if (misfit := (value - basis @ theta).square().mean()) <= enough:
                break

        # A table can hold any values, so its own fit takes over what the first one missed.
        left = scores.residual + is_table * (value - basis @ theta)
        weight = rows.weight * scores.ratio
        weight = weight / weight.square().sum().clamp(min=1e-300) * weight.sum()
        weighted, columns_left = basis * weight[:, None], torch.cat([basis, left[:, None]], 1)
        sums = sums_by_cell(weighted, columns_left, rows.fold, scorer.folds.count)
        shrunk = cross_validated_ridge(sums[..., :-1], sums[..., -1:]).mean(0)
        gram = sums[..., :-1].sum(0)
        inverse = torch.linalg.inv_ex(
            gram + _RIDGE * torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
        ).inverse
        light = inverse @ sums[..., -1].sum(0)
        noise = (weight @ left.square() / weight.sum().clamp(min=1e-300)).sqrt()

        clusters = self.data.clusters
        self.size = cluster_sums(weight, rows.group, clusters)
        moments = cluster_moments(weighted, (left - basis @ light)[:, None], rows.group, clusters)[..., 0]
        self.influence = centered_shares(moments @ inverse, self.size)
        signs = 1 - 2 * (scrambled(rows.group, torch.arange(len(left), device=left.device), 2) < 0.5).to(left)
        signed = _folded(cluster_moments(weighted, signs[:, None], rows.group, clusters)[..., 0])

        self.model = model = _blank(scorer, scorer.inputs.tamed.then(features), level)
        model.theta, model.influence = theta + shrunk, _folded(self.influence)
        model.theta[-1] += mean.value - rows.weight @ basis @ model.theta / rows.weight.sum()
        model.doubts = torch.cat([(light - shrunk)[None], noise * math.sqrt(_RIDGE) * inverse])
        model.weighting, model.jump = torch.cat([weighted.sum(0)[None], signed]) @ inverse, left.new_tensor(jump)
        model.spread, model.clusters = value.std(correction=0), min(int(self.size.count_nonzero()), _SUMS)
        # Products of columns may be too many for the log to show. They could hide the error of a fit to all of them.
        products = int(StateSummary.of(columns).std.count_nonzero()) ** 2 / 2
        hidden = noise.square() * products / (products + weight.sum()).clamp(min=1)
        self.state_error = 0.0 if is_table else float((misfit + hidden).sqrt())
        parts = mean.uncertainty.parts if mean.uncertainty else {}
        model.margin = left.new_tensor(
            math.hypot(self.state_error, *(parts.get(name, 0) for name in ("check", "extrapolation")))
        )

    def at_queries(self, mean: Estimate, asked: Asked) -> Estimate:
        """The estimate for the mean over any queries, with the warnings and checks of that over the log."""
        model, features = self.model, asked.mean_features(self.model)
        if asked.query is None or features is None or mean.uncertainty is None:
            return mean
        distance, weights = asked.distance(model, self.data), model.weighting @ features
        # A state's own error averages out over many queries.
        own = self.state_error / math.sqrt(len(keys_of(asked.query).unique()))
        value, beyond = float(features @ model.theta), float(model.far_error(distance).mean())
        parts = mean.uncertainty.parts | {
            "rare_events": float(unseen_jumps(weights[1:].square().sum(), weights[0], model.jump)),
            "extrapolation": math.hypot((model.doubts @ features).norm(), own, beyond),
        }
        error = uncertainty_of((self.influence @ features).cpu(), [self.size.cpu()], 1e-9 * value, **parts)
        return replace(mean, value=value, uncertainty=error, warnings=(*mean.warnings, *far_queries(distance)))

    def extend(self, tuples: Tuples) -> Tuples:
        return tuples

    def extend_states(self, state: Tensor, history: Tensor | None) -> Tensor:
        return state

    def values(self, tuples: Tuples) -> Basis:
        return self.basis(tuples).times(self.model.theta[:, None])

    def values_at(self, state: Tensor) -> Tensor:
        return self.model(state)

    def basis(self, tuples: Tuples) -> Basis:
        return basis_of(self.model.features[0], tuples, intercept=True)

    def basis_at(self, state: Tensor) -> Tensor:
        return self.model.basis(state)


def _maps(columns: Tensor, value: Tensor, weight: Tensor, is_table: bool) -> Iterator[nn.Module]:
    """Maps of the state, from the cheapest on."""
    summary = StateSummary.of(columns)._replace(sample=columns[:_SCALING_ROWS])
    for landmarks in (None,) if is_table else (_LANDMARKS, None):
        features = KernelFeatures(MaternKernel(), landmarks, linear=True).to(columns.device)
        features.fit(summary)
        yield features
    if not is_table and len(value) >= constants.FEW_STEPS:
        yield TreeFeatures(features).grown(columns, value, weight)


def _blank(scorer: Scorer, features: nn.Module, level: float) -> MixtureValue:
    rows, data, history, support = scorer.rows, scorer.folds.data, ActionHistory(()), Support()
    history.fit(rows.action[:_SCALING_ROWS], data.layout.action_labels)
    kept = min(max(_DISTANCES // data.steps(), _FEWEST_STATES), _MOST_STATES)
    support.fit(StateSummary.of(rows.state)._replace(sample=rows.state[:kept]), rows.group[:kept])
    return MixtureValue([features], history, support, 0, level, {})


def _folded(shares: Tensor) -> Tensor:
    """Add clusters' ``[C, D]`` shares up to fewer. They stay independent."""
    return torch.stack([part.sum(0) for part in shares.tensor_split(min(_SUMS, len(shares)))])
