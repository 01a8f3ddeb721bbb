"""Policies for single decisions, learned without each fold in turn, so that every row both teaches and judges."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mixedac_pl.auto.decisions.logger import fitted_logger
from mixedac_pl.auto.decisions.regression import Regression
from mixedac_pl.auto.decisions.rows import Inputs
from mixedac_pl.datamodules.batches import Decisions
from mixedac_pl.datamodules.memory import InMemoryDataModule
from mixedac_pl.errors import Caution
from mixedac_pl.estimates import Peers, Task
from mixedac_pl.evaluation.fits import changed
from mixedac_pl.evaluation.question import Question
from mixedac_pl.functional.regression import cross_validated_ridge, sums_by_cell
from mixedac_pl.improvement.choice import BLEND, LEARNERS
from mixedac_pl.improvement.policy import FARTHEST, ContrastScores, GreedyChoice, NetworkScores, Scores
from mixedac_pl.improvement.steps import FOLDS, Steps, steps_of
from mixedac_pl.logs import Episodes
from mixedac_pl.modules.features.basis import with_intercept
from mixedac_pl.modules.features.sharp import QUIETLY, lightgbm
from mixedac_pl.modules.training.runner import StageRunner

# Among more actions, a score for each is mostly noise, and learners that share strength between them do better.
_MOST_ACTIONS = 5
# Scores are noisy, so the trees are small and each sees a part of the rows and the columns.
_BOOSTING = {"num_leaves": 6, "min_data_in_leaf": 30, "learning_rate": 0.08, "lambda_l2": 30, "max_bin": 63}
_BOOSTING |= {"bagging_fraction": 0.6, "bagging_freq": 1, "feature_fraction": 0.8}
_MOST_TREES, _PATIENCE = 400, 15


def learn_without_each_fold(question: Question) -> tuple[str, list[GreedyChoice]]:
    """The name of the way of learning, and for each fold the policy that has seen none of its rewards."""
    seed = question.settings.seed
    steps = steps_of(question.log, question.arguments.estimand, seed)
    question.say(f"Learning from {len(steps.state):,} steps")
    if steps.allowed.shape[1] <= _MOST_ACTIONS:
        name, scores = "doubly robust scores", _from_scores(steps, seed)
    else:
        each = ([learn(steps.without(fold), seed) for learn in LEARNERS.values()] for fold in range(FOLDS))
        name, scores = BLEND, [[one for one in own if one is not None] for own in each]
    return name, [GreedyChoice(own, steps.support) for own in scores]


@dataclass(frozen=True, eq=False)
class CrossFitted(Question):
    """A question in which ``policy`` stands for each row's own fold's choice."""

    policy: Any
    choices: Sequence[GreedyChoice]
    is_cross_fitted = True

    @classmethod
    def of(cls, question: Question, policy: Any, choices: Sequence[GreedyChoice]) -> "CrossFitted":
        """The same question otherwise."""
        return cls(*(getattr(question, one.name) for one in fields(Question)), policy, choices)  # type: ignore[call-arg]

    def tasks_for(self, target: Any, *, is_baseline: bool = False) -> tuple[list[Task], tuple[Caution, ...]]:
        tasks, cautions = super().tasks_for(target, is_baseline=is_baseline)
        if target is self.policy:
            tasks = self.together([replace(one, episodes=changed(one.episodes, self._held_out)) for one in tasks])
        return tasks, cautions

    def _held_out(self, episodes: Episodes) -> Episodes:
        codes, state = self.log.encoder.compress(episodes.state), episodes.state.numpy()
        fold, chosen = episodes.group[episodes.episode].numpy() % FOLDS, np.zeros(episodes.steps, np.int64)
        for own in np.unique(fold):
            chosen[fold == own] = self.choices[own](codes[fold == own], state[fold == own])
        probs = torch.nn.functional.one_hot(torch.from_numpy(chosen), len(episodes.action_labels or ())).double()
        return replace(
            episodes, target_probs=probs, target_logprob=probs.gather(1, episodes.action[:, None])[:, 0].log()
        )


def _from_scores(steps: Steps, seed: int) -> list[list[Scores]]:
    """Regress each action's doubly robust gain over the first on the state (Kennedy's DR-learner, 2023).

    Lines and trees are weighted by their held-out error.
    """
    gains, spread = _doubly_robust_gains(steps, seed), steps.state.std(0)
    unit = float(gains.std()) or 1.0
    center, scale = steps.state.mean(0), 1 / np.where(np.ptp(steps.state, axis=0) > 0, spread, np.inf)
    basis = with_intercept(torch.from_numpy(((steps.state - center) * scale).clip(-FARTHEST, FARTHEST)))
    weighted, fold = basis * torch.from_numpy(steps.sampling)[:, None], torch.from_numpy(steps.fold)
    each = (sums_by_cell(weighted, torch.cat([basis, own], 1), fold, FOLDS) for own in gains)
    theta = torch.stack([cross_validated_ridge(*sums.tensor_split([basis.shape[1]], -1)) for sums in each], -1)
    # A layer has its bias first, and the first action gains nothing.
    layers = torch.nn.functional.pad(theta, (1, 0)).roll(1, 1)[:, None].numpy()
    models = list(zip(*(_boosted(steps, own.numpy() / unit, seed) for own in gains), strict=True))

    def fits(share: float) -> list[list[Scores]]:
        pairs = zip(layers, models, strict=True)
        return [
            [NetworkScores(center, scale, [2 * (1 - share) * one]), ContrastScores(list(own), 2 * share * unit)]
            for one, own in pairs
        ]

    held = [(steps.fold == at, own) for at, own in enumerate(fits(0.5))]
    lines, trees = (np.concatenate([own[way](steps.state[rows])[:, 1:] for rows, own in held]) for way in range(2))
    wanted = np.concatenate([gains[:, rows, at].T.numpy() for at, (rows, _) in enumerate(held)])
    share = np.sum((wanted - lines) * (trees - lines)) / max(np.sum((trees - lines) ** 2), 1e-300)
    return fits(float(np.clip(share, 0, 1)))


def _doubly_robust_gains(steps: Steps, seed: int) -> Tensor:
    """``[A - 1, n, F]``, each row's score of an action less that of the first, by the regression without each fold."""
    state, action, reward, fold = map(torch.from_numpy, (steps.state, steps.action, steps.reward, steps.fold))
    labels, is_used = steps.encoder.action_labels or (), torch.from_numpy(steps.weight > 0)
    inputs = Inputs(state, 0)(state, fold)
    regression = Regression(inputs, action, labels, reward, torch.from_numpy(steps.sampling) * is_used, fold)
    chance = _estimated_chances(steps, seed) if steps.chance is None else torch.from_numpy(steps.chance)
    inverse = (is_used / chance).clamp(max=max(len(reward) ** 0.5, 4 * len(labels)))

    def score(label: int, without: int) -> Tensor:
        fitted = regression(inputs, torch.full_like(action, label), torch.full_like(fold, without))
        return fitted + (action == label) * inverse * (reward - fitted)

    scores = torch.stack([torch.stack([score(label, one) for one in range(FOLDS)], 1) for label in range(len(labels))])
    return scores[1:] - scores[0]


