"""Mixed-AC, with all its stages."""

import copy
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any, Literal

from lightning.pytorch import Callback
from torch import Tensor, nn

from mixedac_pl.callbacks.alpha import AlphaSelection
from mixedac_pl.callbacks.ratios import SelfNormalizedRatios
from mixedac_pl.datamodules.base import EpisodesDataModule
from mixedac_pl.datamodules.batches import Queries, Tuples
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate
from mixedac_pl.modules.behavior.base import BehaviorModel, MixtureBehavior, SoftmaxBehavior
from mixedac_pl.modules.behavior.stacked import CrossFitBehavior
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.feature_learner import learner_of
from mixedac_pl.modules.features.actions import ActionFeatures
from mixedac_pl.modules.features.default import AutoFeatures
from mixedac_pl.modules.features.fixed import fit_features
from mixedac_pl.modules.networks import Perceptron, placeholder
from mixedac_pl.modules.residuals import Residual
from mixedac_pl.modules.solvers import Solver
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.modules.training.whole_fit import WholeFit
from mixedac_pl.modules.value import ALPHA_GRID, MixedACValueModule

# The critic only has to point the moments the right way, so beyond this many steps the fit has more use for them.
_CRITIC_STEPS = 4000


class MixedAC(WholeFit):
    """Fits the behavior model, the critic and a value function for each alpha, and then selects one.

    It needs no tuning, and its ``estimate`` has J with an interval, the checks against the log and the warnings.

    Args:
        gamma: The discount.
        features: The feature map: ``AutoFeatures()`` by default, or if ``published``, ``RandomFeatures()``.
        behavior: A model of the behavior policy. None takes the log's probabilities. Without any it is
            ``CrossFitBehavior``, or if ``published``, the paper's model.
        critic: ``"adaptive"``, a conditional-mean module with other settings, or ``"current"`` for no predictions.
        alphas: The weight of the two-step residual: one, or a grid.
        selection: ``"critic_scaled"`` scores the grid on a third of the episodes. ``"studentized"`` averages over
            the six assignments of three folds. None leaves it to the score that chooses the ridge, or if
            ``published``, takes the lowest alpha.
        ridge: The penalty on the coefficients. None chooses it on held-out episodes, or if ``published``, takes 1e-5.
        solver: ``"adamw"``, ``"exact"`` or a solver.
        self_normalize: Whether to divide the ratios by their means.
        residual: ``CenteredResidual()`` by default, or if ``published``, ``MixedResidual()``.
        intercept: Give the published estimator a constant feature too, which the ridge leaves alone.
        whiten: Decorrelate the coordinates of the published estimator's critic too.
        published: The paper's estimator to the letter. Its settings have to be tuned on true values, and it gives no
            ``estimate``.

    Attributes:
        value: The value module.
        scores: The selection rule's score for each alpha.
        ratio_diagnostics: The fit split's ratio statistics, of ``one_step`` and ``two_step``.
    """

    scores: Tensor

    def __init__(
        self,
        gamma: float = 0.9,
        features: nn.Module | None = None,
        behavior: BehaviorModel | None = None,
        critic: Literal["adaptive", "current"] | ConditionalMeanModule = "adaptive",
        alphas: float | Sequence[float] = ALPHA_GRID,
        selection: Literal["critic_scaled", "studentized"] | None = "critic_scaled",
        ridge: float | None = None,
        solver: Literal["adamw", "exact"] | Solver = "adamw",
        self_normalize: bool = True,
        residual: Residual | None = None,
        intercept: bool = False,
        whiten: bool = False,
        published: bool = False,
    ) -> None:
        super().__init__()
        if selection not in ("critic_scaled", "studentized", None):
            raise InputError(f"selection is {selection!r}. Choose critic_scaled, studentized or None.")
        if isinstance(critic, str) and critic not in ("adaptive", "current"):
            raise InputError(f"critic is {critic!r}. Choose adaptive or current, or give a ConditionalMeanModule.")
        self.critic = ConditionalMeanModule() if critic == "adaptive" else critic
        adaptive = self.critic if isinstance(self.critic, ConditionalMeanModule) else None
        if adaptive is not None:
            adaptive.features = features
        self.value = MixedACValueModule(
            features, gamma, alphas, adaptive, ridge, solver, residual, intercept, whiten, published
        )
        self.features, self.alphas, self.ridge = self.value.features, self.value.alphas, self.value.ridge
        self.gamma, self.behavior, self.selection, self.solver = gamma, behavior, selection, solver
        self.self_normalize, self.residual, self.intercept, self.whiten = self_normalize, residual, intercept, whiten
        self.published, self.reads_queries, self.holds_out = published, not published, selection == "critic_scaled"
        self.ratio_diagnostics: dict[str, dict[str, float]] = {}
        self.register_buffer("scores", placeholder())

    @property
    def estimate(self) -> Estimate | None:
        """The value module's."""
        return self.value.estimate

    @estimate.setter
    def estimate(self, found: Estimate | None) -> None:
        """The value module keeps its own."""

    def prepare(self, data: EpisodesDataModule) -> None:
        """Refuse a log that cannot serve, and choose a model of a behavior policy that is not known."""
        if self.value.needs_ratios:
            data.require_ratios()
        if self.holds_out and not data.with_validation(True).validates:
            raise InputError("The critic_scaled rule needs a third split. Set the data module's validation to true.")
        layout, self.encoder = data.layout, data.encoder
        if self.behavior is not None or layout.behavior_logprob is not None or not data.has_ratios:
            self.fitted = None
        elif self.fitted is None and not self.published:
            self.fitted = CrossFitBehavior(seed=data.seed)
        elif self.fitted is None:
            self.fitted = SoftmaxBehavior() if layout.discrete else MixtureBehavior(seed=data.seed)

    def run_stages(self, runner: StageRunner, data: EpisodesDataModule) -> None:
        """Fit, from the log and the states to be valued. Their reference values play no part."""
        data = data.with_ranks(runner.ranks)
        self.prepare(data)
        data = self.view_of(data)
        if not self.published:
            self._forget()
        self.to(runner.ranks.device)
        self.value.at_once = self.published and runner.trainer is None
        if self._behavior is not None and data.has_ratios:
            # It sees all episodes.
            runner.fit("behavior", self._behavior, data.with_splits())
        if (learner := learner_of(self.features, self.gamma)) is not None:
            runner.fit("features", learner, data)

        selection = AlphaSelection(self.selection, average=6 if self.selection == "studentized" else 1)
        if self.selection == "studentized":
            unlogged = replace(runner, loggers=())
            for number, (critic, fit, val) in enumerate(permutations(data.folds(3)), 1):
                assigned = data.with_splits(critic=critic, fit=fit, val=val)
                self._fit_value(copy.deepcopy(self.value), unlogged, assigned, [selection], f"assignment{number}-")
            selection.draw(runner.board(), self.alphas)
            self._fit_value(self.value, runner, data, [_Selected(selection.best)])
        else:
            self._fit_value(self.value, runner, data, [selection] * self.holds_out)
        if self.selection is not None:
            self.scores = selection.scores(self.selection)

    def attach(self, data: EpisodesDataModule) -> None:
        """Put the behavior model, if there is one, into the ratios."""
        data.use_behavior(None if self._behavior is None else self._behavior.log_prob)

    def chosen(self) -> dict[str, Any]:
        """The selected alpha, and any ridge that was chosen with it."""
        return self.value.chosen()

    def forward(self, state: Tensor) -> Tensor:
        """The ``[m]`` values of ``[m, d]`` states at the selected alpha."""
        return self.value.forward(state)

    def figures(self) -> dict[str, float]:
        """Also J at each alpha."""
        return super().figures() | self.value.mean_values(self._data)

    @property
    def has_ratios(self) -> bool:
        """Whether there are ratios to normalize."""
        return self.value.has_ratios

    def normalize_ratios(self, statistics: dict[str, dict[str, float]]) -> None:
        """Pass the normalizers on to the value module."""
        self.value.normalize_ratios(statistics)

    def configure_callbacks(self) -> list[Callback]:
        """Score validation runs too, without selecting again."""
        for given in self.trainer.callbacks:  # type: ignore[attr-defined]
            rule, normalize = getattr(given, "rule", None), getattr(given, "normalize", self.self_normalize)
            is_replaced = type(given) in (AlphaSelection, SelfNormalizedRatios)
            if is_replaced and (rule not in (None, self.selection) or normalize != self.self_normalize):
                message = f"{type(given).__name__} has no effect here: set selection and self_normalize on MixedAC."
                warnings.warn(message, stacklevel=1)
        if self.trainer.state.fn == "validate":
            return [SelfNormalizedRatios(self.self_normalize), AlphaSelection(rule=None)]
        return super().configure_callbacks()

    def val_batches(self, data: EpisodesDataModule) -> Iterable[Any]:
        """Those of the value module. In a fit, that stage has seen them."""
        return [] if self._is_fitting else self.value.val_batches(self.view_of(data))

    def validation_step(self, batch: Tuples, batch_idx: int) -> Any:
        """The sums behind the alpha scores."""
        return {"score_sums": self.value.score_sums(batch)}

    def test_step(self, batch: Queries, batch_idx: int) -> dict[str, Tensor]:
        """The answer, and the values at each alpha."""
        return self.value.test_step(batch, batch_idx)

    @property
    def _behavior(self) -> Any:
        return self.fitted if self.behavior is None else self.behavior

    @property
    def _value_model(self) -> Any:
        return self.value.fitted

    def _forget(self) -> None:
        """Drop what an earlier fit took from its log and target, which need not be this one's."""
        if isinstance(self.features, AutoFeatures | ActionFeatures):
            self.features.forget()
        if (critic := self.value.critic) is not None and isinstance(critic.predictor, Perceptron):
            critic.predictor = Perceptron(critic.predictor.hidden)

    def _fit_value(
        self,
        value: MixedACValueModule,
        runner: StageRunner,
        data: EpisodesDataModule,
        selecting: Sequence[Callback],
        prefix: str = "",
    ) -> None:
        fit_features(value.features, data)
        if not self.published:
            data = data.with_critic_steps(_CRITIC_STEPS)
        if value.critic is not None:
            runner.fit(f"{prefix}critic", value.critic, data)
        ratios = SelfNormalizedRatios(self.self_normalize)
        runner.fit(f"{prefix}value", value, data, [ratios, *selecting])
        self.ratio_diagnostics = ratios.diagnostics.get("fit", {})
        if self.ratio_diagnostics and self.self_normalize:
            # The validation split's were the last to be set.
            value.normalize_ratios(self.ratio_diagnostics)


class _Selected(Callback):
    """Gives a value module an alpha that was selected beforehand."""

    def __init__(self, index: int) -> None:
        self.index = index

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        pl_module.selected.fill_(self.index)
