"""The value stage of Mixed-AC."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries, Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.functional.intervals import cluster_sums
from mixedac_pl.functional.moments import Moments, adaptive_critic, weighted_gram, whitener
from mixedac_pl.functional.ratios import self_normalize, step_ratios
from mixedac_pl.functional.residuals import mixed_residual
from mixedac_pl.functional.scores import ScoreSums, score_sums
from mixedac_pl.functional.solvers import ridge_inverse
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.fixed import fit_features
from mixedac_pl.modules.linear_value import with_intercept
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.residuals import MixedResidual, Residual
from mixedac_pl.modules.solvers import NAMED_SOLVERS, Solver
from mixedac_pl.modules.stage import SummingStage

__all__ = ["MixedACValueModule"]

ALPHA_GRID = (0.0, 0.25, 0.5, 0.75, 1.0)


class MixedACValueModule(SummingStage):
    """Fits ``V(s) = theta . phi(s)`` by minimizing ``|mean z(S) r_alpha(theta)|^2 + ridge |theta|^2``.

    The residual is affine in ``theta``, so one pass over the fit split gives the loss for every ``theta`` and
    every alpha. Training is that pass, followed by the solver.

    Args:
        features: The feature map ``phi``.
        gamma: The discount.
        alphas: The weight of the two-step residual: one, or a grid to fit at once.
        critic: A trained conditional-mean module, for the adaptive critic. None tests against ``phi`` alone.
        ridge: The penalty on ``theta``.
        solver: ``"adamw"``, ``"exact"`` or a solver.
        residual: The paper's by default.
        intercept: Add a constant feature that the ridge leaves alone.
        whiten: Decorrelate the critic's coordinates, so that each direction counts alike.

    Attributes:
        theta: ``[K, D]``, one row for each alpha.
        selected: The index of the alpha that ``forward`` uses.
    """

    theta: Tensor
    selected: Tensor
    ratio_mean: Tensor
    a: Tensor
    b: Tensor
    weighting: Tensor

    def __init__(
        self,
        features: nn.Module,
        gamma: float = 0.9,
        alphas: float | Sequence[float] = ALPHA_GRID,
        critic: ConditionalMeanModule | None = None,
        ridge: float = 1e-5,
        solver: Literal["adamw", "exact"] | Solver = "adamw",
        residual: Residual | None = None,
        intercept: bool = False,
        whiten: bool = False,
    ) -> None:
        super().__init__()
        self.alphas = tuple(sorted(map(float, alphas if isinstance(alphas, Sequence) else [alphas])))
        if not self.alphas or not all(0 <= weight <= 1 for weight in (gamma, *self.alphas)) or not ridge >= 0:
            raise InputError(
                f"gamma and each alpha must lie in [0, 1], and ridge must not be negative. Got {gamma=},"
                f" {alphas=} and {ridge=}."
            )
        self.features, self.gamma, self.critic, self.ridge = features, gamma, critic, ridge
        self.solver = NAMED_SOLVERS[solver]() if isinstance(solver, str) else solver
        self.residual, self.intercept, self.whiten = residual or MixedResidual(), intercept, whiten
        self.register_buffer("theta", placeholder())
        self.register_buffer("selected", torch.tensor(0))
        self.register_buffer("ratio_mean", torch.ones(2, dtype=torch.float64), persistent=False)
        for name in ("a", "b", "weighting"):
            self.register_buffer(name, placeholder(), persistent=False)

    @property
    def alpha(self) -> float:
        """The selected alpha."""
        return self.alphas[int(self.selected)]

    @property
    def moments(self) -> Moments:
        """The fit split's mean moments, for each alpha: ``[K, J, D]`` and ``[K, J]``."""
        return Moments(self.a, self.b)

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states at the selected alpha."""
        return self.values(state)[:, int(self.selected)]

    def values(self, state: Tensor) -> Tensor:
        """The ``[m, K]`` values at every alpha."""
        return self.basis(state) @ self.theta.T

    def basis(self, state: Tensor) -> Tensor:
        """The ``[m, D]`` features, with the constant last if there is one."""
        return with_intercept(self.features(state), self.intercept)

    def normalize_ratios(self, mean: Tensor) -> None:
        """Divide the one-step and two-step ratios by ``mean``, ``[2]``, from now on."""
        self.ratio_mean = mean

    def prepare(self, data: EpisodesDataModule) -> None:
        """Fit the feature map."""
        size = fit_features(self.features, data)
        if not self.theta.numel():
            self.theta = self.theta.new_zeros(len(self.alphas), size + self.intercept)

    def sums(self, batch: Tuples) -> Sequence[Tensor]:
        """The count, and the sums that make up the moments at alpha 0 and 1."""
        features, following = batch.evaluate(self.basis)
        critic, ratios = self._critic(batch, features), self._ratios(batch)
        a, b = self.residual.moment_sums(batch, ratios, critic, features, following, self.gamma)
        gram = weighted_gram(critic, ratios[0]) if self.whiten else critic.new_zeros(0)
        return critic.new_tensor(len(batch)), a, b, gram

    def conclude(self, *totals: Tensor) -> None:
        """Mix the moments for each alpha, and solve."""
        count, a, b, gram = totals
        alphas = a.new_tensor(self.alphas)[:, None, None]
        self.weighting = whitener(gram / count) if self.whiten else torch.eye(a.shape[1]).to(a)
        self.a = self.weighting @ mixed_residual(a[0], a[-1], alphas) / count
        self.b = (self.weighting @ mixed_residual(b[0], b[-1], alphas) / count)[..., 0]
        self.theta = self.solver.solve(self.moments, self._ridges(), self._log_losses if self.logger else None)

    def validation_step(self, batch: Tuples, batch_idx: int) -> Any:
        """The sums from which ``AlphaSelection`` scores each alpha."""
        return {"score_sums": self.score_sums(batch)}

    def score_sums(self, batch: Tuples) -> ScoreSums:
        """Sum the critic's products with every candidate's one-step and two-step residuals."""
        critic, residuals = self._tested(batch, self._ratios(batch), self.theta)
        return score_sums(critic[batch.counted], residuals[:, batch.counted])

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores: at the selected alpha, and at each."""
        values = self.values(batch.state)
        each = {f"alpha={alpha:g}": column for alpha, column in zip(self.alphas, values.T, strict=True)}
        return {"value": values[:, int(self.selected)], **each}

    def predict_step(self, batch: Queries, batch_idx: int) -> Tensor:
        """The values at the selected alpha."""
        return self(batch.state)

    @torch.no_grad()
    def influence(self, data: EpisodesDataModule, *, self_normalized: bool) -> Tensor:
        """Each cluster's first-order share of the sampling error of the selected ``theta``, as ``[C, D]``.

        It takes the critic, the behavior probabilities and alpha as given, and the solver as exact.
        """
        theta, alpha = self.theta[int(self.selected)][None], self.alpha

        def sums(batch: Tuples) -> list[Tensor]:
            ratios, group = self._ratios(batch), batch.episodes.group[batch.episodes.episode]
            terms = []
            for kept in ((1, 1), (0, 1), (1, 0)):
                critic, residuals = self._tested(batch, ratios * ratios.new_tensor(kept)[:, None], theta)
                terms.append(critic * mixed_residual(residuals[0], residuals[1], alpha))
            weights = torch.cat([ratios, torch.ones_like(ratios[:1])]).T * batch.counted[:, None]
            through_ratios = torch.stack([(terms[0] - without).sum(0) for without in terms[1:]])
            return [*(cluster_sums(part, group, data.clusters) for part in (terms[0], weights)), through_ratios]

        moment, weights, through_ratios = data.tuples("fit").total(sums)
        size, count, present = weights[:, 2:], weights[:, 2].sum(), (weights[:, 2] > 0).sum()
        moment = moment - size * moment.sum(0) / count
        if self_normalized:
            # A cluster with large ratios also raises the normalizers, which takes much of its effect back.
            moment = moment - (weights[:, :2] - size) @ through_ratios / count
        gain = ridge_inverse(self.a[int(self.selected)], self._ridges()) @ self.weighting
        return moment @ gain.T / count * (present / (present - 1).clamp(min=1)).sqrt()

    def _ratios(self, batch: Tuples) -> Tensor:
        return self_normalize(step_ratios(batch.log_ratio, batch.episodes.is_last), self.ratio_mean)

    def _critic(self, batch: Tuples, basis: Tensor) -> Tensor:
        """The ``[n, J]`` critic features, 0 in the rows that begin no tuple."""
        if self.critic is not None:
            ahead = self.critic.eval()(basis[:, :-1] if self.intercept else basis)
            basis = adaptive_critic(basis, ahead[:, 0], ahead[:, 1], gamma=self.gamma)
        return basis if batch.counted.all() else basis * batch.counted[:, None]

    def _tested(self, batch: Tuples, ratios: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The critic features, and the ``[2, n, K]`` residuals of ``[K, D]`` coefficients."""
        features, following = batch.evaluate(self.basis)
        reward = batch.episodes.reward[:, None]
        residuals = self.residual(batch, ratios, reward, features @ theta.T, following @ theta.T, self.gamma)
        return self._critic(batch, features), residuals.expand(2, -1, -1)

    def _ridges(self) -> Tensor:
        ridges = self.a.new_full(self.a.shape[-1:], self.ridge)
        if self.intercept:
            ridges[-1] = 0
        return ridges

    def _log_losses(self, iteration: int, losses: Tensor) -> None:
        named = {f"loss/alpha={alpha:g}": loss for alpha, loss in zip(self.alphas, losses.tolist(), strict=True)}
        for logger in self.loggers:
            logger.log_metrics(named, iteration)
