"""Small logs with known values, and an estimator that takes no time, for the tests of results and reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import nn

from mixedac_pl.estimates import Caution, Diagnostics, Estimate, Prediction, ReturnCurve, Sensitivity, Uncertainty
from mixedac_pl.functional.intervals import cluster_count, cluster_sums
from mixedac_pl.modules.portable import Portable


def shop(episodes=40, steps=5, seed=0):
    """A fair coin picks ``call`` or ``wait``. A call earns ``state_need`` less 0.3, which is 0.2 on average."""
    random, size = np.random.default_rng(seed), episodes * steps
    need, calls = random.random(size).round(3), random.random(size) < 0.5
    return pd.DataFrame(
        {
            "episode": np.repeat([f"c{number}" for number in range(episodes)], steps),
            "step": np.tile(np.arange(steps), episodes),
            "state_need": need,
            "state_plan": random.choice(["basic", "pro"], size),
            "action": np.where(calls, "call", "wait"),
            "reward": (1 + calls * (need - 0.3) + 0.1 * random.normal(size=size)).round(3),
            "behavior_prob": 0.5,
            "target_prob": np.where(calls, 0.9, 0.1),
        }
    )


class Line(nn.Module, Portable):
    """A linear value function, with intervals of a fixed width."""

    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.zeros(0))

    def predict(self, state, history=None):
        values = nn.functional.pad(state, (0, 1), value=1.0) @ self.weight
        return Prediction(values, values[:, None] + torch.tensor([-0.1, 0.1]), torch.full_like(values, 0.5))


class Myopic:
    """Ratio-weighted regression of the reward on the state. It is right for gamma 0."""

    def __init__(self, *warnings):
        self.warnings, self.tasks = tuple(Caution(*warning) for warning in warnings), []

    def estimate(self, task):
        self.tasks.append(task)
        log, model = task.episodes, Line()
        ratio = (log.target_logprob - log.behavior_logprob).exp()
        basis = nn.functional.pad(log.state, (0, 1), value=1.0)
        inverse = torch.linalg.pinv(basis.T @ (ratio[:, None] * basis), rtol=1e-10)
        model.weight = inverse @ basis.T @ (ratio * log.reward)
        fitted, prediction = basis @ model.weight, model.predict(task.states)
        residual, clusters = ratio * (log.reward - fitted), cluster_count(int(log.group.max()) + 1)
        pull = basis @ inverse @ nn.functional.pad(task.states.mean(0), (0, 1), value=1.0)
        error = Uncertainty(cluster_sums(pull * residual, log.group[log.episode], clusters), clusters - 1)
        diagnostics = Diagnostics(
            chosen={"alpha": 0.5, "ridge": float("nan")},
            candidates=[
                {"name": "a", "alpha": 0.0, "score": 2.0, "weight": 0.0, "value": 1.1},
                {"name": "b", "alpha": 0.5, "score": 1.0, "weight": 1.0, "value": 1.2},
            ],
            ratio=ratio,
            weights={"effective_sample_size": float(ratio.sum() ** 2 / ratio.square().sum()), "count": len(ratio)},
            fitted=fitted,
            residual=residual,
            occupancy=ratio,
            behavior={"model": "logged", "calibration": [{"predicted": 0.5, "observed": 0.52, "count": len(ratio)}]},
        )
        return Estimate(float(prediction.values.mean()), error, prediction, model, self.warnings, diagnostics)


class Weighted:
    """Answers every question from ratio-weighted means of single rewards. It is right for gamma 0."""

    answers = frozenset({"horizon", "per_step", "over", "groups", "distribution", "confounding", "missing_reward"})

    def __init__(self, answerable=True):
        self.answerable, self.tasks = answerable, []

    def estimate(self, task):
        self.tasks.append(task)
        log = task.episodes
        counted = torch.ones(log.steps, dtype=torch.bool) if task.over == "decisions" else log.position == 0
        logged = log.target_logprob if log.behavior_logprob is None else log.behavior_logprob
        ratio = (log.target_logprob - logged).exp().nan_to_num() * counted * ~log.reward.isnan()
        reward, unit, clusters = (
            log.reward.nan_to_num(),
            log.group[log.episode],
            cluster_count(int(log.group.max()) + 1),
        )

        def mean(values, rows=True):
            weight = ratio * rows / (ratio * rows).sum().clamp(min=1e-9)
            influence = cluster_sums(weight * (values - weight @ values), unit, clusters)
            return Estimate(float(weight @ values), Uncertainty(influence, clusters - 1))

        whole, parts = mean(reward), {"answerable": self.answerable or task.target is None}
        if task.over == "decisions":
            parts["prediction"] = Prediction(log.reward, log.reward[:, None].repeat(1, 2), log.reward * 0 + 1)
        if task.distribution:
            grid = torch.linspace(reward.min() - 1e-6, reward.max(), 120, dtype=torch.float64)
            points = [mean((reward <= end).double()) for end in grid]
            chance = torch.tensor([point.value for point in points], dtype=torch.float64)
            influence = torch.stack([point.uncertainty.influence for point in points], 1)
            parts["distribution"] = ReturnCurve(grid, chance, influence, 0 * grid, clusters - 1)
        if task.confounding:
            # Each bound moves by a tenth of the strength's logarithm.
            strengths = tuple(sorted({1.0, 1.5, task.confounding, 4 * task.confounding}))
            ends = [[replace(whole, value=whole.value + side * np.log(g)) for g in strengths] for side in (-0.1, 0.1)]
            parts["sensitivity"] = Sensitivity(strengths, *map(tuple, ends), dict.fromkeys(task.columns, 1.25))
        return replace(whole, groups=tuple(mean(reward, log.by == one) for one in range(task.groups)), **parts)


class MeanOnly:
    """Gives one number, and nothing else."""

    def estimate(self, task):
        log = task.episodes
        return Estimate(float(((log.target_logprob - log.behavior_logprob).exp() * log.reward).mean()))
