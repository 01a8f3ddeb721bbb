"""The value stage of Mixed-AC."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries, Tuples
from mixedac_pl.datamodules.loaders import FullBatchSteps
from mixedac_pl.errors import InputError
from mixedac_pl.functional.intervals import centered_shares, cluster_sums
from mixedac_pl.functional.moments import Moments, adaptive_critic, critic_moment, moment_loss
from mixedac_pl.functional.ratios import self_normalize
from mixedac_pl.functional.scores import ScoreSums, score_sums
from mixedac_pl.functional.solvers import ridge_inverse
from mixedac_pl.functional.system import System, at_alpha
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.basis import Basis, basis_of, with_intercept
from mixedac_pl.modules.features.fixed import fit_features
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.residuals import MixedResidual, Residual
from mixedac_pl.modules.solvers import NAMED_SOLVERS, AdamWSolver, Solver
from mixedac_pl.modules.training.stage import SummingStage
from mixedac_pl.modules.training.value_function import ValueFunction

ALPHA_GRID = (0.0, 0.25, 0.5, 0.75, 1.0)


class MixedACValueModule(ValueFunction, SummingStage):
    """Fits ``V(s) = theta . phi(s)`` by minimizing ``|mean z(S) r_alpha(theta)|^2 + ridge |theta|^2``.

    The residual is affine in ``theta``, so one pass over the fit split gives the loss for every ``theta`` and
    every alpha. Training is that pass, and then one epoch in which the Trainer steps AdamW on this loss. Any other
    solver is called once.

    Args:
        features: The feature map ``phi``. ``ActionFeatures`` give action values, whose first step needs no ratio.
        gamma: The discount.
        alphas: The weight of the two-step residual: one, or a grid to fit at once.
        critic: A trained conditional-mean module, for the adaptive critic. None tests against ``phi`` alone.
        ridge: The penalty on ``theta``.
        solver: ``"adamw"``, ``"exact"`` or a solver.
        residual: The paper's by default.
        intercept: Add a constant feature that the ridge leaves alone.
        whiten: Decorrelate the critic's coordinates, so that each direction counts alike.

    Attributes:
        theta: The ``[K, D]`` parameter, one row for each alpha. It takes gradients only while it trains.
        selected: The index of the alpha that ``forward`` uses.
    """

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
        self.alphas = tuple(sorted(map(float, np.ravel(alphas))))
        if not self.alphas or not all(0 <= weight <= 1 for weight in (gamma, *self.alphas)) or not ridge >= 0:
            raise InputError(
                f"gamma and each alpha must lie in [0, 1], and ridge must not be negative. Got {gamma=},"
                f" {alphas=} and {ridge=}."
            )
        self.features, self.gamma, self.critic, self.ridge = features, gamma, critic, ridge
        self.solver = NAMED_SOLVERS[solver]() if isinstance(solver, str) else solver
        self.residual, self.intercept, self.whiten = residual or MixedResidual(), intercept, whiten
        self.automatic_optimization = self._adamw is not None
        del self.anchor
        self.theta = nn.Parameter(placeholder(), requires_grad=False)
        self.register_buffer("selected", torch.tensor(0))
        self.register_buffer("ratio_mean", torch.ones(2, dtype=torch.float64), persistent=False)
        for name in ("a", "b", "weighting"):
            self.register_buffer(name, placeholder(), persistent=False)

    @property
    def alpha(self) -> float:
        """The selected alpha."""
        return self.alphas[int(self.selected)]

    @property
    def needs_ratios(self) -> bool:
        """False for action values with one-step residuals alone."""
        return not hasattr(self.features, "on_steps") or self.alphas[-1] > 0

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
        if self.needs_ratios:
            data.require_ratios()
        size, self.encoder = fit_features(self.features, data), data.encoder
        if not self.theta.numel():
            self.theta = nn.Parameter(self.theta.new_zeros(len(self.alphas), size + self.intercept), False)

    def sums(self, batch: Tuples) -> System:
        """A batch's share of the moment equations."""
        return self.system(self._basis(batch))

    def system(self, basis: Basis, weight: Tensor | None = None, gram_share: float = 1.0) -> System:
        """The sums of a basis that is already evaluated, with ``[n]`` weights on its steps.

        ``gram_share`` is accepted from released calls, and has no effect: all steps are summed.
        """
        tuples, ratios, critic = basis.tuples, basis.ratios, self.critic_features(basis)
        weight = tuples.counted.to(critic) if weight is None else weight * tuples.counted
        tested = critic * weight[:, None]
        slope, offset = self.residual.moment_sums(tuples, ratios, tested, basis.before, basis.after, gamma=self.gamma)
        gram = critic_moment(critic, tested * ratios[0, :, None]) if self.whiten else critic.new_zeros(0)
        return System(tuples.counted.sum().to(weight), weight.sum(), slope, offset, gram)

    def critic_features(self, basis: Basis) -> Tensor:
        """The ``[n, J]`` functions that residuals are tested against."""
        if self.critic is None:
            return basis.before
        ahead = self.critic.eval()(basis.before[:, :-1] if self.intercept else basis.before)
        return adaptive_critic(basis.before, ahead[:, 0], ahead[:, 1], gamma=self.gamma)

    def conclude(self, *totals: Tensor) -> None:
        """Mix the moments for each alpha, and call the solver."""
        self._mix(System(*totals))
        theta = self.solver.solve(self.moments, self._ridges(), self._log_losses if self.board.loggers else None)
        self.theta = nn.Parameter(theta, requires_grad=False)

    def steps_over(self, batches: Iterable[Tuples]) -> Iterable[Any]:
        """What a Trainer goes through: AdamW's iterations, each on all of the batches."""
        return batches if self._adamw is None else FullBatchSteps(batches, self._adamw.iterations)

    def configure_optimizers(self) -> Any:
        """AdamW on ``theta``. A scheduler for it needs ``interval="step"``."""
        return super().configure_optimizers() if self._adamw is None else self._adamw.optimizer(self.theta)

    def setup(self, stage: str) -> None:
        """Leave only ``theta`` to train, since DDP would wait for the critic's gradients."""
        super().setup(stage)
        if stage == "fit":
            self._held = [part.requires_grad_(False) for part in self.parameters() if part.requires_grad]
            self.theta.requires_grad_()

    def on_fit_start(self) -> None:
        """Give the other parameters back, now that DDP has chosen its own."""
        for part in vars(self).pop("_held"):
            part.requires_grad_()

    @torch.no_grad()
    def on_train_start(self) -> None:
        """Sum the moments. With a loader that did not come from ``steps_over``, the solver is called instead."""
        steps: Any = self.trainer.train_dataloader
        self.automatic_optimization = isinstance(steps, FullBatchSteps)
        if self.automatic_optimization:
            self._mix(self.ranks.total(map(self.sums, self._on_device(steps.source))))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Start from 0, whatever was fitted before."""
        if batch_idx == 0:
            self.theta.detach().zero_()
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: Any, batch_idx: int) -> Any:
        """The sum of all alphas' losses. It is the same on every rank."""
        if not self.automatic_optimization:
            return super().training_step(batch, batch_idx)
        losses = moment_loss(self.moments.at(self.theta), self.theta, self._ridges())
        if self.board.loggers and (batch_idx + 1) % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            self._log_losses(self.global_step, losses)
        return self.log_loss(losses.sum())

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """End after one epoch, with the validation run that selects alpha."""
        self.trainer.should_stop |= self.trainer.is_last_batch or self.global_step == self.trainer.max_steps

    def teardown(self, stage: str) -> None:
        """Give values without gradients from now on."""
        self.theta.requires_grad_(False).grad = None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Pass over the optimizer of format 1, which was not AdamW."""
        super().on_load_checkpoint(checkpoint)
        if "anchor" in checkpoint["state_dict"]:
            checkpoint["optimizer_states"] = []

    def validation_step(self, batch: Tuples, batch_idx: int) -> Any:
        """The sums from which ``AlphaSelection`` scores each alpha."""
        return {"score_sums": self.score_sums(batch)}

    def score_sums(self, batch: Tuples) -> ScoreSums:
        """Sum the critic's products with every candidate's one-step and two-step residuals."""
        basis = self._basis(batch)
        counted = basis.tuples.counted
        return score_sums(self.critic_features(basis)[counted], self._residuals(basis.times(self.theta.T))[:, counted])

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores: at the selected alpha, and at each."""
        values = self.values(batch.state)
        each = {f"alpha={alpha:g}": column for alpha, column in zip(self.alphas, values.T, strict=True)}
        return {"value": values[:, int(self.selected)], **each}

    @torch.no_grad()
    def influence(self, data: EpisodesDataModule, *, self_normalized: bool) -> Tensor:
        """Each cluster's first-order share of the sampling error of the selected ``theta``, as ``[C, D]``.

        It takes the critic, the behavior probabilities and alpha as given, and the solver as exact.
        """
        theta, alpha = self.theta[int(self.selected)][None], self.alpha

        def sums(batch: Tuples) -> list[Tensor]:
            batch = batch.to(self.device)
            basis, terms = self._basis(batch), []
            counted, values = basis.tuples.counted[:, None], basis.times(theta.T)
            critic = self.critic_features(basis) * counted
            for kept in ((1, 1), (0, 1), (1, 0)):
                residuals = self._residuals(values._replace(ratios=basis.ratios * theta.new_tensor(kept)[:, None]))
                terms.append(critic * at_alpha(residuals, alpha))
            weights = with_intercept(basis.ratios.T) * counted
            through_ratios = torch.stack([(terms[0] - without).sum(0) for without in terms[1:]])
            return [*(cluster_sums(part, batch.group, data.clusters) for part in (terms[0], weights)), through_ratios]

        moment, weights, through_ratios = data.tuples("fit").total(sums)
        size = weights[:, 2:]
        if self_normalized and not hasattr(self.features, "on_steps"):
            # A cluster with large ratios also raises the normalizers, which takes much of its effect back.
            moment = moment - (weights[:, :2] - size) @ through_ratios / size.sum()
        inverse = ridge_inverse(self.a[int(self.selected)], self._ridges()) @ self.weighting
        return centered_shares(moment, size[:, 0]) @ inverse.T

    @property
    def _adamw(self) -> AdamWSolver | None:
        """The solver, if a Trainer can take its steps."""
        solver: Any = self.solver
        return solver if type(solver).solve is AdamWSolver.solve and solver.iterations else None

    def _mix(self, system: System) -> None:
        alphas, self.weighting = system.slope.new_tensor(self.alphas)[:, None, None], system.weighting()
        self.a = self.weighting @ at_alpha(system.slope, alphas)
        self.b = (self.weighting @ at_alpha(system.offset, alphas))[..., 0]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        state_dict.pop(f"{prefix}anchor", None)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _basis(self, batch: Tuples) -> Basis:
        basis = basis_of(self.features, batch, self.intercept)
        return (
            basis if basis.tuples.given_action else basis._replace(ratios=self_normalize(basis.ratios, self.ratio_mean))
        )

    def _residuals(self, values: Basis) -> Tensor:
        """The ``[2, n, K]`` residuals of ``K`` value functions."""
        reward = values.tuples.episodes.reward[:, None]
        ends = self.residual(values.tuples, values.ratios, reward, values.before, values.after, self.gamma)
        return ends.expand(2, -1, -1)

    def _ridges(self) -> Tensor:
        ridges = self.a.new_full(self.a.shape[-1:], self.ridge)
        if self.intercept:
            ridges[-1] = 0
        return ridges

    def _log_losses(self, iteration: int, losses: Tensor) -> None:
        named = {f"loss/alpha={alpha:g}": loss for alpha, loss in zip(self.alphas, losses.tolist(), strict=True)}
        self.board.log(named, iteration)