def _estimated_chances(steps: Steps, seed: int) -> Tensor:
    state, action, reward, weight = map(torch.from_numpy, (steps.state, steps.action, steps.reward, steps.sampling))
    one, labels = torch.ones_like(action), steps.encoder.action_labels or ()
    log = Episodes(state, action, reward, one, state, one.bool(), one.cumsum(0) - 1, 0 * one, labels, weight=weight)
    # Any target that ignores the state will do.
    even = torch.full_like(reward, 1 / len(labels))
    log = replace(log, target_logprob=even.log(), target_probs=even[:, None].expand(-1, len(labels)))
    logger = fitted_logger(InMemoryDataModule(log, seed=seed), FOLDS, len(reward), 0, StageRunner(), Peers())
    return logger.log_prob(Decisions.of(log)).exp()


def _boosted(steps: Steps, gain: np.ndarray, seed: int) -> list[str]:
    """Trees for each fold's ``[n, F]`` gains. All stop together, so that no fold's own rows decide when."""
    library, boosters = lightgbm(), []
    for fold in range(FOLDS):
        settings = _BOOSTING | QUIETLY | {"seed": (seed + fold) % 2**31, "metric": "l2"}
        data = library.Dataset(steps.state, gain[:, fold].copy(), weight=steps.sampling, params=settings)
        seen, held = (data.subset(np.flatnonzero(rows).tolist()) for rows in (steps.fold != fold, steps.fold == fold))
        boosters.append(library.Booster(settings, seen).add_valid(held, "held"))
    errors = list[float]()
    while len(errors) < min(_MOST_TREES, int(np.argmin(errors or [0])) + _PATIENCE):
        for booster in boosters:
            booster.update()
        errors.append(sum(booster.eval_valid()[0][2] for booster in boosters))
    return [booster.model_to_string(int(np.argmin(errors)) + 1) for booster in boosters]
