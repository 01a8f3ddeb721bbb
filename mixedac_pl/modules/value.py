"""The value stage of Mixed-AC."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from mixedac_pl.auto.single_map import SingleMap
from mixedac_pl.callbacks.board import Dashboard
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries, Tuples
from mixedac_pl.datamodules.loaders import FullBatchSteps
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.functional.moments import Moments, adaptive_critic, moment_loss
from mixedac_pl.functional.scores import ScoreSums, score_sums
from mixedac_pl.functional.solvers import Preconditioned, preconditioned
from mixedac_pl.functional.system import System
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.metrics.scores import AlphaScores
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.basis import Basis, basis_of, sees_action, with_intercept
from mixedac_pl.modules.features.default import AutoFeatures, Standardized
from mixedac_pl.modules.features.fixed import RandomFeatures, fit_features
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.recipe import moment_system
from mixedac_pl.modules.residuals import CenteredResidual, MixedResidual, Residual
from mixedac_pl.modules.solvers import AdamWSolver, Solver, SolverStep, solver_of
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.value_function import ValueFunction

ALPHA_GRID = (0.0, 0.25, 0.5, 0.75, 1.0)
_PUBLISHED_RIDGE = 1e-5
# The features of this many steps stay in the processor's cache, which nearly halves the time of a pass.
_CACHED_STEPS = 2048


class MixedACValueModule(ValueFunction):
    """Fits ``V(s) = theta . phi(s)`` by minimizing ``|mean z(S) r_alpha(theta)|^2 + ridge |theta|^2``.

    The residual is affine in ``theta``, so one pass gives the loss for every ``theta`` and every alpha. Training is
    that pass, and then one epoch in which the Trainer steps AdamW on this loss. Any other solver takes a single step.

    Unless it is ``published``, it adds a constant feature, whitens the moments, fits all episodes and cross-validates
    the ridge. It ends by correcting the values with their held-out residuals, which gives ``estimate``.

    Args:
        features: The feature map ``phi``. None takes the critic's, or else ``AutoFeatures()``. ``ActionFeatures`` give
            action values, whose first step needs no ratio.
        gamma: The discount.
        alphas: The weight of the two-step residual: one, or a grid to fit at once.
        critic: A conditional-mean module, for the adaptive critic. One that has no weights yet is trained first. None
            tests against ``phi`` alone.
        ridge: The penalty on ``theta``. None chooses it on held-out episodes, or if ``published``, takes 1e-5.
        solver: ``"adamw"``, ``"exact"`` or a solver.
        residual: ``CenteredResidual()`` by default, or if ``published``, ``MixedResidual()``.
        intercept: Give the published estimator a constant feature too, which the ridge leaves alone.
        whiten: Decorrelate the coordinates of the published estimator's critic too.
        published: The paper's estimator to the letter, on the fit split alone. Its settings have to be tuned on true
            values, and it gives no interval.

    Attributes:
        theta: ``[K, D]``, one row for each alpha.
        coordinates: ``[K, D]``, what AdamW steps unless it is ``published``: ``theta`` in axes that whiten the loss.
        selected: The index of the alpha that ``forward`` uses.
        at_once: Whether even AdamW takes all its iterations in one step of the Trainer, which is ten times faster.
    """

    selected: Tensor
    ratio_mean: Tensor
    held_out_theta: Tensor
    at_once = False

    def __init__(
        self,
        features: nn.Module | None = None,
        gamma: float = 0.9,
        alphas: float | Sequence[float] = ALPHA_GRID,
        critic: ConditionalMeanModule | None = None,
        ridge: float | None = None,
        solver: Literal["adamw", "exact"] | Solver = "adamw",
        residual: Residual | None = None,
        intercept: bool = False,
        whiten: bool = False,
        published: bool = False,
    ) -> None:
        super().__init__()
        self.alphas = tuple(sorted(map(float, np.ravel(alphas))))
        if not self.alphas or not all(0 <= weight <= 1 for weight in (gamma, *self.alphas)) or not (ridge or 0) >= 0:
            raise InputError(
                f"gamma and each alpha must lie in [0, 1], and ridge must not be negative. Got {gamma=},"
                f" {alphas=} and {ridge=}."
            )
        features = getattr(critic, "features", None) if features is None else features
        self.features = (RandomFeatures() if published else AutoFeatures()) if features is None else features
        if critic is not None and critic.features is None:
            critic.features = self.features
        self.gamma, self.critic, self.solver = float(gamma), critic, solver_of(solver, published)
        self.ridge = _PUBLISHED_RIDGE if published and ridge is None else ridge
        self.residual = residual or (MixedResidual() if published else CenteredResidual())
        self.intercept, self.whiten, self.published = intercept, whiten, published
        self.theta = nn.Parameter(placeholder(), requires_grad=False)
        self.coordinates = None if published else nn.Parameter(placeholder(), requires_grad=False)
        self.standardized = None if published else Standardized(self.features)
        self.register_buffer("selected", torch.tensor(0, device="cpu"))
        self.register_buffer("ratio_mean", torch.ones(2, dtype=torch.float64, device="cpu"), persistent=False)
        self.register_buffer("held_out_theta", placeholder(), persistent=not published)
        self._data: EpisodesDataModule | None = None
        self.has_ratios = True

    @property
    def alpha(self) -> float:
        """The selected alpha."""
        return self.alphas[int(self.selected)]

    @property
    def needs_ratios(self) -> bool:
        """False for action values, unless they are the published estimator's and have a second step."""
        if self.published:
            return not sees_action(self.features) or self.alphas[-1] > 0
        return not (sees_action(self.features) or isinstance(self.features, AutoFeatures))

    def chosen(self) -> dict[str, Any]:
        """The selected alpha, and any ridge that was chosen with it."""
        if self.ridge is not None or self.estimate is None:
            return {"alpha": self.alpha}
        return {"alpha": self.alpha, "ridge": self.estimate.diagnostics.chosen["ridge"]}

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states at the selected alpha, with their correction if there is one."""
        return self.values(state)[:, int(self.selected)] if self.fitted is None else self.fitted(state)

    def values(self, state: Tensor) -> Tensor:
        """The ``[m, K]`` values ``theta . phi`` at every alpha, before any correction."""
        return self.basis(state) @ self.theta.T

    def basis(self, state: Tensor) -> Tensor:
        """The ``[m, D]`` features, with the constant last if there is one."""
        return with_intercept(self._map(state), self._has_intercept)

    def basis_on(self, batch: Tuples) -> Basis:
        """The features before and after some steps, with their normalized ratios."""
        return basis_of(self._map, batch, self._has_intercept).normalized(self.ratio_mean)

    def critic_features(self, basis: Basis) -> Tensor:
        """The ``[n, J]`` functions that residuals are tested against."""
        if self.critic is None:
            return basis.before
        present, scaling = basis.before[:, :-1] if self._has_intercept else basis.before, self.standardized
        if scaling is None:
            ahead = self.critic.eval()(present)
        else:
            # A prediction is tested only on episodes that it was not trained on.
            is_disjoint = ~torch.isin(basis.tuples.group, self._critic_groups.to(present.device))
            ahead = scaling.apply_to(self.critic.eval()(scaling.undo(present))) * is_disjoint[:, None, None]
        return adaptive_critic(basis.before, ahead[:, 0], ahead[:, 1], gamma=self.gamma)

    def residuals(self, values: Basis) -> Tensor:
        """The ``[2, n, K]`` one-step and two-step residuals of ``K`` value functions."""
        reward = values.tuples.episodes.reward[:, None]
        ends = self.residual(values.tuples, values.ratios, reward, values.before, values.after, self.gamma)
        return ends.expand(2, -1, -1)

    def sums(self, batch: Tuples) -> System:
        """A batch's share of the published estimator's moment equations."""
        basis = self.basis_on(batch)
        return moment_system(basis, self.critic_features(basis), self.residual, self.gamma, whiten=self.whiten)

    def normalize_ratios(self, statistics: dict[str, dict[str, float]]) -> None:
        """Divide the one-step and two-step ratios by their means from now on."""
        self.ratio_mean = self.ratio_mean.new_tensor([statistics[span]["mean"] for span in ("one_step", "two_step")])

    def prepare(self, data: EpisodesDataModule) -> None:
        """Fit the feature map, train whatever is still blank, and size ``theta``."""
        if self.needs_ratios:
            data.require_ratios()
        if (learner := learner_of(self.features, self.gamma)) is not None:
            StageRunner(data.ranks).fit("features", learner, data)
        size = fit_features(self.features, data) + self._has_intercept
        if self.critic is not None and self.critic.is_blank:
            StageRunner(data.ranks).fit("critic", self.critic, data)
        self._data = data
        self.encoder = data.encoder
        self._meet(data)
        if self.standardized is not None:
            self.standardized.fit(data.summarize_states().sample)
            self.held_out_theta = self.theta.new_zeros(len(self.alphas), size)
        for parameter in (self.theta, self._stepped):
            parameter.data = parameter.new_zeros(len(self.alphas), size)

    def batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The solver's steps, each of which rests on a whole split."""
        adamw = self._adamw
        return FullBatchSteps(data.tuples("fit", _CACHED_STEPS), 1 if adamw is None else adamw.iterations)

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """The validation split's tuples."""
        self._meet(data)
        return data.tuples("val") if data.validates else []

    def setup(self, stage: str) -> None:
        """Leave only one parameter to train, since DDP would wait for the critic's gradients."""
        super().setup(stage)
        if stage == "fit":
            self.train_only(self._stepped)

    def configure_optimizers(self) -> Any:
        """AdamW, for which a scheduler needs ``interval="step"``. Any other solver, or a loader, gets one step."""
        if (adamw := self._adamw) is not None and self._data is not None:
            return adamw.optimizer(self._stepped)
        return SolverStep(self._stepped, lambda: self.solver.solve(*self._loss_terms))

    @torch.no_grad()
    def on_train_start(self) -> None:
        """Make the pass that gives the loss."""
        loader: Any = self.trainer.train_dataloader
        batches = [*map(self.trainer.strategy.batch_to_device, loader)] if self._data is None else loader.source
        self.fitted = self.estimate = None
        if self.published:
            self._begin_published(self.ranks.total(map(self.sums, batches)), self._data is None)
        else:
            self._begin(self._data or self._prepared_from(batches))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Start from 0, whatever was fitted before."""
        if batch_idx == 0:
            self._stepped.detach().zero_()
            self.trainer.optimizers[0].state.clear()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        """The sum of all alphas' losses. It is the same on every rank."""
        moments, ridge = self._loss_terms
        losses = moment_loss(moments.at(self._stepped), self._stepped, ridge)
        if self.loggers and (batch_idx + 1) % max(self.trainer.log_every_n_steps, 1) == 0:  # type: ignore[attr-defined]
            named = {f"loss/alpha={alpha:g}": loss for alpha, loss in zip(self.alphas, losses.tolist(), strict=True)}
            Dashboard.of(self.trainer).log(named, self.global_step)
        return self.log_loss(losses.sum())

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        """Keep ``theta`` in step. End after one epoch, with the validation run that selects alpha."""
        if self.coordinates is not None:
            self.theta.copy_(self._axes.theta(self.coordinates))
        is_solved = isinstance(self.trainer.optimizers[0], SolverStep)
        self.trainer.should_stop |= (
            is_solved or self.trainer.is_last_batch or self.global_step == self.trainer.max_steps
        )

    def on_validation_epoch_start(self) -> None:
        """Begin the sums."""
        self._scores = Dashboard.of(self.trainer).metric(AlphaScores, self.alphas)

    def validation_step(self, batch: Tuples, batch_idx: int) -> Any:
        """The sums from which ``AlphaSelection`` scores each alpha."""
        self._scores.update(sums := self.score_sums(batch))
        return {"score_sums": sums}

    def on_validation_epoch_end(self) -> None:
        """Log the selected alpha's ``critic_scaled`` score as ``val_loss``."""
        self.log_loss(self._scores.compute()["critic_scaled"].reshape(-1)[self.selected], "val_loss")

    def score_sums(self, batch: Tuples) -> ScoreSums:
        """Sum the critic's products with each alpha's residuals, as fitted without the validation split."""
        basis, theta = self.basis_on(batch), self.held_out_theta if self.held_out_theta.numel() else self.theta
        counted = basis.tuples.counted
        return score_sums(self.critic_features(basis)[counted], self.residuals(basis.times(theta.T))[:, counted])

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        """Correct and check the selected alpha's fit."""
        if not self.published:
            estimate = self._single.estimate(self.theta[int(self.selected)], int(self.selected), self.level)
            ridge = float(f"{self._single.ridges[int(self.selected)] / self._single.system.steps:.2g}")
            chosen = estimate.diagnostics.chosen | {"ridge": ridge}
            self.estimate = replace(estimate, diagnostics=replace(estimate.diagnostics, chosen=chosen))
            self.fitted = estimate.model  # type: ignore[assignment]

    def teardown(self, stage: str) -> None:
        """Give values without gradients from now on, and let go of the log."""
        self._stepped.requires_grad_(False).grad = None
        self._data = None
        vars(self).pop("_single", None)

    def figures(self) -> dict[str, float]:
        """Also J at each alpha."""
        return super().figures() | self.mean_values(self.datamodule)  # type: ignore[arg-type]

    @torch.no_grad()
    def mean_values(self, data: EpisodesDataModule) -> dict[str, float]:
        """J at each alpha, before any correction, by its tag."""
        means = data.mean_of(lambda state: self.values(state.to(self.device)))
        return {f"J/alpha={alpha:g}": mean for alpha, mean in zip(self.alphas, means.tolist(), strict=True)}

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values that ``EvaluationMetrics`` scores: the answer, and those at each alpha."""
        each = zip(self.alphas, self.values(batch.state).T, strict=True)
        return super().test_step(batch, batch_idx) | {f"alpha={alpha:g}": column for alpha, column in each}

    def _meet(self, data: EpisodesDataModule) -> None:
        """Note what the callbacks and the critic need to know of a log."""
        self.has_ratios = data.has_ratios
        if self.critic is not None and not self.published:
            self._critic_groups = data.groups("critic")

    def _begin_published(self, system: System, is_unsized: bool) -> None:
        self.system, size = system, system.slope.shape[-1]
        self.moments = system.moments(self.alphas)
        self.penalty = with_intercept(system.slope.new_ones(size - self.intercept), self.intercept, 0.0) * (
            self.ridge or 0
        )
        self._loss_terms: tuple[Moments, Tensor | float] = self.moments, self.penalty
        if is_unsized:
            self.theta.data = self.theta.new_zeros(len(self.alphas), size)

    def _begin(self, data: EpisodesDataModule) -> None:
        settings = self.residual, self.gamma, self.alphas, self.ridge, self.ratio_mean
        self._single = single = SingleMap(data, self._map, self.critic_features, *settings)  # type: ignore[arg-type]
        self.selected.copy_(single.scores.argmin())
        if data.validates:
            self.held_out_theta = single.fitted_to(data.training_groups)
        self.moments, ridges = single.system.moments(self.alphas), single.ridges[:, None] / single.system.steps
        self.penalty = with_intercept(ridges.expand(-1, self.theta.shape[1] - 1), value=0.0)
        self._axes: Preconditioned = preconditioned(self.moments, self.penalty)
        self._loss_terms = self._axes.moments, 0.0

    def _prepared_from(self, batches: Sequence[Tuples]) -> EpisodesDataModule:
        if self.ranks.size > 1:
            raise InputError("Several processes need one of the data modules in mixedac_pl.datamodules, not a loader.")
        log = Episodes.concatenate([batch.episodes.to("cpu") for batch in batches])
        self.prepare(data := InMemoryDataModule(log).with_ranks(self.ranks))
        return data

    @property
    def _map(self) -> nn.Module:
        return self.features if self.standardized is None else self.standardized

    @property
    def _has_intercept(self) -> bool:
        return self.intercept or not self.published

    @property
    def _stepped(self) -> nn.Parameter:
        return self.theta if self.coordinates is None else self.coordinates

    @property
    def _adamw(self) -> AdamWSolver | None:
        """The solver, if the Trainer is to take its steps."""
        solver: Any = self.solver
        return solver if type(solver).solve is AdamWSolver.solve and solver.iterations and not self.at_once else None
