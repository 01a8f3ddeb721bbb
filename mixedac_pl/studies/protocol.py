"""The paper's way of putting a method to a log. Each fit is made once, and shared by all studies that need it."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import InputError
from mixedac_pl.estimates import Estimate, Task
from mixedac_pl.evaluation.paper import PaperEstimator
from mixedac_pl.logs.episodes import Episodes
from mixedac_pl.modules.critic import ConditionalMeanModule
from mixedac_pl.modules.features.fixed import RandomFeatures
from mixedac_pl.modules.training.runner import StageRunner
from mixedac_pl.studies.building import build
from mixedac_pl.studies.study import Method, Trial

# On these problems the paper's behavior model is misspecified on purpose.
_BEHAVIOR_COLUMNS = {"env1": [0, 1, 2], "env2": [0, 1, 2]}
_OPTIONS = {"behavior": ("hidden", "logged", "paper"), "split": ("all", "fit")}


@dataclass(frozen=True)
class PaperRecipe:
    """The published estimator under the flat names that the paper tunes, with fresh random features for each log.

    Args:
        fourier: The number of Fourier features.
        tanh: The number of fixed tanh units.
        eta: Their scale.
        standardize: Whether the feature map standardizes states.
        ridge: The penalty on the coefficients.
        hidden: The width of the conditional-mean network.
        weight_decay: Its weight decay.
        epochs: Its passes over the critic split.
        adaptive: Whether the critic has predicted features.
        alphas: The grid.
        selection: The rule that picks from the grid. None takes the lowest.
        solver: How the loss is minimized.
        tuples_per_episode: Count only each episode's first tuples.
        tanh_bias: Whether the tanh units have random biases.
    """

    fourier: int = 128
    tanh: int = 16
    eta: float = 1.0
    standardize: bool = True
    ridge: float = 1e-5
    hidden: int = 32
    weight_decay: float = 1e-5
    epochs: int = 100
    adaptive: bool = True
    alphas: tuple[float, ...] = (0.0, 0.25, 0.5, 0.75, 1.0)
    selection: Literal["critic_scaled", "studentized"] | None = None
    solver: Literal["adamw", "exact"] = "adamw"
    tuples_per_episode: int | None = None
    tanh_bias: bool = True

    def estimator(self, seed: int) -> PaperEstimator:
        """The estimator for one log."""
        critic = ConditionalMeanModule(
            hidden=self.hidden, weight_decay=self.weight_decay, epochs=self.epochs, seed=seed
        )
        return PaperEstimator(
            self.tuples_per_episode,
            features=RandomFeatures(
                self.fourier, self.tanh, self.eta, self.standardize, seed=seed, tanh_bias=self.tanh_bias
            ),
            critic=critic if self.adaptive else "current",
            alphas=self.alphas,
            selection=self.selection,
            ridge=self.ridge,
            solver=self.solver,
            published=True,
        )

    def estimate(self, task: Task) -> Estimate:
        """Answer the task."""
        return self.estimator(task.seed).estimate(task)


class Answer(NamedTuple):
    """What a method said of the ``m`` evaluation states.

    Attributes:
        values: ``[K, m]``, one row for each alpha, or a single row. A method with one number repeats it.
        alphas: Empty for methods other than Mixed-AC.
        selected: The row that the method stands by.
        scores: Its selection rule's score for each alpha.
        weights: The statistics of its one-step and two-step ratios.
        starts_only: Whether it valued the logged starts, because it cannot value other states.
    """

    values: Tensor
    alphas: list[float]
    selected: int
    scores: list[float]
    weights: dict[str, dict[str, float]]
    starts_only: bool


def answer(trial: Trial, method: Method, **changes: Any) -> Answer:
    """Run a method on a trial's log, with ``changes`` to its arguments."""
    estimator = method.build(**changes)

    def compute() -> list[Any]:
        task = task_for(trial, method)
        found = _fit_paper(estimator, task) if isinstance(estimator, PaperRecipe) else _ask(estimator, task)
        if not found.values.isfinite().all():
            raise ArithmeticError("The estimate is not finite.")
        return list(found)

    settings = replace(method, init_args=method.init_args | changes).settings
    return Answer(*trial.shared(["answer", settings], compute))


def recipe_of(method: Method) -> PaperRecipe:
    """Build a method that has to be Mixed-AC."""
    recipe = method.build()
    if not isinstance(recipe, PaperRecipe):
        raise InputError(f"This study varies Mixed-AC, so {method.name} must be a mixedac_pl.studies.PaperRecipe.")
    return recipe


def task_for(trial: Trial, method: Method) -> Task:
    """The task, with the ``behavior`` probabilities and the ``split`` that the method's options ask for."""
    for name, choices in _OPTIONS.items():
        if method.options.get(name, choices[0]) not in choices:
            raise InputError(f"{method.name} has {name}: {method.options[name]}. Choose from {', '.join(choices)}.")
    task = trial.task(logged=method.options.get("behavior") == "logged")
    episodes = task.episodes
    if method.options.get("behavior") == "paper":
        logprob = trial.shared("paper behavior", lambda: fitted_logprob(trial, episodes, episodes))
        episodes = replace(episodes, behavior_logprob=logprob)
    if method.options.get("split") == "fit":
        groups = InMemoryDataModule(episodes, seed=trial.seed).groups("fit")
        episodes = episodes.select(torch.isin(episodes.group, groups).nonzero()[:, 0])
        episodes = replace(episodes, group=episodes.group.unique(return_inverse=True)[1])
    return replace(task, episodes=episodes)


def fitted_logprob(trial: Trial, fitted_to: Episodes, scored: Episodes) -> Tensor:
    """Fit the paper's model of a policy to some actions, and give its log-probabilities of others."""
    kind, defaults = "MixtureBehavior", dict[str, Any](seed=trial.seed)
    if scored.discrete:
        kind, defaults = "SoftmaxBehavior", {"columns": _BEHAVIOR_COLUMNS.get(trial.setup.name)}
    model = build(f"mixedac_pl.modules.{kind}", defaults | trial.setup.behavior)
    StageRunner().fit("behavior", model, InMemoryDataModule(fitted_to, seed=trial.seed))
    with torch.no_grad():
        return model.log_prob(Decisions.of(scored))


def squared_error(values: Tensor, trial: Trial, *, truncated: bool = True) -> Tensor:
    """The pointwise MSE of ``[..., m]`` values. The paper's references are the truncated ones."""
    return (values - trial.reference(truncated).values).square().mean(-1)


def _fit_paper(recipe: PaperRecipe, task: Task) -> Answer:
    model, _ = recipe.estimator(task.seed).fit(task)
    value = model.value
    with torch.no_grad():
        values = value.values(task.states).T
    return Answer(
        values, list(value.alphas), int(value.selected), model.scores.tolist(), model.ratio_diagnostics, False
    )


def _ask(estimator: Any, task: Task) -> Answer:
    starts_only = getattr(estimator, "starts_only", False)
    estimate = estimator.estimate(replace(task, query=None) if starts_only else task)
    if starts_only or estimate.prediction is None:
        values = torch.full((len(task.states),), float(estimate.value), dtype=torch.float64, device="cpu")
    else:
        values = torch.as_tensor(estimate.prediction.values, dtype=torch.float64, device="cpu").detach()
    if values.shape != (len(task.states),):
        raise InputError(f"The prediction has shape {list(values.shape)}, for {len(task.states)} states.")
    return Answer(values[None], [], 0, [], {}, starts_only)
