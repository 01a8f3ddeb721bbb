"""The paper's method, stage by stage."""

import copy
import warnings
from collections.abc import Sequence
from itertools import permutations
from typing import Any, Literal

from lightning.pytorch import Callback
from torch import Tensor, nn

from mixedac_pl.callbacks.alpha import AlphaSelection
from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries, Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.fixed import RandomFeatures
from mixedac_pl.modules.networks import placeholder
from mixedac_pl.modules.residuals import Residual
from mixedac_pl.modules.solvers import Solver
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.modules.value import ALPHA_GRID, MixedACValueModule

_RULES = ("critic_scaled", "studentized")


class MixedAC(WholeFit):
    """Fits the behavior model, the critic and a value function for each alpha, and then selects one.

    Args:
        gamma: The discount.
        features: The feature map, ``RandomFeatures()`` by default.
        behavior: A model of the behavior policy. None takes the log's probabilities, or without any, the paper's model.
        critic: ``"adaptive"``, a conditional-mean module with other settings, or ``"current"`` for no predictions.
        alphas: The weight of the two-step residual: one, or a grid.
        selection: ``"critic_scaled"`` scores the grid on a third of the episodes. ``"studentized"`` averages over
            the six assignments of three folds, and then refits on two. None fits on two and takes the lowest alpha.
        ridge: The penalty on the coefficients.
        solver: ``"adamw"``, ``"exact"`` or a solver.
        self_normalize: Whether to divide the ratios by their means.
        residual: The paper's by default.
        intercept: Add a constant feature that the ridge leaves alone.
        whiten: Decorrelate the critic's coordinates.

    Attributes:
        value: The value module.
        scores: The selection rule's score for each alpha.
        ratio_diagnostics: The fit split's ratio statistics, of ``one_step`` and ``two_step``.
    """

    scores: Tensor
    reads_queries = False

    def __init__(
        self,
        gamma: float = 0.9,
        features: nn.Module | None = None,
        behavior: BehaviorModel | None = None,
        critic: Literal["adaptive", "current"] | ConditionalMeanModule = "adaptive",
        alphas: float | Sequence[float] = ALPHA_GRID,
        selection: Literal["critic_scaled", "studentized"] | None = "critic_scaled",
        ridge: float = 1e-5,
        solver: Literal["adamw", "exact"] | Solver = "adamw",
        self_normalize: bool = True,
        residual: Residual | None = None,
        intercept: bool = False,
        whiten: bool = False,
    ) -> None:
        super().__init__()
        if selection not in (*_RULES, None):
            raise InputError(f"selection is {selection!r}. Choose critic_scaled, studentized or None.")
        if isinstance(critic, str) and critic not in ("adaptive", "current"):
            raise InputError(f"critic is {critic!r}. Choose adaptive or current, or give a ConditionalMeanModule.")
        self.features = RandomFeatures() if features is None else features
        self.critic = ConditionalMeanModule() if critic == "adaptive" else critic
        adaptive = self.critic if isinstance(self.critic, ConditionalMeanModule) else None
        if adaptive is not None:
            adaptive.features = self.features
        self.value = MixedACValueModule(
            self.features, gamma, alphas, adaptive, ridge, solver, residual, intercept, whiten
        )
        self.gamma, self.behavior, self.alphas, self.selection = gamma, behavior, self.value.alphas, selection
        self.ridge, self.solver, self.self_normalize = ridge, solver, self_normalize
        self.residual, self.intercept, self.whiten = residual, intercept, whiten
        self.holds_out = selection == "critic_scaled"
        self.ratio_diagnostics: dict[str, dict[str, float]] = {}
        self.register_buffer("scores", placeholder())

    def prepare(self, data: EpisodesDataModule) -> None:
        """Refuse a log that cannot serve, and choose the paper's model of a behavior policy that is not known."""
        if self.value.needs_ratios:
            data.require_ratios()
        if self.holds_out and not data.with_validation(True).validates:
            raise InputError("The critic_scaled rule needs a third split. Set the data module's validation to true.")
        layout, self.encoder = data.layout, data.encoder
        if self.behavior is not None or layout.behavior_logprob is not None or not data.has_ratios:
            self.fitted = None
        elif self.fitted is None:
            self.fitted = SoftmaxBehavior() if layout.discrete else MixtureBehavior(seed=data.seed)

    def trained_stages(self, data: EpisodesDataModule) -> Sequence[str]:
        """The behavior model, learned features, the critic and the value module under AdamW, if there are any."""
        stages = {
            "behavior": self._behavior,
            "features": learner_of(self.features, self.gamma),
            "critic": self.value.critic,
            "value": self.value if self.value.automatic_optimization else None,
        }
        return [name for name, stage in stages.items() if stage is not None]

    def validation_scores(self, data: EpisodesDataModule) -> Sequence[str]:
        """Both rules' scores of each alpha."""
        return [f"{rule}/alpha={alpha:g}" for rule in _RULES for alpha in self.alphas] if data.validates else []

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log alone."""
        data = data.with_ranks(runner.ranks)
        self.prepare(data)
        data = self.view_of(data)
        self.to(runner.ranks.device)
        if self._behavior is not None and data.has_ratios:
            runner.fit("behavior", self._behavior, data)
        if (learner := learner_of(self.features, self.gamma)) is not None:
            runner.fit("features", learner, data)

        selection = AlphaSelection(self.selection, average=6 if self.selection == "studentized" else 1)
        if self.selection == "studentized":
            for number, (critic, fit, val) in enumerate(permutations(data.folds(3)), 1):
                assigned = data.with_splits(critic=critic, fit=fit, val=val)
                self._fit_value(copy.deepcopy(self.value), runner, assigned, selection, f"assignment{number}-")
        self._fit_value(self.value, runner, data, selection if self.holds_out else None)
        if self.selection is not None:
            self.scores = selection.scores(self.selection)
            self.value.selected.fill_(selection.best)

    def attach(self, data: EpisodesDataModule) -> None:
        """Put the behavior model, if there is one, into the ratios."""
        data.use_behavior(None if self._behavior is None else self._behavior.log_prob)

    def chosen(self) -> dict[str, Any]:
        """The selected alpha."""
        return {"alpha": self.value.alpha}

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states at the selected alpha."""
        return self.value.forward(state)

    def normalize_ratios(self, mean: Tensor) -> None:
        """Pass the normalizers on to the value module."""
        self.value.normalize_ratios(mean)

    def configure_callbacks(self) -> list[Callback]:
        """Score validation runs too, without selecting again."""
        for given in self.trainer.callbacks:  # type: ignore[attr-defined]
            rule, normalize = getattr(given, "rule", None), getattr(given, "normalize", self.self_normalize)
            is_replaced = type(given) in (AlphaSelection, SelfNormalizedRatios)
            if is_replaced and (rule not in (None, self.selection) or normalize != self.self_normalize):
                message = f"{type(given).__name__} has no effect here: set selection and self_normalize on MixedAC."
                warnings.warn(message, stacklevel=1)
        return [*super().configure_callbacks(), SelfNormalizedRatios(self.self_normalize), AlphaSelection(rule=None)]

    def validation_step(self, batch: Tuples, batch_idx: int) -> Any:
        """The sums behind the alpha scores."""
        return self.value.validation_step(batch, batch_idx)

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The values at the selected alpha, and at each."""
        return self.value.test_step(batch, batch_idx)

    @property
    def _behavior(self) -> Any:
        return self.fitted if self.behavior is None else self.behavior

    def _fit_value(
        self,
        value: MixedACValueModule,
        runner: StageRunner,
        data: EpisodesDataModule,
        selection: AlphaSelection | None,
        prefix: str = "",
    ) -> None:
        if value.critic is not None:
            runner.fit(f"{prefix}critic", value.critic, data)
        ratios = [SelfNormalizedRatios(self.self_normalize)] if data.has_ratios else []
        runner.fit(f"{prefix}value", value, data, ratios)
        self.ratio_diagnostics, fit_mean = ratios[0].diagnostics["fit"] if ratios else {}, value.ratio_mean
        if selection is not None:
            board, batches = runner.board(f"{prefix}selection"), data.tuples("val")
            with runner.profiler.profile(f"{prefix}selection/pass"):
                for callback in ratios:
                    callback.measure("val", board, value, batches)
                selection.validate(board, value, batches)
            value.normalize_ratios(fit_mean)
